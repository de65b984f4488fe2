//! Telling one build of the running program from another.
//!
//! The file alone cannot: it may be replaced while the program runs, and this code may be in a shared
//! library of an unchanged host. So the linker's id is read from the loaded image that holds this code.

use std::path::PathBuf;
use std::{env, io};

pub(crate) use self::platform::loaded_image;

/// A path to the running executable. On Linux it leads to the running file, whatever has become of
/// that file's name.
pub(crate) fn running_executable() -> io::Result<PathBuf> {
    if cfg!(target_os = "linux") { Ok("/proc/self/exe".into()) } else { env::current_exe() }
}

/// What is known of the loaded image that holds this code.
#[allow(dead_code, reason = "no system gives all three")]
pub(crate) enum Image {
    /// Bytes that include the id that its linker gave it.
    Identified(Vec<u8>),
    /// It has no id, but it is the file that the kernel started.
    Executable,
    Unknown,
}

#[cfg(target_os = "linux")]
mod platform {
    use std::ffi::{c_int, c_void};
    use std::slice;

    use super::Image;

    pub(crate) fn loaded_image() -> Image {
        let mut image = Image::Unknown;
        // SAFETY: `visit` takes its last argument for an `Image`, which this is throughout the call.
        unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut image).cast()) };
        image
    }

    /// Called with each loaded object, until it returns 1.
    unsafe extern "C" fn visit(
        object: *mut libc::dl_phdr_info,
        _: usize,
        out: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader describes an object that stays loaded meanwhile, with this many headers.
        let (base, headers) = unsafe {
            let object = &*object;
            (object.dlpi_addr, slice::from_raw_parts(object.dlpi_phdr, object.dlpi_phnum.into()))
        };
        let segments = |kind| {
            let headers = headers.iter().filter(move |header| header.p_type == kind);
            headers.map(|header| {
                let start = base.wrapping_add(header.p_vaddr) as usize;
                start..start + header.p_memsz as usize
            })
        };
        let is_loaded =
            |address: usize| segments(libc::PT_LOAD).any(|range| range.contains(&address));
        if !is_loaded(loaded_image as *const () as usize) {
            return 0;
        }
        let notes = segments(libc::PT_NOTE).filter(|range| is_loaded(range.start));
        // SAFETY: each lies in a loaded segment, and nothing writes to notes.
        let mut notes = notes
            .map(|range| unsafe { slice::from_raw_parts(range.start as *const u8, range.len()) });
        // The type NT_GNU_BUILD_ID and the owner, which stand right before the id.
        let label = [&3_u32.to_ne_bytes()[..], b"GNU\0"].concat();
        let id = notes.find(|notes| notes.windows(label.len()).any(|bytes| bytes == label));
        // SAFETY: the call takes no pointer.
        let [entry, loader] =
            [libc::AT_ENTRY, libc::AT_BASE].map(|kind| unsafe { libc::getauxval(kind) });
        // Under `ld.so PROGRAM` the kernel has loaded no interpreter, and the executable is ld.so.
        let is_started_by_kernel = loader != 0 || segments(libc::PT_INTERP).next().is_none();
        let image = match id {
            Some(id) => Image::Identified(id.to_vec()),
            None if is_loaded(entry as usize) && is_started_by_kernel => Image::Executable,
            None => Image::Unknown,
        };
        // SAFETY: `loaded_image` passed a pointer to its `Image`.
        unsafe { *out.cast() = image };
        1
    }
}

#[cfg(all(target_vendor = "apple", target_pointer_width = "64"))]
mod platform {
    use super::Image;

    /// The load commands hold a UUID, which the linker derives from the content.
    pub(crate) fn loaded_image() -> Image {
        const SIZE_OF_COMMANDS: usize = 5;
        unsafe extern "C" {
            /// The linker puts this at the `mach_header_64` of each image.
            static __dso_handle: [u32; 8];
        }
        let header = &raw const __dso_handle;
        // SAFETY: the header stays mapped and is never written, and its commands follow it directly.
        Image::Identified(unsafe {
            let commands = header.add(1).cast::<u8>();
            std::slice::from_raw_parts(commands, (*header)[SIZE_OF_COMMANDS] as usize).to_vec()
        })
    }
}

#[cfg(windows)]
mod platform {
    use super::Image;

    /// The PE header holds the time of linking or a hash, the sizes of the code, and a checksum.
    pub(crate) fn loaded_image() -> Image {
        const PE_OFFSET_AT: usize = 0x3c;
        unsafe extern "C" {
            /// The linker puts this at the start of each image.
            static __ImageBase: u8;
        }
        let base = &raw const __ImageBase;
        // SAFETY: the loader has checked that the headers are there, and they stay mapped, unchanged.
        let header = unsafe {
            let start = base.add(PE_OFFSET_AT).cast::<u32>().read_unaligned() as usize;
            std::slice::from_raw_parts(base.add(start), 92)
        };
        // Between these is the load address, which the loader picks at random.
        Image::Identified([&header[..48], &header[56..]].concat())
    }
}

#[cfg(not(any(
    target_os = "linux",
    all(target_vendor = "apple", target_pointer_width = "64"),
    windows
)))]
mod platform {
    pub(crate) fn loaded_image() -> super::Image {
        super::Image::Unknown
    }
}
