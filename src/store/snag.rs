//! Why a step could not be done with what this process knows of the store.

use std::io;

pub(super) enum Snag {
    /// Another process has removed a file, so the directory must be listed again.
    Outdated,
    /// The index is damaged, and must be made again from the data.
    BadIndex,
    /// Records may be lost in this data file or before it, so nothing up to its end can be trusted.
    BadData(u32),
    Io(io::Error),
}

pub(super) type Attempt<T> = Result<T, Snag>;

impl From<io::Error> for Snag {
    fn from(cause: io::Error) -> Self {
        if cause.kind() == io::ErrorKind::NotFound { Self::Outdated } else { Self::Io(cause) }
    }
}

impl From<Snag> for io::Error {
    fn from(snag: Snag) -> Self {
        match snag {
            Snag::Outdated => Self::other("the store's files keep changing"),
            Snag::BadIndex => Self::other("the store's index is damaged"),
            Snag::BadData(_) => Self::other("the store's data is damaged"),
            Snag::Io(cause) => cause,
        }
    }
}
