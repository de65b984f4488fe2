//! Scratch directories, child processes and sample data.

#[cfg(unix)]
mod unix;

use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant, SystemTime};
use std::{env, fs, thread};

use mtac::Key;
use tempfile::TempDir;

#[cfg(unix)]
pub use self::unix::*;

pub const MTAC: &str = env!("CARGO_BIN_EXE_mtac");

/// A directory to work in, with a cache directory beside it.
pub struct Sandbox(TempDir);

impl Sandbox {
    pub fn new() -> Self {
        let sandbox = Self(tempfile::tempdir_in(disk_dir()).unwrap());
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
        fs::write(&path, content).unwrap();
        path
    }

    pub fn read(&self, name: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// A program that sees neither the user's cache nor the user's git settings.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let is_ours = [MTAC.into(), env::current_exe().unwrap()].contains(&PathBuf::from(&program));
        let mut words = Vec::from_iter(emulator().filter(|_| is_ours));
        words.push(program.as_ref().into());
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]);
        command.current_dir(self.dir()).env_clear().stdin(Stdio::null());
        let is_needed = |name: &OsStr| {
            ["PATH", "SYSTEMROOT", "TEMP"].iter().any(|needed| name.eq_ignore_ascii_case(needed))
        };
        command.envs(env::vars_os().filter(|(name, _)| is_needed(name))).env("LC_ALL", "C");
        command.env("HOME", self.0.path()).env("MTAC_CACHE_DIR", self.cache());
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

/// Says so straight to the stream, which the test harness does not capture.
pub fn skip(what: &str) {
    let _ = writeln!(std::io::stderr(), "skipped: {what}");
}

pub fn child_dir() -> Option<PathBuf> {
    env::var_os("MTAC_TEST_CHILD").map(PathBuf::from)
}

/// What a finished program did.
#[derive(Debug)]
pub struct Ran(pub Output);

impl Ran {
    pub fn out(&self) -> String {
        String::from_utf8_lossy(&self.0.stdout).into_owned()
    }

    pub fn err(&self) -> String {
        String::from_utf8_lossy(&self.0.stderr).into_owned()
    }

    /// Standard output, of a program that must have succeeded.
    #[track_caller]
    pub fn ok(&self) -> String {
        self.exits(0).out()
    }

    #[track_caller]
    pub fn exits(&self, status: i32) -> &Self {
        assert_eq!(self.0.status.code(), Some(status), "{self:?}");
        self
    }

    #[track_caller]
    pub fn says(&self, text: &str) -> &Self {
        assert!(self.err().contains(text), "no {text:?} in {self:?}");
        self
    }

    pub fn json_lines(&self) -> Vec<serde_json::Value> {
        self.out().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

pub trait Run {
    fn fed(&mut self, input: impl AsRef<[u8]>) -> Ran;

    fn run(&mut self) -> Ran;

    #[track_caller]
    fn ok(&mut self) -> String {
        self.run().ok()
    }

    fn start(&mut self) -> Running;
}

impl Run for Command {
    fn fed(&mut self, input: impl AsRef<[u8]>) -> Ran {
        let spawned =
            self.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = spawned.unwrap_or_else(|cause| panic!("{:?}: {cause}", self.get_program()));
        let (mut stdin, input) = (child.stdin.take().unwrap(), input.as_ref());
        thread::scope(|scope| {
            // A program that refuses its input need not read all of it.
            scope.spawn(move || _ = stdin.write_all(input));
            Ran(child.wait_with_output().unwrap())
        })
    }

    fn run(&mut self) -> Ran {
        Ran(self
            .stdin(Stdio::null())
            .output()
            .unwrap_or_else(|cause| panic!("{:?}: {cause}", self.get_program())))
    }

    fn start(&mut self) -> Running {
        Running(self.stdout(Stdio::piped()).spawn().unwrap())
    }
}

/// A child that does not outlive its test.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The deadline only turns a hang into a failure.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < Duration::from_secs(120), "never happened: {what}");
        thread::sleep(Duration::from_millis(2));
    }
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
