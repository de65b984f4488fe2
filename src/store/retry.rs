//! Why one attempt at a call did not go through.

use std::io;

use super::format::names::Span;

pub(super) type Attempt<T> = Result<T, Failure>;

#[derive(Debug)]
pub(super) enum Failure {
    /// Start again on a new snapshot: the files have changed, perhaps by this very call, or the view
    /// has no room for more records.
    Retry,
    /// This index table is damaged. A snapshot without it may do.
    DamagedIndex(Span),
    /// Trying again will not help.
    Io(io::Error),
}

impl Failure {
    /// For a call on a file that was listed, and that another process may have removed since.
    pub(super) fn unless_gone(cause: io::Error) -> Self {
        if cause.kind() == io::ErrorKind::NotFound { Self::Retry } else { Self::Io(cause) }
    }
}

impl From<io::Error> for Failure {
    fn from(cause: io::Error) -> Self {
        Self::Io(cause)
    }
}

impl From<Failure> for io::Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Io(cause) => cause,
            _ => io::Error::other("other processes kept changing the store's files"),
        }
    }
}
