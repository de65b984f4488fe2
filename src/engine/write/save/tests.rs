//! Each kind of save, with each of its steps in turn failing, or overtaken by another writer.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;
use std::{fs, io};

use crate::support::faults::{Step, with_hook};
use crate::{Cache, Key, Options, Status, Validity};

type Records = BTreeMap<u8, u32>;

#[derive(Clone, Copy, Debug)]
enum Kind {
    Create,
    Rewrite,
    FirstDelta,
    NextDelta,
    Fold,
    RemoveFromDelta,
    /// The changes undo the delta, so the save is its removal.
    UndoDelta,
    /// The save writes the very table that a leftover delta was made for.
    OverStrayDelta,
}

const KINDS: [Kind; 8] = [
    Kind::Create,
    Kind::Rewrite,
    Kind::FirstDelta,
    Kind::NextDelta,
    Kind::Fold,
    Kind::RemoveFromDelta,
    Kind::UndoDelta,
    Kind::OverStrayDelta,
];

fn key(number: u8) -> Key {
    Key::new([number; 20])
}

fn open(path: &Path, incremental: bool) -> Cache<u32> {
    Options::new().incremental(incremental).lock_wait(Duration::ZERO).open(path, Validity::none())
}

fn records(cache: &Cache<u32>) -> Records {
    cache.iter().map(|(key, value)| (key.as_bytes()[0], value)).collect()
}

fn on_disk(path: &Path) -> Records {
    records(&open(path, false))
}

/// Lays out the files, and gives a cache with the changes pending.
fn prepare(kind: Kind, path: &Path) -> Cache<u32> {
    let base = || (0..20).map(|number| (key(number), 1));
    if !matches!(kind, Kind::Create) {
        open(path, false).extend(base());
    }
    if !matches!(kind, Kind::Create | Kind::Rewrite | Kind::FirstDelta) {
        open(path, true).extend([(key(1), 2), (key(2), 2)]);
    }
    let mut cache = open(path, !matches!(kind, Kind::Rewrite | Kind::Fold | Kind::UndoDelta));
    match kind {
        Kind::RemoveFromDelta => cache.remove(&key(1)),
        Kind::UndoDelta => cache.extend(base()),
        Kind::OverStrayDelta => {
            fs::remove_file(path).unwrap();
            cache.extend(base());
        }
        _ => cache.extend([(key(1), 3), (key(30), 3)]),
    }
    cache
}

/// Flushes, and calls `act` before step number `at`. `None` if the save has no such step.
fn flush_with(
    cache: &mut Cache<u32>,
    at: usize,
    act: impl Fn() -> io::Result<()> + 'static,
) -> Option<(Step, crate::Result<()>)> {
    let (reached, mut count) = (Rc::new(Cell::new(None)), 0);
    let noted = Rc::clone(&reached);
    let hook = move |step| {
        count += 1;
        if count != at + 1 {
            return Ok(());
        }
        noted.set(Some(step));
        act()
    };
    let result = with_hook(hook, || cache.flush());
    reached.get().map(|step| (step, result))
}

/// No space, and a fault of the device.
#[cfg(unix)]
const WRITE_ERRORS: [i32; 2] = [libc::ENOSPC, libc::EIO];
#[cfg(windows)]
const WRITE_ERRORS: [i32; 2] = {
    use windows_sys::Win32::Foundation::{ERROR_DISK_FULL, ERROR_IO_DEVICE};
    [ERROR_DISK_FULL as i32, ERROR_IO_DEVICE as i32]
};

#[test]
fn a_failure_at_any_step_is_reported_and_a_retry_saves() {
    let mut failed_steps = hashbrown::HashSet::new();
    for (kind, code) in KINDS.into_iter().flat_map(|kind| WRITE_ERRORS.map(|code| (kind, code))) {
        for at in 0.. {
            let dir = tempfile::tempdir().unwrap();
            let path = dir.path().join("table");
            let mut cache = prepare(kind, &path);
            let (old, new, pending) = (on_disk(&path), records(&cache), cache.pending());
            let renamed = Rc::new(Cell::new(false));
            let (watched, noted, before) = (path.clone(), Rc::clone(&renamed), old.clone());
            let fail = move || {
                noted.set(on_disk(&watched) != before);
                Err(io::Error::from_raw_os_error(code))
            };
            let Some((step, result)) = flush_with(&mut cache, at, fail) else {
                assert_eq!(on_disk(&path), new, "{kind:?} through short writes");
                break;
            };
            let case = format!("{kind:?}, step {at}: {step:?}");
            failed_steps.insert(step);
            let error = result.expect_err(&case);
            assert_eq!(error.io_error().and_then(io::Error::raw_os_error), Some(code), "{case}");
            assert!(error.path().unwrap().starts_with(dir.path()), "{case}");
            assert_eq!(&on_disk(&path), if renamed.get() { &new } else { &old }, "{case}");
            if matches!(step, Step::Lock | Step::Create | Step::Write | Step::Sync | Step::Rename) {
                assert!(!renamed.get(), "{case}");
            }
            for entry in fs::read_dir(&dir).unwrap() {
                let name = entry.unwrap().file_name();
                // Windows may keep the name of a removed file until its last reader has gone.
                let is_set_aside = cfg!(windows) && renamed.get();
                assert!(
                    is_set_aside || name == "table" || name == "table.mtac-delta",
                    "{case}: {name:?} stayed"
                );
            }
            assert_eq!(cache.pending(), pending, "{case}");
            cache.flush().unwrap();
            assert_eq!(on_disk(&path), new, "{case}");
        }
    }
    assert_eq!(failed_steps.len(), 8, "not every step was reached: {failed_steps:?}");
}

/// The other writer finds the lock taken, gives up waiting, and saves without it.
#[test]
fn a_writer_that_is_overtaken_at_any_step_loses_nothing() {
    for kind in KINDS {
        for at in 0.. {
            let dir = tempfile::tempdir().unwrap();
            let path = dir.path().join("table");
            let mut cache = prepare(kind, &path);
            let mut expected = records(&cache);
            let other = path.clone();
            let overtake = move || {
                open(&other, true).insert(key(99), 9);
                Ok(())
            };
            let Some((step, result)) = flush_with(&mut cache, at, overtake) else { break };
            result.unwrap();
            let found = on_disk(&path);
            // Between the last check and the rename is the instant that only the lock protects.
            if step == Step::Rename && !found.contains_key(&99) {
                assert_eq!(found, expected, "{kind:?}");
                continue;
            }
            expected.insert(99, 9);
            assert_eq!(found, expected, "{kind:?}, step {at}: {step:?}");
        }
    }
}

#[test]
fn a_file_that_cannot_be_read_is_a_miss_and_is_merged_once_it_can() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("table");
    let mut cache = prepare(Kind::Rewrite, &path);
    let fail_reads =
        |step| if step == Step::Read { Err(io::ErrorKind::TimedOut.into()) } else { Ok(()) };
    with_hook(fail_reads, || {
        assert_eq!(cache.status(), Status::Unreadable(io::ErrorKind::TimedOut));
        assert_eq!(cache.get(&key(0)), None);
        cache.flush().unwrap_err();
    });
    cache.flush().unwrap();
    assert_eq!(on_disk(&path).len(), 21);
}

#[cfg(unix)]
#[test]
fn a_lock_that_cannot_be_had_does_not_fail_a_save() {
    for code in [libc::EBADF, libc::ENOLCK, libc::EOPNOTSUPP] {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("table");
        let mut cache = prepare(Kind::NextDelta, &path);
        let expected = records(&cache);
        let (step, result) =
            flush_with(&mut cache, 0, move || Err(io::Error::from_raw_os_error(code))).unwrap();
        assert_eq!((step, result.is_ok(), on_disk(&path)), (Step::Lock, true, expected));
    }
}
