//! Each kind of save, with each of its steps in turn failing, or overtaken by another writer.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;
use std::{fs, io};

use crate::engine::format::header::Header;
use crate::support::faults::{Step, with_hook};
use crate::{Key, Options, RawCache, Status, Validity};

type Records = BTreeMap<u8, [u8; 2]>;

#[derive(Clone, Copy, Debug)]
enum Kind {
    Create,
    Rewrite,
    FirstDelta,
    NextDelta,
    RewriteOverDelta,
    RemoveFromDelta,
    /// The changes undo the delta, so the save is its removal.
    UndoDelta,
    /// The save writes the very table that a leftover delta was made for.
    OverUnmatchedDelta,
    /// This and the rest are of a table that is too large to be read in one small save.
    SampledDelta,
    /// The changes undo a delta that has a sampled checksum, and change a record outside the sample.
    UndoSampledDelta,
    FirstSlice,
    NextSlice,
    LastSlice,
    RewriteAmidSlices,
}

const KINDS: [Kind; 14] = [
    Kind::Create,
    Kind::Rewrite,
    Kind::FirstDelta,
    Kind::NextDelta,
    Kind::RewriteOverDelta,
    Kind::RemoveFromDelta,
    Kind::UndoDelta,
    Kind::OverUnmatchedDelta,
    Kind::SampledDelta,
    Kind::UndoSampledDelta,
    Kind::FirstSlice,
    Kind::NextSlice,
    Kind::LastSlice,
    Kind::RewriteAmidSlices,
];

/// Other platforms are tested under emulators, which take minutes for each large kind.
fn kinds() -> impl Iterator<Item = Kind> {
    let is_native = cfg!(all(target_os = "linux", target_arch = "x86_64"));
    KINDS.into_iter().take(if is_native { KINDS.len() } else { Kind::SampledDelta as usize })
}

/// A large table has 8.6 MB, which is five slices. Its compaction starts at 14 changes.
const LARGE_WIDTH: usize = 40_000;
const LARGE_COUNT: u8 = 215;

fn key(number: u8) -> Key {
    Key::new([number; 20])
}

/// A table, and the width that its kind of save calls for.
#[derive(Clone)]
struct TestTable {
    path: PathBuf,
    width: usize,
    fsync: bool,
}

impl TestTable {
    fn open(&self, incremental: bool) -> RawCache {
        let options =
            Options::new().incremental(incremental).fsync(self.fsync).lock_wait(Duration::ZERO);
        options.open_raw(&self.path, self.width, Validity::none()).unwrap()
    }

    fn with(
        &self,
        incremental: bool,
        numbers: impl IntoIterator<Item = u8>,
        value: u8,
    ) -> RawCache {
        let mut cache = self.open(incremental);
        let value = vec![value; self.width];
        numbers.into_iter().for_each(|number| cache.insert(key(number), &value).unwrap());
        cache
    }

    fn on_disk(&self) -> Records {
        records(&self.open(false))
    }

    fn compacted_len(&self) -> Option<u64> {
        self.path.with_extension("mtac-fold").metadata().ok().map(|file| file.len())
    }
}

fn records(cache: &RawCache) -> Records {
    let ends = |value: &[u8]| [value[0], value[value.len() - 1]];
    cache.iter().map(|(key, value)| (key.as_bytes()[0], ends(value))).collect()
}

/// Lays out the files, and gives a cache with the changes pending.
fn prepare(kind: Kind, dir: &Path) -> (TestTable, RawCache) {
    let is_large = kind as u8 >= Kind::SampledDelta as u8;
    let (width, count) = if is_large { (LARGE_WIDTH, LARGE_COUNT) } else { (4, 20) };
    // Only the save under test waits for the disk.
    let mut table = TestTable { path: dir.join("table"), width, fsync: false };
    if !matches!(kind, Kind::Create) {
        // By hand, since a save would take most of these tests' time.
        let (mut bytes, value) =
            (Header { width, ..Header::default() }.to_bytes().to_vec(), vec![1; width]);
        (0..count)
            .for_each(|number| bytes.extend_from_slice(&[key(number).as_ref(), &value].concat()));
        fs::write(&table.path, bytes).unwrap();
    }
    if !matches!(kind, Kind::Create | Kind::Rewrite | Kind::FirstDelta | Kind::SampledDelta) {
        table.with(true, [1, 2], 2);
    }
    let slices = match kind {
        Kind::FirstSlice => Some(0),
        Kind::NextSlice | Kind::RewriteAmidSlices => Some(2),
        Kind::LastSlice => Some(4),
        _ => None,
    };
    if let Some(slices) = slices {
        table.with(true, (10..21).map(|number| number * 10), 4);
        (0..slices).for_each(|slice| drop(table.with(true, [3 + slice], 5)));
        assert_eq!(table.compacted_len().unwrap_or(0), u64::from(slices) << 21);
    }
    table.fsync = true;
    let cache = match kind {
        Kind::RemoveFromDelta => {
            let mut cache = table.open(true);
            cache.remove(&key(1));
            cache
        }
        Kind::UndoDelta => table.with(false, 0..count, 1),
        Kind::OverUnmatchedDelta => {
            fs::remove_file(&table.path).unwrap();
            table.with(true, 0..count, 1)
        }
        Kind::UndoSampledDelta => {
            let mut cache = table.with(false, [1, 2], 1);
            cache.insert(key(3), &vec![3; width]).unwrap();
            cache
        }
        Kind::Rewrite | Kind::RewriteOverDelta | Kind::RewriteAmidSlices => {
            table.with(false, [1, 230], 3)
        }
        Kind::FirstSlice | Kind::NextSlice | Kind::LastSlice => table.with(true, [1], 3),
        _ => table.with(true, [1, 230], 3),
    };
    (TestTable { fsync: false, ..table }, cache)
}

/// Flushes, and calls `act` before step number `at`. `None` if the save has no such step.
fn flush_with(
    cache: &mut RawCache,
    at: usize,
    act: impl Fn() -> io::Result<()> + 'static,
) -> Option<(Step, crate::Result<()>)> {
    let (reached, mut count) = (Rc::new(Cell::new(None)), 0);
    let noted = Rc::clone(&reached);
    let hook = move |step| {
        count += usize::from(step != Step::BetweenOpens);
        if count != at + 1 || step == Step::BetweenOpens {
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
    for kind in kinds() {
        for at in 0.. {
            let code = WRITE_ERRORS[at % 2];
            let dir = tempfile::tempdir().unwrap();
            let (table, mut cache) = prepare(kind, dir.path());
            let (old, new, pending) = (table.on_disk(), records(&cache), cache.pending());
            let renamed = Rc::new(Cell::new(false));
            let (watched, noted, before) = (table.clone(), Rc::clone(&renamed), old.clone());
            let fail = move || {
                noted.set(watched.on_disk() != before);
                Err(io::Error::from_raw_os_error(code))
            };
            let Some((step, result)) = flush_with(&mut cache, at, fail) else {
                let is_compacting = matches!(kind, Kind::FirstSlice | Kind::NextSlice);
                assert_eq!(table.compacted_len().is_some(), is_compacting, "{kind:?}");
                assert_eq!(table.on_disk(), new, "{kind:?} through short writes");
                break;
            };
            let case = format!("{kind:?}, step {at}: {step:?}");
            failed_steps.insert(step);
            let error = result.expect_err(&case);
            assert_eq!(error.io_error().and_then(io::Error::raw_os_error), Some(code), "{case}");
            assert!(error.path().unwrap().starts_with(dir.path()), "{case}");
            assert_eq!(&table.on_disk(), if renamed.get() { &new } else { &old }, "{case}");
            // The last slice's save takes effect with its first rename, and then tidies up.
            if matches!(step, Step::Lock | Step::Create | Step::Write | Step::Sync | Step::Rename)
                && !matches!(kind, Kind::LastSlice)
            {
                assert!(!renamed.get(), "{case}");
            }
            for entry in fs::read_dir(&dir).unwrap() {
                let name = entry.unwrap().file_name();
                // Windows may keep the name of a removed file until its last reader has gone.
                let is_set_aside = cfg!(windows) && renamed.get();
                // A compaction's file belongs to the table, and only a save that had begun to write gives it up.
                let is_compaction =
                    name == "table.mtac-fold" && matches!(step, Step::Lock | Step::Read);
                assert!(
                    is_set_aside || is_compaction || name == "table" || name == "table.mtac-delta",
                    "{case}: {name:?} stayed"
                );
            }
            assert_eq!(cache.pending(), pending, "{case}");
            cache.flush().unwrap();
            assert_eq!(table.on_disk(), new, "{case}");
        }
    }
    assert_eq!(failed_steps.len(), 8, "not every step was reached: {failed_steps:?}");
}

/// The other writer finds the lock taken, gives up waiting, and saves without it.
#[test]
fn a_writer_that_is_overtaken_at_any_step_loses_nothing() {
    for kind in kinds() {
        for at in 0.. {
            let dir = tempfile::tempdir().unwrap();
            let (table, mut cache) = prepare(kind, dir.path());
            let mut expected = records(&cache);
            let other = table.clone();
            let overtake = move || {
                other.with(true, [99], 9);
                Ok(())
            };
            let Some((step, result)) = flush_with(&mut cache, at, overtake) else { break };
            result.unwrap();
            let found = table.on_disk();
            // Between the last check and the rename is the instant that only the lock protects.
            if step == Step::Rename && found.get(&99) != Some(&[9; 2]) {
                assert_eq!(found, expected, "{kind:?}");
                continue;
            }
            expected.insert(99, [9; 2]);
            assert_eq!(found, expected, "{kind:?}, step {at}: {step:?}");
        }
    }
}

/// The delta that the reader has opened does not belong to the main file that it then opens.
#[test]
fn a_reader_that_is_overtaken_by_the_end_of_a_compaction_sees_no_older_value() {
    let dir = tempfile::tempdir().unwrap();
    let (table, writer) = prepare(Kind::LastSlice, dir.path());
    let (expected, mut writer) = (records(&writer), Some(writer));
    let finish = move |_| writer.take().map_or(Ok(()), |mut writer| Ok(writer.flush()?));
    assert_eq!(with_hook(finish, || table.on_disk()), expected);
    assert_eq!(table.compacted_len(), None);
}

#[test]
fn a_file_that_cannot_be_read_is_a_miss_and_is_merged_once_it_can() {
    let dir = tempfile::tempdir().unwrap();
    let (table, mut cache) = prepare(Kind::Rewrite, dir.path());
    let fail_reads =
        |step| if step == Step::Read { Err(io::ErrorKind::TimedOut.into()) } else { Ok(()) };
    with_hook(fail_reads, || {
        assert_eq!(cache.status(), Status::Unreadable(io::ErrorKind::TimedOut));
        assert_eq!(cache.get(&key(0)), None);
        cache.flush().unwrap_err();
    });
    assert_eq!((cache.get(&key(0)), cache.status()), (Some(&[1; 4][..]), Status::Valid));
    cache.flush().unwrap();
    assert_eq!(table.on_disk().len(), 21);
}

#[cfg(unix)]
#[test]
fn a_lock_that_cannot_be_had_does_not_fail_a_save() {
    for code in [libc::EBADF, libc::ENOLCK, libc::EOPNOTSUPP] {
        let dir = tempfile::tempdir().unwrap();
        let (table, mut cache) = prepare(Kind::NextDelta, dir.path());
        let expected = records(&cache);
        let (step, result) =
            flush_with(&mut cache, 0, move || Err(io::Error::from_raw_os_error(code))).unwrap();
        assert_eq!((step, result.is_ok(), table.on_disk()), (Step::Lock, true, expected));
    }
}
