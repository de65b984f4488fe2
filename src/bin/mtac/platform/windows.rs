//! Console events, which stand in for signals, and the standard streams on Windows.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::windows::io::{AsHandle, AsRawHandle};
use std::process::{self, ExitStatus};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use windows_sys::Wdk::Storage::FileSystem::{
    FILE_PIPE_CLOSING_STATE, FILE_PIPE_LOCAL_INFORMATION, FilePipeLocalInformation,
    NtQueryInformationFile,
};
use windows_sys::Win32::Foundation::{CompareObjectHandles, STATUS_CONTROL_C_EXIT};
use windows_sys::Win32::Globalization::{CP_ACP, MultiByteToWideChar};
use windows_sys::Win32::Storage::FileSystem::{FILE_TYPE_DISK, FILE_TYPE_PIPE, GetFileType};
use windows_sys::Win32::System::Console::{CTRL_BREAK_EVENT, CTRL_C_EVENT, SetConsoleCtrlHandler};
use windows_sys::Win32::System::IO::IO_STATUS_BLOCK;

use super::console::Console;

pub const SIGHUP: i32 = 1;
const SIGINT: i32 = 2;
pub const SIGPIPE: i32 = 13;

/// What the next console event calls. It says whether the process goes on.
type Handler = Box<dyn FnMut(i32) -> bool + Send>;

static HANDLER: Mutex<Option<Handler>> = Mutex::new(None);

extern "system" fn on_event(event: u32) -> i32 {
    let signal = if matches!(event, CTRL_C_EVENT | CTRL_BREAK_EVENT) { SIGINT } else { SIGHUP };
    let goes_on = HANDLER
        .lock()
        .is_ok_and(|mut handler| handler.as_mut().is_some_and(|handler| handler(signal)));
    // When the console closes, the process ends as soon as this returns, or after five seconds.
    if goes_on && signal == SIGHUP {
        thread::sleep(Duration::from_secs(5));
    }
    goes_on.into()
}

fn set_handler(handler: Handler) -> io::Result<()> {
    *HANDLER.lock().map_err(|_| io::ErrorKind::Other)? = Some(handler);
    // SAFETY: the call only stores the pointer, which is to a safe function of the right type.
    if unsafe { SetConsoleCtrlHandler(Some(on_event), 1) } == 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(())
    }
}

pub fn prepare() {}

/// Ends the process as Ctrl-C would have, or else with the status that a Unix shell would show.
pub fn die_of(signal: i32) -> ! {
    process::exit(if signal == SIGINT { STATUS_CONTROL_C_EXIT } else { 128 + signal })
}

pub fn signal_of(_: ExitStatus) -> Option<i32> {
    None
}

/// Calls `stop` on another thread at the first console event. A second ends the process at once.
pub fn on_stop(stop: impl FnOnce(i32) + Send + 'static) -> io::Result<()> {
    let mut stop = Some(stop);
    set_handler(Box::new(move |signal| {
        stop.take().is_some_and(|stop| thread::Builder::new().spawn(move || stop(signal)).is_ok())
    }))
}

/// Returns a flag that any console event sets. The child shares the console, and gets its own.
pub fn forward_to(_child: u32) -> io::Result<Arc<AtomicBool>> {
    let interrupted = Arc::new(AtomicBool::new(false));
    let flag = Arc::clone(&interrupted);
    set_handler(Box::new(move |_| {
        flag.store(true, Ordering::SeqCst);
        true
    }))?;
    Ok(interrupted)
}

/// The file behind a standard stream.
pub fn file_of(stream: impl AsHandle) -> Option<File> {
    stream.as_handle().try_clone_to_owned().ok().map(File::from)
}

/// `out`, made fit for another program's output, which need not be UTF-8.
pub fn for_any_bytes<'a>(out: impl Write + 'a, is_terminal: bool) -> Box<dyn Write + 'a> {
    if is_terminal { Box::new(Console::new(out, from_ansi)) } else { Box::new(out) }
}

/// Python and the C library write to a pipe in the system's ANSI code page.
fn from_ansi(bytes: &[u8]) -> String {
    let (mut units, len) = (vec![0; bytes.len()], i32::try_from(bytes.len()).unwrap_or(i32::MAX));
    // SAFETY: each buffer has at least `len` elements. The call gives 0 if that is 0 or too few.
    let len =
        unsafe { MultiByteToWideChar(CP_ACP, 0, bytes.as_ptr(), len, units.as_mut_ptr(), len) };
    String::from_utf16_lossy(&units[..len as usize])
}

fn type_of(stream: &impl AsRawHandle) -> u32 {
    // SAFETY: the call takes no pointer, and fails for a handle that is not open.
    unsafe { GetFileType(stream.as_raw_handle()) }
}

/// Calls `closed` on another thread once standard output is a pipe that nobody can read.
pub fn on_closed_stdout(closed: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let is_closing = || {
        let (mut status, mut pipe) =
            (IO_STATUS_BLOCK::default(), FILE_PIPE_LOCAL_INFORMATION::default());
        // SAFETY: the structure is the one that its class fills in, and its size is given.
        let outcome = unsafe {
            NtQueryInformationFile(
                io::stdout().as_raw_handle(),
                &raw mut status,
                (&raw mut pipe).cast(),
                size_of_val(&pipe) as u32,
                FilePipeLocalInformation,
            )
        };
        outcome == 0 && pipe.NamedPipeState == FILE_PIPE_CLOSING_STATE
    };
    if type_of(&io::stdout()) == FILE_TYPE_PIPE {
        thread::Builder::new().spawn(move || {
            while !is_closing() {
                thread::sleep(Duration::from_millis(250));
            }
            closed();
        })?;
    }
    Ok(())
}

/// Whether standard output and standard error are one file, pipe or console, where their order shows.
pub fn outputs_are_one() -> bool {
    let (out, err) = (io::stdout(), io::stderr());
    // SAFETY: the call takes no pointer, and gives false for a handle that is not open.
    let is_same = unsafe { CompareObjectHandles(out.as_raw_handle(), err.as_raw_handle()) } != 0;
    (out.is_terminal() && err.is_terminal())
        || (is_same && matches!(type_of(&out), FILE_TYPE_DISK | FILE_TYPE_PIPE))
}
