//! The bytes of a value, as lookups hand them out.

use std::ops::{Deref, Range};
use std::sync::Arc;
use std::{fmt, io};

use memmap2::MmapRaw;

/// Bytes of a segment. Unlike a [`Blob`] they borrow their mapping, so threads share no counter.
#[derive(Clone)]
pub(super) enum Bytes<'a> {
    /// The range lies within the mapping and its file, and before the end of the log.
    Mapped(&'a Arc<MmapRaw>, Range<usize>),
    Owned(Blob),
}

impl Bytes<'_> {
    #[inline]
    pub(super) fn into_blob(self) -> Blob {
        match self {
            Self::Mapped(map, range) => Blob(Source::Mapped(Arc::clone(map), range)),
            Self::Owned(blob) => blob,
        }
    }
}

impl Deref for Bytes<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Mapped(map, range) => slice_of(map, range),
            Self::Owned(blob) => blob,
        }
    }
}

#[inline]
fn slice_of<'a>(map: &'a MmapRaw, range: &Range<usize>) -> &'a [u8] {
    assert!(range.start <= range.end && range.end <= map.len());
    // SAFETY: the range is within the mapping, and no writer changes a record once it counts. A
    // program that truncates or edits the file breaks that contract, as it would for a table.
    unsafe { std::slice::from_raw_parts(map.as_ptr().add(range.start), range.len()) }
}

/// A vector of `len` defaults. A lack of memory is an error, where `vec!` would abort the host.
pub(super) fn try_vec<T: Default>(len: usize) -> io::Result<Vec<T>> {
    let mut items = Vec::new();
    items.try_reserve_exact(len)?;
    items.resize_with(len, T::default);
    Ok(items)
}

/// The bytes of a value, where they lie in the store's file. It derefs to `[u8]`.
///
/// It stays whole when the value is overwritten or evicted, and until it is dropped the system keeps
/// the space of its file.
#[derive(Clone)]
pub struct Blob(Source);

#[derive(Clone)]
enum Source {
    Mapped(Arc<MmapRaw>, Range<usize>),
    Copied(Vec<u8>),
}

impl Blob {
    pub(super) fn from_vec(bytes: Vec<u8>) -> Self {
        Self(Source::Copied(bytes))
    }
}

impl Deref for Blob {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Source::Mapped(map, range) => slice_of(map, range),
            Source::Copied(bytes) => bytes,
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
