//! Many writers at once, with readers looking on.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{env, fs, thread};

use mtac::{Cache, Key, Options, SharedCache, Validity};
#[cfg(unix)]
use rustix::process::Signal;

use super::{open, save, sorted_values};
use crate::support::{Run, Sandbox, child_dir, key, rounds, wait_until};

const WRITERS: u32 = 16;
const SAVES: u32 = 12;

/// One byte repeated, so that a torn value shows.
type Wide = [u8; 64];

fn open_wide(path: &Path, writer: u32) -> Cache<Wide> {
    let options = Options::new().fsync(false).lock_wait(Duration::from_secs(120));
    options.incremental(!writer.is_multiple_of(4)).open(path, Validity::none())
}

/// Each save adds a record, and overwrites the writer's count of its saves.
fn records(writer: u32, save: u32) -> [(Key, Wide); 2] {
    [(key(writer * 100 + save), [save as u8; 64]), (key(writer * 100), [save as u8; 64])]
}

fn write_alone(path: &Path, writer: u32) {
    let mut cache = open_wide(path, writer);
    for save in 1..=SAVES {
        cache.extend(records(writer, save));
        cache.flush().unwrap();
    }
}

/// Checks that each writer's saves are there whole, and gives how many.
fn saves_seen(path: &Path) -> Vec<u32> {
    let cache = open_wide(path, 0);
    let count = |writer| {
        let saves = cache.get(&key(writer * 100)).map_or(0, |value| value[0].into());
        for save in 1..=SAVES {
            let [(key, value), _] = records(writer, save);
            assert_eq!(cache.get(&key), (save <= saves).then_some(value));
        }
        saves
    };
    assert!(cache.iter().all(|(_, value)| value == [value[0]; 64]), "a torn value");
    (0..WRITERS).map(count).collect()
}

fn while_readers_run(write: impl Fn(&Sandbox)) {
    for _ in 0..rounds(1, 30) {
        let (sandbox, done) = (Sandbox::new(), AtomicBool::new(false));
        let path = sandbox.path("table");
        thread::scope(|scope| {
            for _ in 0..2 {
                scope.spawn(|| {
                    let mut before = vec![0; WRITERS as usize];
                    while !done.load(Ordering::SeqCst) {
                        let now = saves_seen(&path);
                        // On Windows a table that is open is moved aside to be replaced, and is then a miss.
                        if cfg!(windows) && now == [0; WRITERS as usize] {
                            continue;
                        }

                        assert!(
                            now.iter().zip(&before).all(|(now, before)| now >= before),
                            "an older value came back"
                        );
                        before = now;
                    }
                });
            }
            let written =
                std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| write(&sandbox)));
            done.store(true, Ordering::SeqCst);
            written.unwrap();
        });
        assert_eq!(saves_seen(&path), [SAVES; WRITERS as usize]);
    }
}

#[test]
fn sixteen_processes_lose_nothing() {
    if let Some(dir) = child_dir() {
        return write_alone(&dir.join("table"), env::var("WRITER").unwrap().parse().unwrap());
    }
    while_readers_run(|sandbox| {
        let start = |writer: u32| sandbox.this_test().env("WRITER", writer.to_string()).start();
        for mut writer in Vec::from_iter((0..WRITERS).map(start)) {
            assert!(writer.wait().success());
        }
    });
}

#[test]
fn sixteen_threads_with_their_own_handles_lose_nothing() {
    while_readers_run(|sandbox| {
        thread::scope(|scope| {
            for writer in 0..WRITERS {
                scope.spawn(move || write_alone(&sandbox.path("table"), writer));
            }
        });
    });
}

#[test]
fn sixteen_threads_that_share_a_cache_lose_nothing() {
    let sandbox = Sandbox::new();
    let shared = SharedCache::from(super::open_incremental(&sandbox.path("table")));
    thread::scope(|scope| {
        for writer in 0..WRITERS {
            let shared = shared.clone();
            scope.spawn(move || {
                for number in writer * 200..(writer + 1) * 200 {
                    // Overwritten at once, perhaps while another thread is saving the first value.
                    shared.insert(key(number), u32::MAX);
                    shared.insert(key(number), number);
                    if number % 16 == writer {
                        shared.flush().unwrap();
                    }
                    assert_eq!(shared.get_or_insert_with(key(number), || unreachable!()), number);
                }
            });
        }
    });
    drop(shared);
    assert_eq!(sorted_values(&sandbox.path("table")), Vec::from_iter(0..WRITERS * 200));
}

#[cfg(unix)]
#[test]
fn a_writer_stopped_with_the_lock_does_not_block_others_for_good() {
    if let Some(dir) = child_dir() {
        let stop = dir.join("stop");
        return (100..)
            .take_while(|_| !stop.exists())
            .for_each(|number| save(Cache::open(dir.join("table"), Validity::none()), [number]));
    }
    let sandbox = Sandbox::new();
    let path = sandbox.path("table");
    let mut writer = sandbox.this_test().start();
    let is_stopped = |pid: u32| {
        let mut threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
        threads.all(|task| {
            fs::read_to_string(task.path().join("stat")).is_ok_and(|stat| stat.contains(") T "))
        })
    };
    wait_until("the writer is caught with the lock and a temporary file", || {
        writer.signal(Signal::STOP);
        wait_until("the writer stops", || is_stopped(writer.0.id()));
        let has_empty_temp_file = fs::read_dir(sandbox.dir()).unwrap().flatten().any(|entry| {
            entry.file_name().to_string_lossy().starts_with(".mtac-tmp-")
                && entry.metadata().unwrap().len() == 0
        });
        if !has_empty_temp_file {
            writer.signal(Signal::CONT);
        }
        has_empty_temp_file
    });
    assert!(fs::File::open(sandbox.path("table.mtac-lock")).unwrap().try_lock().is_err());

    save(Options::new().lock_wait(Duration::from_millis(50)).open(&path, Validity::none()), [1]);
    assert_eq!(open(&path).get(&key(1)), Some(1));

    sandbox.write("stop", "");
    writer.signal(Signal::CONT);
    assert!(writer.wait().success());
    let values = sorted_values(&path);
    assert_eq!(values, Vec::from_iter([1].into_iter().chain(100..99 + values.len() as u32)));
}
