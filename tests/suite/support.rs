//! Scratch directories, child processes and sample data.

use std::ffi::OsStr;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant, SystemTime};
use std::{env, fs, thread};

use mtac::Key;
use rustix::process::{Pid, Signal};
use tempfile::TempDir;

pub const MTAC: &str = env!("CARGO_BIN_EXE_mtac");
const NOBODY: u32 = 65534;

/// A directory to work in, with a cache directory beside it.
pub struct Sandbox(TempDir);

impl Sandbox {
    pub fn new() -> Self {
        let sandbox = Self(tempfile::tempdir_in(disk_dir()).unwrap());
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
        let mut command = Command::new(program);
        command.current_dir(self.dir()).env_clear().stdin(Stdio::null());
        command.env("PATH", env::var_os("PATH").unwrap()).env("LC_ALL", "C");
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

    /// As [`Sandbox::mtac`], run by a user whom permissions bind.
    pub fn unprivileged_mtac(&self, words: &str) -> Command {
        if !is_root() {
            return self.mtac(words);
        }
        // The build directory may be closed to other users.
        let copy = self.0.path().join("mtac");
        if !copy.exists() {
            self.command("cp").arg(MTAC).arg(&copy).ok();
        }
        let mut command = self.command(copy);
        command.args(words.split_whitespace()).uid(NOBODY).gid(NOBODY);
        command
    }

    /// Makes the cache directory, so that an unprivileged user can write in it.
    pub fn share_cache(&self) {
        fs::create_dir_all(self.cache()).unwrap();
        set_mode(&self.cache(), 0o777);
    }

    /// A shell script, in which `$MTAC` is the command.
    pub fn shell(&self, script: &str) -> Command {
        let mut command = self.command("sh");
        command.args(["-ec", script]).env("MTAC", MTAC);
        command
    }

    /// The system calls named in `calls` that `mtac` makes, one a line.
    pub fn trace(&self, calls: &str, words: &str, input: &str) -> String {
        let log = self.0.path().join("trace");
        let mut strace = self.command("strace");
        strace.args(["-f", "-y", "-e", calls, "-o"]).arg(&log).arg(MTAC);
        strace.args(words.split_whitespace()).fed(input).ok();
        fs::read_to_string(log).unwrap()
    }

    /// The running test again, in a process where [`child_dir`] gives this sandbox's directory.
    pub fn this_test(&self) -> Command {
        let mut command = self.command(env::current_exe().unwrap());
        command.args(["--exact", thread::current().name().unwrap(), "--nocapture", "--quiet"]);
        command.env("MTAC_TEST_CHILD", self.dir());
        command
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        // Tests leave read-only directories, which only root could remove as they are.
        if !is_root() {
            let _ = Command::new("chmod").args(["-R", "u+rwx"]).arg(self.0.path()).output();
        }
    }
}

/// A place for temporary files where digests are cached, which on tmpfs they are not.
fn disk_dir() -> PathBuf {
    #[cfg(target_os = "linux")]
    if rustix::fs::statfs(env::temp_dir()).is_ok_and(|system| system.f_type == libc::TMPFS_MAGIC) {
        return "/var/tmp".into();
    }
    env::temp_dir()
}

/// A file system that is mounted for a test.
pub struct Mount(PathBuf);

impl Mount {
    /// Runs a script that mounts `dir`. Where it fails, says that the test is skipped.
    pub fn new(sandbox: &Sandbox, dir: &str, script: &str) -> Option<Self> {
        let ran = sandbox.shell(&format!("mkdir -p {dir}; {script}")).run();
        if !ran.0.status.success() {
            // Straight to the stream, which the test harness does not capture.
            let _ = writeln!(
                std::io::stderr(),
                "skipped, cannot run `{script}`: {}",
                ran.err().trim_end()
            );
        }
        ran.0.status.success().then(|| Self(sandbox.path(dir)))
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).output();
    }
}

pub fn child_dir() -> Option<PathBuf> {
    env::var_os("MTAC_TEST_CHILD").map(PathBuf::from)
}

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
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

impl Running {
    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(Pid::from_child(&self.0), signal).unwrap();
    }
}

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

pub fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

pub fn mode_of(path: &Path) -> u32 {
    path.metadata().unwrap().permissions().mode() & 0o777
}

pub fn set_mtime(path: &Path, time: SystemTime) {
    fs::File::open(path).unwrap().set_modified(time).unwrap();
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
