//! Results to standard output, and diagnostics to standard error.

use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::Path;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread;
use std::time::Duration;

use mtac::hash::UNCACHED_LOG_TARGET;
use serde_json::{Value, json};

use crate::platform;

/// How long a command that is stopping waits for a reader who has stopped reading.
pub const PATIENCE: Duration = Duration::from_millis(500);

type Buffer = BufWriter<Box<dyn Write + Send>>;

static BUFFER: LazyLock<Mutex<Buffer>> = LazyLock::new(|| {
    // `Stdout` reports success for a descriptor that is not open for writing, and a `File` does not.
    // A Windows console needs `Stdout`, which converts the text for it.
    let out: Box<dyn Write + Send> = match platform::file_of(io::stdout()) {
        Some(file) if !file.is_terminal() => Box::new(file),
        _ => Box::new(io::stdout()),
    };
    Mutex::new(BufWriter::with_capacity(64 << 10, out))
});

fn buffer() -> MutexGuard<'static, Buffer> {
    BUFFER.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Writes the finished lines, and blocks any more, so that the process can end between two.
pub fn close() {
    let (running, ended) = mpsc::channel::<()>();
    let _ = thread::Builder::new().spawn(move || {
        let mut buffer = buffer();
        let _ = buffer.flush();
        std::mem::forget(buffer);
        drop(running);
    });
    let _ = ended.recv_timeout(PATIENCE);
}

/// Buffered standard output whose errors say what failed.
pub struct Output {
    pub is_terminal: bool,
}

impl Output {
    pub fn new() -> Self {
        Self { is_terminal: io::stdout().is_terminal() }
    }

    pub fn line(&mut self, line: impl Display) -> io::Result<()> {
        self.write_all(format!("{line}\n").as_bytes())
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        buffer().write_all(bytes).map_err(write_error)?;
        if self.is_terminal { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        buffer().flush().map_err(write_error)
    }
}

fn write_error(cause: io::Error) -> io::Error {
    io::Error::new(cause.kind(), format!("standard output: {}", mtac::Error::from(cause)))
}

pub fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let cause = error
        .downcast_ref::<io::Error>()
        .or_else(|| error.downcast_ref::<mtac::Error>()?.io_error());
    cause.is_some_and(|cause| cause.kind() == io::ErrorKind::BrokenPipe)
}

/// Unlike `eprintln!`, it does not panic when standard error is closed.
pub fn note(line: impl Display) {
    let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
}

pub fn complain(problem: impl Display) {
    note(format_args!("mtac: {problem}"));
}

/// Prints the library's warnings: `all` of them, or else that an option can do nothing, and on a
/// terminal those that an option answers.
pub fn show_warnings(all: bool) {
    struct Warnings {
        all: bool,
    }

    impl log::Log for Warnings {
        fn enabled(&self, metadata: &log::Metadata<'_>) -> bool {
            if self.all || metadata.level() == log::Level::Error {
                metadata.target().starts_with("mtac")
            } else {
                metadata.target() == UNCACHED_LOG_TARGET && io::stderr().is_terminal()
            }
        }

        fn log(&self, record: &log::Record<'_>) {
            if self.enabled(record.metadata()) {
                let is_uncached = record.target() == UNCACHED_LOG_TARGET;
                let advice =
                    if is_uncached { "; --trust-mtime caches them by size and mtime" } else { "" };
                complain(format_args!("warning: {}{advice}", record.args()));
            }
        }

        fn flush(&self) {}
    }

    if log::set_logger(if all { &Warnings { all: true } } else { &Warnings { all: false } }).is_ok()
    {
        log::set_max_level(log::LevelFilter::Warn);
    }
}

/// Adds `path` to a JSON object. JSON strings are Unicode, so a name that is not also gets
/// `path_hex`, its exact bytes.
pub fn with_path(path: &Path, object: Value) -> Value {
    with_named_path("path", path, object)
}

/// As [`with_path`], for a field of another name.
pub fn with_named_path(field: &str, path: &Path, mut object: Value) -> Value {
    object[field] = json!(path.to_string_lossy());
    if path.to_str().is_none() {
        object[format!("{field}_hex")] = json!(hex(path.as_os_str().as_encoded_bytes()));
    }
    object
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
