//! Whether a file is open for writing. Its times can lag its bytes until that handle is closed.

use std::fs::File;
use std::os::windows::io::{AsRawHandle, FromRawHandle, OwnedHandle};
use std::ptr::null_mut;

use windows_sys::Wdk::Foundation::OBJECT_ATTRIBUTES;
use windows_sys::Wdk::Storage::FileSystem::{FILE_OPEN_REQUIRING_OPLOCK, NtOpenFile};
use windows_sys::Win32::Foundation::{NTSTATUS, STATUS_SHARING_VIOLATION, UNICODE_STRING};
use windows_sys::Win32::Storage::FileSystem::{FILE_READ_DATA, FILE_SHARE_DELETE, FILE_SHARE_READ};
use windows_sys::Win32::System::IO::IO_STATUS_BLOCK;

/// Whether anyone may have the file open or mapped for writing.
pub(crate) fn has_writer(file: &File) -> bool {
    // With this option a writer that comes just now waits for us, where it would otherwise fail.
    match open_without_writers(file, FILE_OPEN_REQUIRING_OPLOCK) {
        Ok(()) => false,
        Err(STATUS_SHARING_VIOLATION) => true,
        // The file system lacks the option, or somebody holds an oplock.
        Err(_) => open_without_writers(file, 0).is_err(),
    }
}

#[cfg(feature = "monitor")]
pub(crate) fn has_writer_at(path: &std::path::Path) -> bool {
    let opened = super::open_regular(path, crate::support::sys::Links::Follow);
    opened.map_or(true, |(file, _)| has_writer(&file))
}

/// Opens the file again without sharing writes. That bars others, so it is closed at once.
fn open_without_writers(file: &File, options: u32) -> Result<(), NTSTATUS> {
    let (no_name, mut outcome) = (UNICODE_STRING::default(), IO_STATUS_BLOCK::default());
    let itself = OBJECT_ATTRIBUTES {
        Length: size_of::<OBJECT_ATTRIBUTES>() as u32,
        RootDirectory: file.as_raw_handle(),
        ObjectName: &raw const no_name,
        ..OBJECT_ATTRIBUTES::default()
    };
    let (mut again, sharing) = (null_mut(), FILE_SHARE_READ | FILE_SHARE_DELETE);
    // SAFETY: the handle is open, and all that is pointed to outlives the call.
    let status = unsafe {
        NtOpenFile(
            &raw mut again,
            FILE_READ_DATA,
            &raw const itself,
            &raw mut outcome,
            sharing,
            options,
        )
    };
    if status < 0 {
        return Err(status);
    }
    // SAFETY: the call gave a new handle, which nothing else owns.
    drop(unsafe { OwnedHandle::from_raw_handle(again) });
    Ok(())
}
