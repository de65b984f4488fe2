//! Shells, users, signals and mounts.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, mem, ptr};

use rustix::process::{Pid, Signal};

use super::{MTAC, Run, Running, Sandbox, emulator, skip};

const NOBODY: u32 = 65534;

impl Sandbox {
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
        let start = Vec::from_iter(emulator().chain([copy.into()]));
        let mut command = self.command(&start[0]);
        command.args(&start[1..]).args(words.split_whitespace()).uid(NOBODY).gid(NOBODY);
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
        let start = Vec::from_iter(emulator().chain([MTAC.into()]));
        command.args(["-ec", script]).env("MTAC", start.join(" ".as_ref()));
        command
    }

    /// The system calls named in `calls` that `mtac` makes, one a line.
    pub fn trace(&self, calls: &str, words: &str, input: &str) -> String {
        let log = self.0.path().join("trace");
        let mut strace = self.command("strace");
        strace.args(["-f", "-y", "-e", calls, "-o"]).arg(&log).args(emulator()).arg(MTAC);
        strace.args(words.split_whitespace()).fed(input).ok();
        fs::read_to_string(log).unwrap()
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

/// A file system that is mounted for a test.
pub struct Mount(PathBuf);

impl Mount {
    /// Runs a script that mounts `dir`. Where it fails, that is a [`skip`].
    pub fn new(sandbox: &Sandbox, dir: &str, script: &str) -> Option<Self> {
        let ran = sandbox.shell(&format!("mkdir -p {dir}; {script}")).run();
        if !ran.0.status.success() {
            skip(&format!("cannot run `{script}`: {}", ran.err().trim_end()));
        }
        ran.0.status.success().then(|| Self(sandbox.path(dir)))
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).output();
    }
}

/// A child inherits the signals that are ignored or blocked, as under `nohup` or after `&`. It does
/// not inherit handlers, so one that does nothing takes the place of ignoring.
pub(super) fn pass_on_default_signals() {
    extern "C" fn do_nothing(_: libc::c_int) {}

    // SAFETY: all zeros is a valid action and a valid set, each pointer is to a local or is an
    // optional one, and the handler touches nothing.
    unsafe {
        // Rust ignores SIGPIPE by itself, and restores it for a child.
        for signal in (1..32).filter(|&signal| signal != libc::SIGPIPE) {
            let mut action: libc::sigaction = mem::zeroed();
            libc::sigaction(signal, ptr::null(), &raw mut action);
            if action.sa_sigaction == libc::SIG_IGN {
                action.sa_sigaction = do_nothing as *const () as libc::sighandler_t;
                action.sa_flags = libc::SA_RESTART;
                libc::sigaction(signal, &raw const action, ptr::null_mut());
            }
        }
        let mut none: libc::sigset_t = mem::zeroed();
        libc::sigemptyset(&raw mut none);
        libc::pthread_sigmask(libc::SIG_SETMASK, &raw const none, ptr::null_mut());
    }
}

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

impl Running {
    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(Pid::from_child(&self.0), signal).unwrap();
    }
}

pub fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

pub fn mode_of(path: &Path) -> u32 {
    path.metadata().unwrap().permissions().mode() & 0o777
}

#[cfg(target_os = "linux")]
#[test]
fn children_heed_the_signals_that_the_suite_was_started_without() {
    let sandbox = Sandbox::new();
    if super::child_dir().is_some() {
        use std::os::unix::process::ExitStatusExt;
        for (name, signal) in
            [("HUP", libc::SIGHUP), ("INT", libc::SIGINT), ("TERM", libc::SIGTERM)]
        {
            assert_eq!(
                sandbox.shell(&format!("kill -{name} $$")).run().0.status.signal(),
                Some(signal)
            );
        }
        return;
    }
    let test = sandbox.this_test();
    let mut deaf = sandbox.command("env");
    deaf.args(["--ignore-signal=HUP,INT", "--block-signal=TERM"]).arg(test.get_program());
    let said = deaf.args(test.get_args()).env("MTAC_TEST_CHILD", sandbox.dir()).ok();
    assert!(said.contains("1 passed"), "{said}");
}
