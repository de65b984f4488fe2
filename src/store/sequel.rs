//! A data file's note that the next one has been made.
//!
//! `rm -r` takes files in any order. Without the note, a sealed file that outlives the later ones would
//! pass for the end of the log, and bring back the values that they had replaced.

use std::fs::File;
use std::io;
use std::path::Path;

use super::format::names::Name;
use super::format::record::{BEGIN, HEADER_LEN, Header};
use super::listing::path_in;
use crate::support::faults::{self, Step};
use crate::support::publish;
use crate::support::sys::{self, Links};

/// Notes the data file `number` in the one before it, if that is still there.
pub(super) fn announce(dir: &Path, number: u32) -> io::Result<()> {
    let Some(before) = number.checked_sub(1) else { return Ok(()) };
    let file = match sys::open_to_edit(&path_in(dir, Name::Data(before))) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(()),
        file => file?,
    };
    if announced_in(&file).is_none_or(|next| next == number) {
        return Ok(());
    }
    // A note that outlived the name in a power cut would mean damage.
    publish::sync_dir(dir)?;
    faults::before(Step::Write)?;
    sys::write_at(&file, &number.to_be_bytes(), 0).map(drop)
}

/// Whether the data file `number` was announced, and has gone out of turn.
pub(super) fn is_lost(dir: &Path, number: u32) -> bool {
    let is_announced = || {
        let before = number.checked_sub(1).map(|before| path_in(dir, Name::Data(before)));
        let file = before.and_then(|path| sys::open_regular(&path, Links::Refuse).ok());
        file.and_then(|(file, _)| announced_in(&file)) == Some(number)
    };
    let is_absent = || {
        sys::lstat(&path_in(dir, Name::Data(number)))
            .is_err_and(|cause| cause.kind() == io::ErrorKind::NotFound)
    };
    // Asked again, since a clean-up may have removed both meanwhile.
    is_announced() && is_absent() && is_announced()
}

/// `None` for a file that has not begun.
fn announced_in(file: &File) -> Option<u32> {
    let mut start = [0; HEADER_LEN];
    sys::read_exact_at(file, &mut start, 0).ok()?;
    Header::parse(&start).filter(|first| first.subject.is_control(BEGIN)).map(|first| first.used)
}
