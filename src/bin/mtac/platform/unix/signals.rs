//! Dying of a signal, saving before that, and passing one to a child.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{io, process, thread};

use libc::{SIGALRM, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGXFSZ};
pub use libc::{SIGHUP, SIGPIPE};
use rustix::process::{Pid, Resource, Rlimit, Signal, WaitId, WaitIdOptions};
use signal_hook::iterator::exfiltrator::WithRawSiginfo;
use signal_hook::iterator::{Signals, SignalsInfo};

/// Ends the process as the signal would have, so that the caller sees it.
pub fn die_of(signal: i32) -> ! {
    // Our core dump would overwrite that of the command that crashed. Linux ignores the size limit for
    // a core that is piped to a program, so there the process is made undumpable too.
    let _ =
        rustix::process::setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
    #[cfg(target_os = "linux")]
    let _ = rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable);
    let _ = signal_hook::low_level::emulate_default_handler(signal);
    process::exit(128 + signal)
}

pub fn signal_of(status: ExitStatus) -> Option<i32> {
    status.signal()
}

/// Sets up the signals that every command needs. It must come before any thread is started.
pub fn prepare() {
    // A cache file that passes `ulimit -f` is an error to be handled, not the end of the process.
    // A handler, unlike ignoring the signal, is not inherited by commands that are run.
    let _ = signal_hook::flag::register(SIGXFSZ, Arc::default());
    // SAFETY: restoring a default installs no code. It is needed because no child can be waited for
    // if the parent left SIGCHLD ignored.
    unsafe { libc::signal(libc::SIGCHLD, libc::SIG_DFL) };
}

/// Calls `stop` on another thread at the first SIGINT, SIGTERM or SIGHUP that is not ignored. A
/// second ends the process at once.
pub fn on_stop(stop: impl FnOnce(i32) + Send + 'static) -> io::Result<()> {
    let signalled = Arc::new(AtomicBool::new(false));
    let heeded =
        Vec::from_iter([SIGINT, SIGTERM, SIGHUP].into_iter().filter(|&signal| !is_ignored(signal)));
    for &signal in &heeded {
        signal_hook::flag::register_conditional_default(signal, Arc::clone(&signalled))?;
    }
    let mut signals = Signals::new(heeded)?;
    thread::Builder::new().spawn(move || {
        if let Some(signal) = signals.forever().next() {
            // `timeout` and a terminal may deliver one request twice, so a second signal only counts
            // after a moment.
            let _ = thread::Builder::new().spawn(move || {
                thread::sleep(Duration::from_millis(200));
                signalled.store(true, Ordering::SeqCst);
            });
            stop(signal);
        }
    })?;
    Ok(())
}

/// Passes the signals that are meant for a program on to `child`. Returns a flag that any of them sets.
pub fn forward_to(child: u32) -> io::Result<Arc<AtomicBool>> {
    let child =
        i32::try_from(child).ok().and_then(Pid::from_raw).ok_or(io::ErrorKind::InvalidInput)?;
    let (interrupted, forwarded) = (
        Arc::new(AtomicBool::new(false)),
        [SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGALRM, SIGUSR1, SIGUSR2],
    );
    let forwarded = || forwarded.into_iter().filter(|&signal| !is_ignored(signal));
    for signal in forwarded() {
        signal_hook::flag::register(signal, Arc::clone(&interrupted))?;
    }
    let mut signals = SignalsInfo::<WithRawSiginfo>::new(forwarded())?;
    thread::Builder::new().spawn(move || {
        for info in signals.forever() {
            let peek = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
            match (
                rustix::process::waitid(WaitId::Pid(child), peek),
                Signal::from_named_raw(info.si_signo),
            ) {
                // What a terminal's keys send has reached the whole process group already.
                (Ok(None), Some(Signal::INT | Signal::QUIT)) if is_from_kernel(&info) => {}
                // The kernel sends a hangup, with a SIGCONT, only to the session's leader, which may be us.
                (Ok(None), Some(Signal::HUP)) => {
                    for signal in [Signal::HUP, Signal::CONT] {
                        let _ = rustix::process::kill_process(child, signal);
                    }
                }
                (Ok(None), Some(signal)) => _ = rustix::process::kill_process(child, signal),
                // The child has ended, so we normally exit soon. If whoever reads our output has stalled,
                // the signal must still end us.
                _ => {
                    thread::sleep(Duration::from_millis(500));
                    die_of(info.si_signo);
                }
            }
        }
    })?;
    Ok(interrupted)
}

fn is_from_kernel(info: &libc::siginfo_t) -> bool {
    // On macOS a process that sends a signal leaves a code of 0x10001 or more.
    (1..0x10000).contains(&info.si_code)
}

/// Whether we were started with the signal ignored, as under `nohup`. It should then stay ignored.
fn is_ignored(signal: i32) -> bool {
    // SAFETY: all zeros is a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &raw mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}
