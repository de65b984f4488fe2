//! Races and crashes that need an injected clock or fault.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU32, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tempfile::TempDir;

use crate::ErrorKind;
use crate::hash::{Algorithm, Hasher, HasherBuilder, Source};
use crate::support::clock::{self, Clock, DAY};
use crate::support::stat::NANOS_PER_SECOND as SECOND;

const MILLISECOND: i64 = SECOND / 1000;

fn time(nanos: i64) -> SystemTime {
    UNIX_EPOCH + clock::duration(nanos)
}

fn with_clock(now: impl Fn() -> i64 + Send + Sync + 'static) -> HasherBuilder {
    HasherBuilder { clock: Clock(Arc::new(move || time(now()))), ..Hasher::builder() }
}

fn write(path: &Path, content: &str, mtime: i64) {
    fs::write(path, content).unwrap();
    File::options().write(true).open(path).unwrap().set_modified(time(mtime)).unwrap();
}

/// Not in the usual place for temporary files, which may be a tmpfs, where nothing is cached.
fn scratch_dir() -> TempDir {
    tempfile::tempdir_in(std::env::current_exe().unwrap().parent().unwrap()).unwrap()
}

fn scratch_file() -> (TempDir, PathBuf) {
    let dir = scratch_dir();
    let path = dir.path().join("file");
    fs::write(&path, "content").unwrap();
    (dir, path)
}

/// A whole second that is ahead of the ctime of any file written in a test.
fn later_second() -> i64 {
    (clock::now() / SECOND + 1000) * SECOND
}

fn second_source(builder: HasherBuilder, path: &Path) -> Source {
    let hasher = builder.build();
    assert_eq!(hasher.hash(path).unwrap().source, Source::Read);
    hasher.hash(path).unwrap().source
}

#[test]
fn a_file_is_not_cached_within_the_tick_of_its_last_write() {
    let (_dir, path) = scratch_file();
    let whole = later_second();
    for (mtime, millis_later, source) in [
        (whole + 100, -5000, Source::Read),
        (whole + 100, 5, Source::Read),
        (whole + 100, 100, Source::Table),
        (whole, 900, Source::Read),
        (whole, 1900, Source::Read),
        (whole, 2100, Source::Table),
    ] {
        write(&path, "content", mtime);
        let builder = with_clock(move || mtime + millis_later * MILLISECOND);
        assert_eq!(second_source(builder, &path), source, "{millis_later} ms after {mtime}");
    }
}

#[test]
fn an_old_mtime_does_not_excuse_a_fresh_ctime() {
    let (_dir, path) = scratch_file();
    write(&path, "content", DAY);
    let ctime = crate::support::sys::stat(&path).unwrap().data.ctime;
    assert_eq!(second_source(with_clock(move || ctime + MILLISECOND), &path), Source::Read);
}

/// The hasher reads its clock between the first stat data and the first byte, so a clock can stand in
/// for a concurrent writer.
#[test]
fn a_file_that_changes_while_it_is_read_is_retried_and_then_unstable() {
    for (writes, is_stable) in [(2, true), (100, false)] {
        let (_dir, path) = scratch_file();
        let (left, appended) = (Arc::new(AtomicU32::new(0)), path.clone());
        let countdown = Arc::clone(&left);
        let hasher = with_clock(move || {
            if countdown
                .try_update(Ordering::SeqCst, Ordering::SeqCst, |n| n.checked_sub(1))
                .is_ok()
            {
                File::options().append(true).open(&appended).unwrap().write_all(b"+").unwrap();
            }
            later_second()
        })
        .build();
        left.store(writes, Ordering::SeqCst);
        let hashed = hasher.hash(&path).map(|file| file.digest).map_err(|error| error.kind());
        let actual = Algorithm::Sha256.digest(fs::read(&path).unwrap());
        assert_eq!(hashed, if is_stable { Ok(actual) } else { Err(ErrorKind::Unstable) });

        left.store(0, Ordering::SeqCst);
        let again = hasher.hash(&path).unwrap();
        assert_eq!((again.digest, again.source == Source::Table), (actual, is_stable));
    }
}

#[cfg(unix)]
mod attributes {
    use std::io;

    use super::*;
    use crate::hash::xattr;
    use crate::support::faults::with_hook;

    #[test]
    fn only_content_read_after_its_second_has_passed_is_tagged() {
        let (_dir, path) = scratch_file();
        let second = later_second();
        write(&path, "content", second + 100 * MILLISECOND);
        for (millis, is_tagged) in [(500, false), (999, false), (1100, true)] {
            with_clock(move || second + millis * MILLISECOND)
                .xattr(true)
                .build()
                .hash(&path)
                .unwrap();
            assert_eq!(
                xattr::read(&path, Algorithm::Sha256).unwrap().is_some(),
                is_tagged,
                "{millis}"
            );
        }
    }

    fn tag(path: &Path, algorithm: Algorithm) {
        with_clock(later_second).xattr(true).algorithm(algorithm).build().hash(path).unwrap();
    }

    #[track_caller]
    fn assert_tags_are_right_or_stale(path: &Path) {
        for &algorithm in Algorithm::ALL {
            if let Some(tag) = xattr::read(path, algorithm).unwrap().filter(|tag| tag.is_current) {
                assert_eq!(tag.digest, algorithm.digest(fs::read(path).unwrap()), "{algorithm}");
            }
        }
    }

    /// Re-tags an edited file, with `interfere` called before each step in turn.
    fn retag_with(interfere: fn(&Path) -> io::Result<()>) {
        for at in 0..5 {
            let (_dir, path) = scratch_file();
            write(&path, "first", DAY);
            [Algorithm::Md5, Algorithm::Sha256]
                .into_iter()
                .for_each(|algorithm| tag(&path, algorithm));
            write(&path, "second", 2 * DAY);
            let (steps, watched) = (Arc::new(AtomicU32::new(0)), path.clone());
            let counted = Arc::clone(&steps);
            let hook = move |_| {
                if counted.fetch_add(1, Ordering::SeqCst) == at {
                    interfere(&watched)
                } else {
                    Ok(())
                }
            };
            with_hook(hook, || tag(&path, Algorithm::Sha256));
            assert!(steps.load(Ordering::SeqCst) > at, "tagging has no step {at}");
            assert_tags_are_right_or_stale(&path);
        }
    }

    #[test]
    fn a_tagger_that_stops_at_any_step_leaves_no_wrong_tag() {
        retag_with(|_| Err(io::ErrorKind::StorageFull.into()));
    }

    #[test]
    fn an_edit_and_a_second_tagger_at_any_step_leave_no_wrong_tag() {
        retag_with(|path| {
            write(path, "third", 3 * DAY);
            tag(path, Algorithm::Sha1);
            Ok(())
        });
    }
}

#[test]
fn records_age_out_by_their_last_use() {
    let dir = scratch_dir();
    let [used, unused] = ["used", "unused"].map(|name| dir.path().join(name));
    for path in [&used, &unused] {
        fs::write(path, "content").unwrap();
    }
    let (start, days) = (later_second(), Arc::new(AtomicI64::new(0)));
    let source_on = |day, path: &Path| {
        days.store(day, Ordering::SeqCst);
        // The marker that makes ageing a daily chore goes by the real clock.
        if let Ok(marker) = File::open(dir.path().join("cache/hashes/.sha256-aged")) {
            marker.set_modified(SystemTime::now() - Duration::from_hours(48)).unwrap();
        }
        let days = Arc::clone(&days);
        let builder = with_clock(move || start + days.load(Ordering::SeqCst) * DAY);
        builder.cache_dir(dir.path().join("cache")).build().hash(path).unwrap().source
    };
    assert_eq!([source_on(0, &used), source_on(0, &unused)], [Source::Read; 2]);
    assert_eq!([source_on(60, &used), source_on(120, &used)], [Source::Table; 2]);
    assert_eq!(source_on(120, &unused), Source::Read);
}
