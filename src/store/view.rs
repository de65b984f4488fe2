//! The bytes of a data file, which only ever grows.

use std::fs::File;
use std::ops::{Deref, Range};
use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use memmap2::{MmapOptions, MmapRaw};

use crate::support::faults::{self, Step};
use crate::support::sys::{self, Links};

/// The start of a data file. The map may reach further, ready for what is appended.
#[derive(Clone, Default)]
pub(super) struct View {
    map: Option<Arc<MmapRaw>>,
    len: usize,
}

impl View {
    /// All of a file that was listed with `listed_len` bytes. `None` if it has gone or is shorter: a
    /// ghost, unless the next listing says that it was cut.
    pub(super) fn of_listed(path: &Path, listed_len: u64) -> io::Result<Option<Self>> {
        let (file, _) = match sys::open_regular(path, Links::Refuse) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        let (len, mut view) = (sys::mappable_len(&file)?, Self::default());
        if len < listed_len {
            return Ok(None);
        }
        view.extend(&file, len, false)?;
        Ok(Some(view))
    }

    /// Comes to show the first `len` bytes of `file`, which has at least so many.
    pub(super) fn extend(&mut self, file: &File, len: u64, will_grow: bool) -> io::Result<()> {
        let len = usize::try_from(len).map_err(|_| io::ErrorKind::FileTooLarge)?;
        if len > self.map.as_ref().map_or(0, |map| map.len()) {
            faults::before(Step::Read)?;
            let room = if will_grow && sys::CAN_MAP_PAST_THE_END { len.max(4 << 20) } else { 0 };
            let map = MmapOptions::new().len(len.saturating_add(room)).map_raw_read_only(file)?;
            self.map = Some(Arc::new(map));
        }
        self.len = len;
        Ok(())
    }

    /// As [`View::extend`], but only where that is free.
    pub(super) fn extend_if_mapped(&mut self, len: usize) {
        if self.map.as_ref().is_some_and(|map| len <= map.len()) {
            self.len = len;
        }
    }

    #[inline]
    pub(super) fn bytes(&self) -> &[u8] {
        let Some(map) = &self.map else { return &[] };
        // SAFETY: `len` is within the map and the file. Writers only append, but for the time of last
        // use in a header, which is read as a plain number that may have any value. A program that
        // truncates or edits the file breaks that contract, as it would for a table.
        unsafe { std::slice::from_raw_parts(map.as_ptr(), self.len) }
    }

    /// `range` lies within the bytes.
    #[inline]
    pub(super) fn blob(&self, range: Range<usize>) -> Blob {
        Blob(Source::Mapped(self.clone(), range))
    }
}

/// The bytes of a value, where they lie in the store's file. It derefs to `[u8]`.
///
/// It stays whole when the value is overwritten or evicted, and until it is dropped the system keeps
/// the space of its file.
#[derive(Clone)]
pub struct Blob(Source);

#[derive(Clone)]
enum Source {
    Mapped(View, Range<usize>),
    Owned(Vec<u8>),
}

impl Blob {
    pub(super) fn owned(bytes: Vec<u8>) -> Self {
        Self(Source::Owned(bytes))
    }
}

impl Deref for Blob {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Source::Mapped(view, range) => &view.bytes()[range.clone()],
            Source::Owned(bytes) => bytes,
        }
    }
}

impl AsRef<[u8]> for Blob {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Blob {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Blob {}

impl fmt::Debug for Blob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}
