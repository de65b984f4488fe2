//! Processes that end in every way, and that work side by side.

use std::path::Path;
use std::time::Duration;
use std::{env, process, thread};

use mtac::store::Store;

use super::{FIRST_SEGMENT, found, map_of, open, position_of, value};
use crate::support::{Run, Running, Sandbox, child_dir, key, rounds};

#[test]
fn a_change_outlives_its_process_however_that_ends() {
    if let Some(dir) = child_dir() {
        let (map, way) = (open(&dir), env::var("WAY").unwrap().parse().unwrap());
        map.insert(key(way), &value(way, 100));
        map.remove(&key(way + 100));
        match way {
            0 => process::exit(0),
            1 => process::abort(),
            2 => panic!("on purpose"),
            #[cfg(unix)]
            3 => panic!(
                "{}",
                std::os::unix::process::CommandExt::exec(&mut process::Command::new("true"))
            ),
            _ => return std::mem::forget(map),
        }
    }
    let sandbox = Sandbox::new();
    for way in 0..5 {
        open(&sandbox.dir()).insert(key(way + 100), b"to be removed");
        sandbox.this_test().env("WAY", way.to_string()).run();
        let map = open(&sandbox.dir());
        assert_eq!(
            (map.get(&key(way)).as_deref(), map.get(&key(way + 100))),
            (Some(&value(way, 100)[..]), None)
        );
    }
}

/// Each writer has its own keys, and writes them in turn.
const KEYS: u32 = 50;
const WRITERS: u32 = 4;

/// What change number `count` of a writer puts. Some are long enough to be cut by a signal.
fn value_of(count: u32) -> Option<Vec<u8>> {
    let len = if count.is_multiple_of(9) { 150_000 } else { 4 + count as usize % 300 };
    (!count.is_multiple_of(13)).then(|| value(count, len))
}

fn write_until_stopped(dir: &Path) {
    let number = |name| env::var(name).unwrap().parse::<u32>().unwrap();
    let store = Store::open(dir.join("disk/store"));
    let (map, writer) = (map_of(&store), number("WRITER"));
    for count in number("FIRST").. {
        match value_of(count) {
            Some(value) => map.insert(key(writer * KEYS + count % KEYS), &value),
            None => map.remove(&key(writer * KEYS + count % KEYS)),
        }
        if count.is_multiple_of(number("FLUSH_EVERY")) && store.flush().is_ok() {
            println!("flushed {count}");
        }
        println!("done {count}");
    }
}

fn start(
    sandbox: &Sandbox,
    writer: u32,
    first: u32,
    flush_every: u32,
) -> (Running, impl Iterator<Item = (bool, u32)> + use<>) {
    let numbers = [("WRITER", writer), ("FIRST", first), ("FLUSH_EVERY", flush_every)];
    let mut child = sandbox.this_test().envs(numbers.map(|(k, v)| (k, v.to_string()))).start();
    let parse = |line: String| Some((line.starts_with('f'), line.split_once(' ')?.1.parse().ok()?));
    let lines = child.lines().filter_map(parse);
    (child, lines)
}

/// Each key has what the last change up to `kept` left, or one up to `begun` did.
fn assert_kept(sandbox: &Sandbox, writer: u32, kept: u32, begun: u32) {
    let map = open(&sandbox.path("disk/store"));
    for last in kept + 1 - KEYS..=kept {
        let found = map.get(&key(writer * KEYS + last % KEYS)).map(|value| value.to_vec());
        let mut allowed = (last..=begun).step_by(KEYS as usize).map(value_of);

        assert!(allowed.any(|value| value == found), "writer {writer}, change {last}");
    }
}

#[test]
fn writers_that_are_killed_side_by_side_lose_nothing() {
    if let Some(dir) = child_dir() {
        return write_until_stopped(&dir);
    }

    let (sandbox, mut random) = (Sandbox::new(), fastrand::Rng::with_seed(1));
    let mut writers =
        Vec::from_iter((0..WRITERS).map(|writer| start(&sandbox, writer, 1, u32::MAX)));
    for _ in 0..rounds(40, 1000) {
        let writer = random.u32(..WRITERS);
        let (child, lines) = &mut writers[writer as usize];
        let (_, first) = lines.nth(KEYS as usize).unwrap();
        thread::sleep(Duration::from_micros(random.u64(..3000)));
        child.0.kill().unwrap();
        child.wait();
        let last = lines.last().map_or(first, |(_, count)| count);
        assert_kept(&sandbox, writer, last, last + 1);
        writers[writer as usize] = start(&sandbox, writer, last + 1, u32::MAX);
    }
    drop(writers);
    Store::verify(sandbox.path("disk/store"), |problem| panic!("{problem}")).unwrap();
}

#[cfg(target_os = "linux")]
#[test]
fn a_power_cut_undoes_nothing_from_before_the_last_flush() {
    if let Some(dir) = child_dir() {
        return write_until_stopped(&dir);
    }
    for kind in ["ext4", "xfs"] {
        let (sandbox, mut random, mut next) = (Sandbox::new(), fastrand::Rng::with_seed(2), 1);
        let Some(disk) = crate::support::Disk::new(&sandbox, "disk", kind) else { continue };
        for _ in 0..rounds(12, 200) {
            let (mut child, mut lines) = start(&sandbox, 0, next, random.u32(20..200));
            let first = lines.find(|(is_flush, count)| *is_flush && *count >= next + KEYS).unwrap();
            thread::sleep(Duration::from_micros(random.u64(..20_000)));
            child.signal(rustix::process::Signal::STOP);
            if random.bool() {
                // Commits the journal, and so perhaps a length whose bytes are not on the disk.
                std::fs::File::create(sandbox.path("disk/other")).unwrap().sync_all().unwrap();
            }
            disk.cut_power(|| _ = (child.0.kill(), child.wait()));
            let said = Vec::from_iter([first].into_iter().chain(lines));
            let (flushed, last) =
                (said.iter().rfind(|line| line.0).unwrap().1, said[said.len() - 1].1);
            assert_kept(&sandbox, 0, flushed, last + 1);
            next = last + 2;
        }
    }
}

#[test]
fn threads_that_share_a_store_and_threads_that_do_not_lose_nothing() {
    let sandbox = Sandbox::new();
    let shared = open(&sandbox.dir());

    thread::scope(|scope| {
        for writer in 0..8 {
            let map = if writer % 2 == 0 { shared.clone() } else { open(&sandbox.dir()) };
            scope.spawn(move || {
                for count in 0..1500 {
                    map.insert(key(writer * 100 + count % 100), &value(count, 2000));
                    assert_eq!(
                        *map.get(&key(writer * 100 + count % 100)).unwrap(),
                        value(count, 2000)
                    );
                }
            });
        }
    });
    let map = open(&sandbox.dir());
    assert!((0..800).all(|n| map.get(&key(n)).as_deref() == Some(&value(1400 + n % 100, 2000))));
}

#[cfg(unix)]
#[test]
fn a_forked_child_and_its_parent_both_write() {
    let Some(dir) = child_dir() else { return drop(Sandbox::new().this_test().ok()) };
    let map = open(&dir);
    map.insert(key(0), &value(0, 8));
    // SAFETY: the only other thread of this process is waiting for this one and holds no lock.
    let is_child = unsafe { libc::fork() } == 0;
    (1..3000)
        .for_each(|number| map.insert(key(number * 2 - u32::from(is_child)), &value(number, 8)));
    if is_child {
        // SAFETY: the call takes no pointer and does not return.
        unsafe { libc::_exit(0) }
    }
    rustix::process::wait(rustix::process::WaitOptions::empty()).unwrap();
    assert_eq!(open(&dir).iter().count(), 5999);
}

#[cfg(target_os = "linux")]
#[test]
fn a_flush_covers_what_other_handles_wrote() {
    let sandbox = Sandbox::new();
    let Some(disk) = crate::support::Disk::new(&sandbox, "disk", "ext4") else { return };
    let dir = sandbox.path("disk/store");
    open(&dir).insert(key(1), b"kept");
    Store::open(&dir).flush().unwrap();
    disk.cut_power(|| ());
    assert_eq!(open(&dir).get(&key(1)).as_deref(), Some(&b"kept"[..]));
}

#[cfg(target_os = "linux")]
#[test]
fn a_power_cut_under_eight_busy_writers_costs_nothing_that_was_flushed() {
    if let Some(dir) = child_dir() {
        return write_until_stopped(&dir);
    }
    let (sandbox, mut random) = (Sandbox::new(), fastrand::Rng::with_seed(3));
    let Some(disk) = crate::support::Disk::new(&sandbox, "disk", "ext4") else { return };
    let (dir, flushed) = (sandbox.path("disk/store"), 1000..1200);
    for round in 0..rounds(4, 100) {
        let store = Store::open(&dir);
        flushed.clone().for_each(|number| map_of(&store).insert(key(number), &value(round, 500)));
        store.flush().unwrap();
        drop(store);
        let mut writers = Vec::from_iter((0..8).map(|writer| start(&sandbox, writer, 1, u32::MAX)));
        writers.iter_mut().for_each(|(_, lines)| _ = lines.nth(random.usize(..40)).unwrap());
        writers.iter().for_each(|(child, _)| child.signal(rustix::process::Signal::STOP));
        std::fs::File::create(sandbox.path("disk/other")).unwrap().sync_all().unwrap();
        disk.cut_power(|| drop(writers));
        let map = open(&dir);
        assert!(
            flushed.clone().all(|number| found(&map, number) == Some(value(round, 500))),
            "{round}"
        );
    }
}

#[test]
fn any_sectors_that_a_power_cut_loses_leave_the_log_as_it_once_was() {
    let (sandbox, mut random) = (Sandbox::new(), fastrand::Rng::with_seed(4));
    let store = Store::open(sandbox.path("whole"));
    let (map, version) =
        (map_of(&store), |count: u32| vec![count as u8 + 1; 200 + 150 * count as usize]);
    (0..3).for_each(|count| map.insert(key(count), &version(count)));
    store.flush().unwrap();
    let (names, flushed) = (
        crate::support::names_in(&sandbox.path("whole")),
        sandbox.read(format!("whole/{FIRST_SEGMENT}")),
    );
    (3..12).for_each(|count| map.insert(key(count % 3), &version(count)));
    let last = sandbox.read(format!("whole/{FIRST_SEGMENT}"));
    let after = |count: u32| {
        Vec::from_iter(
            (0..3).map(|number| Some(version((0..=count).rfind(|n| n % 3 == number).unwrap()))),
        )
    };
    let mut states = std::collections::BTreeSet::new();
    for case in 0..rounds(if cfg!(unix) { 60 } else { 10 }, 3000) {
        let mut bytes = last.clone();
        for (sector, bytes) in bytes.chunks_mut(512).enumerate().filter(|_| random.u8(..12) == 0) {
            (sector * 512..)
                .zip(bytes)
                .for_each(|(offset, byte)| *byte = flushed.get(offset).copied().unwrap_or(0));
        }
        bytes.truncate(random.usize(flushed.len()..2 * last.len()));
        names.iter().for_each(|name| {
            _ = sandbox.write(format!("{case}/{name}"), sandbox.read(format!("whole/{name}")))
        });
        sandbox.write(format!("{case}/{FIRST_SEGMENT}"), bytes);
        let dir = sandbox.path(case.to_string());
        let state = || Vec::from_iter((0..3).map(|number| found(&open(&dir), number)));
        let count = (2..12).find(|count| after(*count) == state()).expect("a state that never was");
        states.insert(count);
        // It has the length of the first lost record, so that the next one could come to follow it.
        open(&dir).insert(key(9), &version(count + 1));
        assert!(state() == after(count) && found(&open(&dir), 9).is_some(), "{case}");
        Store::verify(&dir, |problem| panic!("{case}: {problem}")).unwrap();
    }
    assert!(states.len() > 2, "{states:?}");
}

#[test]
fn a_flipped_bit_in_a_value_of_zeros_does_not_pass_for_a_power_cut() {
    let sandbox = Sandbox::new();
    let map = open(&sandbox.dir());
    map.insert(key(1), b"old");
    map.insert(key(1), &[b"new", &[0; 3000][..]].concat());
    map.insert(key(2), b"later");
    drop(map);
    let mut bytes = sandbox.read(FIRST_SEGMENT);
    let at = position_of(b"new", &bytes);
    bytes[at + 100] ^= 8;
    sandbox.write(FIRST_SEGMENT, bytes);
    assert_eq!(
        [1, 2].map(|number| found(&open(&sandbox.dir()), number)),
        [None, Some(b"later".into())]
    );
}

#[cfg(unix)]
#[test]
fn a_stopped_writer_is_waited_for_only_once() {
    use rustix::process::Signal;
    if let Some(dir) = child_dir() {
        return write_until_stopped(&dir);
    }
    let sandbox = Sandbox::new();
    let (mut child, mut lines) = start(&sandbox, 0, 1, u32::MAX);
    lines.nth(KEYS as usize).unwrap();
    let last = thread::spawn(move || lines.last().unwrap().1);
    let dir = sandbox.path("disk/store");
    let is_locked = || {
        let Ok(mut head) = std::fs::File::open(super::segments_in(&dir).pop().unwrap()) else {
            return false;
        };
        let mut holder = [0; 4];
        std::io::Read::read_exact(&mut head, &mut holder).unwrap();
        holder != [0; 4] || head.try_lock_shared().is_err()
    };
    crate::support::wait_until("the writer is caught in its turn", || {
        child.signal(Signal::STOP);
        let pid = rustix::process::Pid::from_child(&child.0);
        rustix::process::waitpid(Some(pid), rustix::process::WaitOptions::UNTRACED).unwrap();
        let is_caught = is_locked();
        if !is_caught {
            child.signal(Signal::CONT);
        }
        is_caught
    });
    let map = open(&dir);
    map.insert(key(KEYS), b"first");
    assert!(!is_locked(), "later calls would wait again");
    (0..2000).for_each(|count| map.insert(key(KEYS), &value(count, 20_000)));
    assert!(super::size_of(&dir) < 20 << 20, "no space came back");
    child.signal(Signal::CONT);
    let before = found(&map, 1);
    crate::support::wait_until("the writer goes on", || found(&map, 1) != before);
    child.0.kill().unwrap();
    child.wait();
    let last = last.join().unwrap();
    assert_kept(&sandbox, 0, last, last + 1);
    assert_eq!(*open(&dir).get(&key(KEYS)).unwrap(), value(1999, 20_000));
}
