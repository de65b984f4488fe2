//! Files that grow faster than they can be read.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use mtac::hash::{Algorithm, FileHash, Hasher, Patterns, Source};
use mtac::monitor::{Event, History, Monitor, MonitorBuilder, SyncPlanner};

use crate::support::{Run, Running, Sandbox, despite_probes, settle, wait_until};

pub(super) const MIB: usize = 1 << 20;

pub(super) fn with_log(len: usize) -> Sandbox {
    let (sandbox, mut content) = (Sandbox::new(), vec![0; len]);
    fastrand::Rng::with_seed(6).fill(&mut content);
    sandbox.write("dir/feed.log", content);
    sandbox
}

pub(super) fn write_at(path: &Path, at: SeekFrom, bytes: &[u8]) {
    let mut file = despite_probes(|| File::options().write(true).open(path));
    file.seek(at).and_then(|_| file.write_all(bytes)).unwrap();
}

/// Runs `work` while `write` is called again and again, much faster than the file can be read.
fn while_writing(write: impl Fn(u32) + Sync, work: impl FnOnce()) {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            for count in (0..).take_while(|_| !done.load(Ordering::SeqCst)) {
                write(count);
                thread::sleep(Duration::from_millis(1));
            }
        });
        let worked = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        done.store(true, Ordering::SeqCst);
        worked.unwrap();
    });
}

struct Watch {
    hasher: Hasher,
    history: History,
    events: Receiver<Event>,
    _monitor: Monitor,
}

fn logs() -> Patterns {
    Patterns::new(["*.log"]).unwrap()
}

impl Watch {
    fn start(
        sandbox: &Sandbox,
        adjust: impl FnOnce(MonitorBuilder, &History) -> MonitorBuilder,
    ) -> Self {
        let hasher = Hasher::builder().cache_dir(sandbox.cache()).build();
        let history = History::builder().cache_dir(sandbox.cache()).build();
        let (builder, (sender, events)) =
            (Monitor::builder(&hasher).dir(sandbox.path("dir")), mpsc::channel());
        let builder = adjust(builder.interval(Duration::from_millis(100)), &history);
        Self {
            _monitor: builder.start(move |event| _ = sender.send(event)).unwrap(),
            hasher,
            history,
            events,
        }
    }

    fn next(&self) -> FileHash {
        let mut found = None;
        wait_until("an event", || {
            found = self.events.try_iter().find_map(|event| match event {
                Event::Added(_, file) | Event::Modified(_, file) => Some(file),
                _ => None,
            });
            found.is_some()
        });
        found.unwrap()
    }

    fn wait_for(&self, content: &[u8]) {
        let digest = Algorithm::Sha256.digest(content);
        wait_until("the digest", || self.next().digest == digest);
    }
}

#[test]
fn a_growing_file_is_announced_with_the_digest_of_its_first_bytes() {
    let sandbox = with_log(16 * MIB);
    let path = sandbox.path("dir/feed.log");
    while_writing(
        |_| write_at(&path, SeekFrom::End(0), b"line\n"),
        || {
            let watch =
                Watch::start(&sandbox, |builder, history| builder.volatile(logs(), history));
            for file in [watch.next(), watch.next()] {
                assert_eq!(
                    file.digest,
                    Algorithm::Sha256.digest(&fs::read(&path).unwrap()[..file.size as usize])
                );
            }
        },
    );
}

#[test]
fn a_file_that_is_also_edited_during_each_reading_gives_no_mixture() {
    let sandbox = with_log(16 * MIB);
    let (path, original) = (sandbox.path("dir/feed.log"), sandbox.read("dir/feed.log"));
    // The two counts in the file are never more than one apart.
    let edit = |count: u32| {
        write_at(&path, SeekFrom::Start(0), &count.to_be_bytes());
        write_at(&path, SeekFrom::Start(15 * MIB as u64), &count.to_be_bytes());
        write_at(&path, SeekFrom::End(0), b"+");
    };
    edit(0);
    while_writing(edit, || {
        let watch = Watch::start(&sandbox, |builder, history| builder.volatile(logs(), history));
        wait_until("three readings", || watch.hasher.stats().bytes_read >= 48 * MIB as u64);
        for event in watch.events.try_iter() {
            let (Event::Added(_, file) | Event::Modified(_, file)) = event else { continue };
            // Possible only where the writer was held up for two whole readings.
            let appended = file.size as usize - original.len();
            let held = |(first, second): (usize, usize)| {
                let mut content = [original.clone(), vec![b'+'; appended]].concat();
                content[..4].copy_from_slice(&(first as u32).to_be_bytes());
                content[15 * MIB..][..4].copy_from_slice(&(second as u32).to_be_bytes());
                Algorithm::Sha256.digest(content) == file.digest
            };
            assert!(
                (appended.saturating_sub(2)..appended + 50)
                    .flat_map(|n| [(n, n), (n + 1, n)])
                    .any(held)
            );
        }
    });
}

#[test]
fn only_appended_bytes_are_read_and_anything_else_is_still_reported_rightly() {
    let sandbox = with_log(3 * MIB);
    let path = sandbox.path("dir/feed.log");
    settle();
    let watch = Watch::start(&sandbox, |builder, history| builder.append_only(logs(), history));
    watch.next();
    for (len, bytes) in [(3 * MIB + 5, &b"line\n"[..]), (4 * MIB + 5, &vec![1; MIB])] {
        write_at(&path, SeekFrom::End(0), bytes);
        watch.wait_for(&fs::read(&path).unwrap());
        assert_eq!(watch.hasher.stats().bytes_read, len as u64);
    }
    settle();
    assert_eq!(watch.hasher.hash(&path).unwrap().source, Source::Read, "a promise made a record");

    let edits: [&dyn Fn(); 4] = [
        &|| write_at(&path, SeekFrom::Start(0), b"a change without growth"),
        &|| write_at(&path, SeekFrom::End(-3), b"over the old end"),
        &|| despite_probes(|| File::options().write(true).open(&path)?.set_len(MIB as u64)),
        &|| {
            let rotated = [b"!", &fs::read(&path).unwrap()[1..], b"longer"].concat();
            let new = sandbox.write("new", rotated);
            despite_probes(|| fs::rename(&new, &path));
        },
    ];
    for edit in edits {
        edit();
        watch.wait_for(&fs::read(&path).unwrap());
    }
}

#[test]
fn a_broken_promise_is_found_at_the_recheck() {
    let sandbox = with_log(MIB);
    let path = sandbox.path("dir/feed.log");
    let watch = Watch::start(&sandbox, |builder, history| {
        builder.append_only(logs(), history).recheck(Duration::from_millis(500))
    });
    watch.next();
    write_at(&path, SeekFrom::Start(0), b"edited");
    write_at(&path, SeekFrom::End(0), b"grown");
    watch.wait_for(&fs::read(&path).unwrap());
}

#[test]
fn a_copy_of_any_recent_length_is_judged_from_a_checkpoint() {
    let sandbox = with_log(20 * MIB);
    let path = sandbox.path("dir/feed.log");
    let watch = Watch::start(&sandbox, |builder, history| builder.append_only(logs(), history));
    watch.next();
    write_at(&path, SeekFrom::End(0), &vec![1; 3 * MIB]);
    let content = fs::read(&path).unwrap();
    watch.wait_for(&content);
    let is_in_sync = |copy: &[u8]| {
        let hasher = Hasher::new();
        let planner =
            SyncPlanner::new(&hasher, sandbox.path("dir")).append_only(logs(), &watch.history);
        let plan = planner
            .compare_sized([(Algorithm::Sha256.digest(copy), copy.len() as u64, "feed.log".into())])
            .unwrap();
        assert!(hasher.stats().bytes_read <= MIB as u64 && plan.hints.is_empty(), "{plan:?}");
        plan.changes.is_empty()
    };
    for len in [20 * MIB, 20 * MIB + 1, 21 * MIB, 22 * MIB + 777, 23 * MIB] {
        assert!(is_in_sync(&content[..len]), "{len}");
        assert!(!is_in_sync(&[b"damaged", &content[7..len]].concat()), "{len}");
    }
    assert!(!is_in_sync(&content[..20 * MIB - 1]), "older than any version");
    assert!(!is_in_sync(&[&content[..], b"more"].concat()));
}

#[test]
fn a_replica_that_copies_a_busy_file_is_in_sync_and_converges() {
    for option in ["--volatile", "--append-only"] {
        let sandbox = with_log(16 * MIB);
        let (path, out) =
            (sandbox.path("dir/feed.log"), File::create(sandbox.path("out")).unwrap());
        let copy = || {
            sandbox.write("replica/feed.log", fs::read(&path).unwrap());
            sandbox.mtac("hash --json .").current_dir(sandbox.path("replica")).ok()
        };
        let diff = |list: &str, window| {
            sandbox.mtac(&format!("diff dir - {option} *.log --window {window}")).fed(list)
        };
        let (mut watch, mut list) = (None, String::new());
        while_writing(
            |_| write_at(&path, SeekFrom::End(0), b"line\n"),
            || {
                watch = Some(Running::spawn(
                    sandbox.mtac(&format!("watch {option} *.log dir")).stdout(out),
                ));
                wait_until("an event", || !sandbox.read("out").is_empty());
                for _ in 0..4 {
                    list = copy();
                    assert_eq!(diff(&list, "5m").ok(), "");
                }
            },
        );
        wait_until("the window passes", || diff(&list, "300ms").out() == "changed feed.log\n");
        assert_eq!(diff(&copy(), "300ms").ok(), "");
    }
}

#[test]
fn diff_says_why_the_history_cannot_help() {
    let sandbox = Sandbox::new();
    sandbox.write("a.log", "12");
    let [plain, sized] = ["hash a.log", "hash --json a.log"].map(|words| sandbox.mtac(words).ok());
    let path = sandbox.write("dir/a.log", "123");
    let diff = |list: &str| sandbox.mtac("diff dir - --volatile *.log").fed(list);
    let history = History::builder().cache_dir(sandbox.cache()).build();
    diff(&sized).exits(1).says("no watcher");
    history.record(&path, &Algorithm::Md5.digest("1"), 1).unwrap();
    diff(&sized).exits(1).says("the history has md5 digests, but the list has sha256");
    history.record(&path, &Algorithm::Sha256.digest("1"), 1).unwrap();
    diff(&plain).exits(1).says("the list has no sizes");
    assert_eq!(diff(&sized).exits(0).err(), "");
    drop(history);
    sandbox.write("../cache/history/versions.mtac", "junk");
    diff(&sized).exits(1).says("the history is unusable");

    let blake3 = format!("{}  a.log", Algorithm::Blake3.digest("123"));
    sandbox.mtac("diff dir -").fed(blake3).exits(1).says("use -a blake3");
    diff("{\"path\": \"a.log\"}").exits(2).says("line 1: not a checksum line");
    diff(&sized.replace(":2", ":\"2\"")).exits(2).says("\"size\" is not a whole number");
    sandbox.mtac("diff dir -").fed(b"{\"path\": \"caf\xe9\"}").exits(2).says("legacy code page");
}
