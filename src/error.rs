//! The one error type of every layer.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use crate::support::escape::escaped;

/// The result of a call that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, and with which file.
///
/// Its text is one line that names the file and the cause, with control characters escaped.
pub struct Error(Box<Details>);

#[derive(Debug)]
struct Details {
    kind: ErrorKind,
    path: Option<PathBuf>,
    line: Option<u64>,
    message: String,
    io: Option<io::Error>,
}

/// The class of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The operating system refused or failed. See [`Error::io_error`].
    Io,
    /// An argument or a line of text is malformed, or past a limit.
    InvalidInput,
    /// A file is not an MTAC table, or not one with the expected width and token.
    Incompatible,
    /// A file kept changing while it was read.
    Unstable,
    /// Git failed, or does not know a revision.
    Git,
    /// A commit is its own ancestor.
    Cycle,
    /// The work was cancelled.
    Cancelled,
}

impl Error {
    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The file concerned, if there is one.
    pub fn path(&self) -> Option<&Path> {
        self.0.path.as_deref()
    }

    /// The line of text concerned, counted from 1.
    pub fn line(&self) -> Option<u64> {
        self.0.line
    }

    /// The operating system's error, when the kind is [`ErrorKind::Io`].
    pub fn io_error(&self) -> Option<&io::Error> {
        self.0.io.as_ref()
    }

    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        let message = message.to_string();
        Self(Box::new(Details { kind, path: None, line: None, message, io: None }))
    }

    pub(crate) fn invalid(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::InvalidInput, message)
    }

    pub(crate) fn io(path: &Path, cause: io::Error) -> Self {
        Self::from(cause).at(path)
    }

    pub(crate) fn missing(path: &Path) -> Self {
        Self::io(path, io::Error::new(io::ErrorKind::NotFound, "No such file or directory"))
    }

    /// Names the file, unless one is named already.
    pub(crate) fn at(mut self, path: &Path) -> Self {
        self.0.path.get_or_insert_with(|| path.to_owned());
        self
    }

    pub(crate) fn on_line(mut self, line: u64) -> Self {
        self.0.line = Some(line);
        self
    }

    /// Puts what was being done before the cause.
    pub(crate) fn context(mut self, doing: &str) -> Self {
        self.0.message = format!("{doing}: {}", self.0.message);
        self
    }
}

/// Lets callbacks that return this crate's errors use `?` on I/O.
impl From<io::Error> for Error {
    fn from(cause: io::Error) -> Self {
        let text = cause.to_string();
        let without_code = text.split(" (os error ").next().unwrap_or(&text);
        let mut error = Self::new(ErrorKind::Io, without_code);
        error.0.io = Some(cause);
        error
    }
}

/// Lets a program whose own errors are I/O errors use `?` on this crate's.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match (error.io_error(), error.kind()) {
            (Some(cause), _) => cause.kind(),
            (None, ErrorKind::InvalidInput) => io::ErrorKind::InvalidInput,
            (None, ErrorKind::Incompatible) => io::ErrorKind::InvalidData,
            (None, _) => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(path) = &self.0.path {
            write!(f, "{}: ", escaped(path))?;
        }
        if let Some(line) = self.0.line {
            write!(f, "line {line}: ")?;
        }
        f.write_str(&self.0.message)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Error({:?}, {self})", self.0.kind)
    }
}

// No `source`: the text already holds the cause, and reporters would print it twice.
impl std::error::Error for Error {}

/// Turns an I/O failure into an [`Error`] that names its file.
pub(crate) trait AtPath<T> {
    fn at(self, path: &Path) -> Result<T>;
}

impl<T> AtPath<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|cause| Error::io(path, cause))
    }
}
