//! Scratch directories, child processes and sample data.

mod children;
mod deadlines;
#[cfg(target_os = "linux")]
mod power;
mod skips;
#[cfg(unix)]
mod unix;

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, SystemTime};
use std::{env, fs, thread};

use mtac::Key;
use tempfile::TempDir;

pub use self::children::*;
use self::deadlines::Watchdog;
pub use self::deadlines::{DEADLINE, wait_until};
#[cfg(target_os = "linux")]
pub use self::power::*;
pub use self::skips::{has_programs, is_wine, skip};
#[cfg(unix)]
pub use self::unix::*;

pub const MTAC: &str = env!("CARGO_BIN_EXE_mtac");

/// A directory to work in, with a cache directory beside it.
pub struct Sandbox(TempDir, #[allow(dead_code, reason = "it acts unless dropped")] Watchdog);

impl Sandbox {
    pub fn new() -> Self {
        let sandbox = Self(tempfile::tempdir_in(disk_dir()).unwrap(), Watchdog::start());
        #[cfg(unix)]
        set_mode(sandbox.0.path(), 0o755);
        fs::create_dir(sandbox.dir()).unwrap();
        sandbox
    }

    pub fn dir(&self) -> PathBuf {
        self.0.path().join("work")
    }

    pub fn cache(&self) -> PathBuf {
        self.0.path().join("cache")
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.dir().join(name)
    }

    pub fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        despite_probes(|| fs::write(&path, &content));
        path
    }

    pub fn read(&self, name: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// A program that sees neither the user's cache nor the user's git settings, and that
    /// starts with every signal at its default.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        #[cfg(unix)]
        pass_on_default_signals();
        let is_ours = [MTAC.into(), env::current_exe().unwrap()].contains(&PathBuf::from(&program));
        let mut words = Vec::from_iter(emulator().filter(|_| is_ours));
        words.push(program.as_ref().into());
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]);
        command.current_dir(self.dir()).env_clear().stdin(Stdio::null());
        let is_needed = |name: &OsStr| {
            ["PATH", "PATHEXT", "SYSTEMROOT", "TEMP"]
                .iter()
                .any(|needed| name.eq_ignore_ascii_case(needed))
        };
        command.envs(env::vars_os().filter(|(name, _)| is_needed(name))).env("LC_ALL", "C");
        command.env("HOME", self.0.path()).env("MTAC_CACHE_DIR", self.cache());
        command.env("XDG_STATE_HOME", self.0.path().join(".local/state"));
        command.env("GIT_CONFIG_NOSYSTEM", "1");
        for role in ["AUTHOR", "COMMITTER"] {
            command.env(format!("GIT_{role}_NAME"), "test");
            command.env(format!("GIT_{role}_EMAIL"), "test@example.com");
            command.env(format!("GIT_{role}_DATE"), "1700000000 +0000");
        }
        command
    }

    /// `mtac` with arguments that are separated by spaces.
    pub fn mtac(&self, words: &str) -> Command {
        let mut command = self.command(MTAC);
        command.args(words.split_whitespace());
        command
    }

    /// The running test again, in a process where [`child_dir`] gives this sandbox's directory.
    pub fn this_test(&self) -> Command {
        let mut command = self.command(env::current_exe().unwrap());
        command.args(["--exact", thread::current().name().unwrap(), "--nocapture", "--quiet"]);
        command.env("MTAC_TEST_CHILD", self.dir());
        command
    }
}

/// What starts the programs that were built for another processor, as `.ci/cross` does.
fn emulator() -> impl Iterator<Item = OsString> {
    let words = env::var("MTAC_TEST_EMULATOR").unwrap_or_default();
    Vec::from_iter(words.split_whitespace().map(OsString::from)).into_iter()
}

/// A place for temporary files where digests are cached, which on tmpfs they are not.
fn disk_dir() -> PathBuf {
    #[cfg(target_os = "linux")]
    if rustix::fs::statfs(env::temp_dir()).is_ok_and(|system| system.f_type == libc::TMPFS_MAGIC) {
        return "/var/tmp".into();
    }
    env::temp_dir()
}

pub fn child_dir() -> Option<PathBuf> {
    env::var_os("MTAC_TEST_CHILD").map(PathBuf::from)
}

/// Waits until files that were just written are old enough to be cached.
pub fn settle() {
    thread::sleep(Duration::from_millis(60));
}

pub fn rounds(quick: u32, long: u32) -> u32 {
    if env::var_os("MTAC_LONG_TESTS").is_some() { long } else { quick }
}

/// Seeded, so that a failure repeats.
pub fn property_config(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(2011);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}

pub fn key(number: u32) -> Key {
    Key::from_name(number.to_be_bytes())
}

pub fn set_mtime(path: &Path, time: SystemTime) {
    // Windows asks for write access, which Unix does not need and a directory does not give.
    fs::File::options()
        .read(true)
        .write(cfg!(windows))
        .open(path)
        .unwrap()
        .set_modified(time)
        .unwrap();
}

pub fn days_ago(days: u64) -> SystemTime {
    SystemTime::now() - Duration::from_secs(days * 86_400)
}

pub fn names_in(dir: &Path) -> Vec<String> {
    let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
    let mut names: Vec<_> = fs::read_dir(dir).unwrap().flatten().map(name).collect();
    names.sort();
    names
}

pub fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(to_bytes).collect()
}

/// For a child process, whose standard error a test reads.
pub fn log_to_stderr() {
    struct Stderr;
    impl log::Log for Stderr {
        fn enabled(&self, _: &log::Metadata<'_>) -> bool {
            true
        }
        fn log(&self, record: &log::Record<'_>) {
            eprintln!("{}", record.args());
        }
        fn flush(&self) {}
    }
    log::set_logger(&Stderr).unwrap();
    log::set_max_level(log::LevelFilter::Warn);
}

/// Writes or replaces a file. Under Wine mtac bars that while it looks for writers, or has it open.
#[track_caller]
pub fn despite_probes<T>(change: impl Fn() -> std::io::Result<T>) -> T {
    const ACCESS_DENIED: i32 = 5;
    const SHARING_VIOLATION: i32 = 32;
    let is_barred = |cause: &std::io::Error| {
        cfg!(windows) && matches!(cause.raw_os_error(), Some(ACCESS_DENIED | SHARING_VIOLATION))
    };
    let mut outcome = None;
    wait_until("the file is free", || !outcome.insert(change()).as_ref().is_err_and(is_barred));
    outcome.unwrap().unwrap()
}
