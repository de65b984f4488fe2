//! Hints about how memory and files will be used. None changes any content.

use std::fs::File;
use std::io;
use std::ops::Range;

use memmap2::{Mmap, MmapMut};

/// At least `len` bytes of zeros, in huge pages if they would fill most of one.
pub(crate) fn map_zeros(len: usize) -> io::Result<MmapMut> {
    const HUGE_PAGE_LEN: usize = 2 << 20;
    if cfg!(not(target_os = "linux")) || len < HUGE_PAGE_LEN / 2 {
        return MmapMut::map_anon(len);
    }
    let map = MmapMut::map_anon(len.next_multiple_of(HUGE_PAGE_LEN))?;
    #[cfg(target_os = "linux")]
    let _ = map.advise(memmap2::Advice::HugePage);
    Ok(map)
}

/// Whether a page that is not in memory is read with those around it, as it is by default.
pub(crate) fn set_read_ahead(map: &Mmap, reads_ahead: bool) {
    let _ = map.advise(if reads_ahead { memmap2::Advice::Normal } else { memmap2::Advice::Random });
}

/// Starts reading a range from the disk, in one request.
pub(crate) fn will_need(map: &Mmap, range: Range<usize>) {
    if !range.is_empty() {
        let _ = map.advise_range(memmap2::Advice::WillNeed, range.start, range.len());
    }
}

/// Whether the page at `offset` is in memory. Linux says so of every page of another user's file.
pub(crate) fn is_resident(map: &Mmap, offset: usize) -> bool {
    const LARGEST_PAGE_LEN: usize = 64 << 10;
    let Some(page) = map.get(offset / LARGEST_PAGE_LEN * LARGEST_PAGE_LEN) else { return true };
    let mut state = 0_u8;
    // SAFETY: the address is the start of a mapped page, and for one page the call writes one byte.
    let outcome =
        unsafe { libc::mincore(std::ptr::from_ref(page) as *mut _, 1, (&raw mut state).cast()) };
    outcome != 0 || state & 1 != 0
}

/// Asks for huge pages, which spare random lookups most of their TLB misses.
pub(crate) fn advise_huge_pages(map: &Mmap) {
    #[cfg(target_os = "linux")]
    let _ = map.advise(memmap2::Advice::HugePage);
    #[cfg(not(target_os = "linux"))]
    let _ = map;
}

/// Starts writing a range to disk, so that the disk works while the rest is merged.
pub(crate) fn start_writeback(file: &File, offset: u64, len: u64) {
    #[cfg(target_os = "linux")]
    // SAFETY: the call takes no pointer, and `file` keeps the descriptor open.
    unsafe {
        let descriptor = std::os::fd::AsRawFd::as_raw_fd(file);
        libc::sync_file_range(descriptor, offset as _, len as _, libc::SYNC_FILE_RANGE_WRITE);
    }
    #[cfg(not(target_os = "linux"))]
    let _ = (file, offset, len);
}
