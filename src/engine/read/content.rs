//! A file's bytes, mapped or read. Neither keeps a descriptor.

use std::fs::File;
use std::io;

use memmap2::Mmap;

use crate::support::faults::{self, Step};
use crate::support::sys;

/// Below this, reading a file is cheaper than mapping it.
const MIN_MAPPED_LEN: usize = 32 << 10;

pub(crate) enum FileBytes {
    Mapped(Mmap),
    Read(Vec<u8>),
}

impl FileBytes {
    pub(crate) fn load(file: &File, len: u64, mmap: bool) -> io::Result<Self> {
        faults::before(Step::Read)?;
        let len = usize::try_from(len).map_err(|_| io::ErrorKind::FileTooLarge)?;
        // Some file systems cannot be mapped, and are read instead.
        let map = (mmap && len >= MIN_MAPPED_LEN).then(|| sys::map_published(file, len));
        if let Some(Ok(map)) = map {
            return Ok(Self::Mapped(map));
        }
        // Zeroed memory is quickest to get, but only a reservation can be refused without an abort.
        Vec::<u8>::new().try_reserve_exact(len)?;
        let mut bytes = vec![0; len];
        sys::read_exact_at(file, &mut bytes, 0)?;
        Ok(Self::Read(bytes))
    }

    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        match self {
            Self::Mapped(map) => map,
            Self::Read(bytes) => bytes,
        }
    }

    pub(crate) fn map(&self) -> Option<&Mmap> {
        match self {
            Self::Mapped(map) => Some(map),
            Self::Read(_) => None,
        }
    }
}
