//! Processes that end in every way, and that work side by side.

use std::path::Path;
use std::time::Duration;
use std::{env, process, thread};

use mtac::store::Store;

use super::{map_of, open, value};
use crate::support::{Run, Running, Sandbox, child_dir, is_wine, key, rounds, skip, wait_until};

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

/// Each key has what the last change up to `kept` left, or one up to `begun` did. A miss is right
/// only after a removal, or for a key of a change after `kept`.
fn assert_kept(sandbox: &Sandbox, writer: u32, kept: u32, begun: u32) {
    let map = open(&sandbox.path("disk/store"));
    for last in kept + 1 - KEYS..=kept {
        let found = map.get(&key(writer * KEYS + last % KEYS)).map(|value| value.to_vec());
        let mut allowed = (last..=begun).step_by(KEYS as usize).map(value_of);
        let is_cut = found.is_none() && last + KEYS <= begun;
        assert!(is_cut || allowed.any(|value| value == found), "writer {writer}, change {last}");
    }
}

#[test]
fn writers_that_are_killed_side_by_side_lose_nothing() {
    if let Some(dir) = child_dir() {
        return write_until_stopped(&dir);
    }
    if is_wine() {
        return skip("writers side by side");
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
    Store::verify(sandbox.path("disk/store"), |problem| {
        assert!(matches!(problem.kind, mtac::ProblemKind::BadChecksum(_)), "{problem}");
    })
    .unwrap();
}

#[cfg(target_os = "linux")]
#[test]
fn a_power_cut_undoes_nothing_from_before_the_last_flush() {
    if let Some(dir) = child_dir() {
        return write_until_stopped(&dir);
    }
    for kind in ["ext4", "xfs"] {
        let (sandbox, mut random, mut next) = (Sandbox::new(), fastrand::Rng::with_seed(2), 1);
        let Some(disk) = crate::support::Disk::new(&sandbox, "disk", kind) else { return };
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
fn zeros_that_a_power_cut_leaves_at_the_end_cost_nothing() {
    for len in [1, 43, 44, 5000] {
        let sandbox = Sandbox::new();
        let store = Store::open(sandbox.dir());
        map_of(&store).insert(key(1), b"flushed");
        store.flush().unwrap();
        drop(store);
        sandbox.write(
            "00000000.mtac-data",
            [sandbox.read("00000000.mtac-data"), vec![0; len]].concat(),
        );
        open(&sandbox.dir()).insert(key(2), b"later");
        assert_eq!(open(&sandbox.dir()).iter().count(), 2, "{len}");
        Store::verify(sandbox.dir(), |problem| panic!("{problem}")).unwrap();
    }
}

#[test]
fn a_handle_follows_others_unasked_even_into_a_new_directory() {
    let sandbox = Sandbox::new();
    let (dir, reader) = (sandbox.path("store"), open(&sandbox.path("store")));
    let sees = |expected: Option<&[u8]>| {
        // The promise, as a wait and not as a measurement: a slow machine only waits longer.
        thread::sleep(Duration::from_millis(100));
        assert_eq!(reader.get(&key(1)).as_deref(), expected);
    };
    sees(None);
    open(&dir).insert(key(1), b"first");
    sees(Some(b"first"));
    open(&dir).insert(key(1), b"moved");
    Store::open(&dir).compact().unwrap();
    sees(Some(b"moved"));
    open(&dir).clear();
    sees(None);
    if cfg!(unix) {
        std::fs::remove_dir_all(&dir).unwrap();
        open(&dir).insert(key(1), b"anew");
        sees(Some(b"anew"));
    }
}

#[test]
fn threads_that_share_a_store_and_threads_that_do_not_lose_nothing() {
    let sandbox = Sandbox::new();
    let shared = open(&sandbox.dir());
    if is_wine() {
        skip("the threads that do not");
    }
    thread::scope(|scope| {
        for writer in 0..8 {
            let map =
                if writer % 2 == 0 || is_wine() { shared.clone() } else { open(&sandbox.dir()) };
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
fn a_stopped_writer_holds_nobody_up() {
    use rustix::process::Signal;
    if let Some(dir) = child_dir() {
        return write_until_stopped(&dir);
    }
    let sandbox = Sandbox::new();
    let (mut child, lines) = start(&sandbox, 0, 1, u32::MAX);
    let last = thread::spawn(move || lines.last().unwrap().1);
    let (dir, lock) = (sandbox.path("disk/store"), sandbox.path("disk/store/store.mtac-lock"));
    wait_until("the writer is caught amid its upkeep", || {
        child.signal(Signal::STOP);
        thread::sleep(Duration::from_millis(2));
        let is_caught = lock.exists();
        if !is_caught {
            child.signal(Signal::CONT);
        }
        is_caught
    });
    let map = open(&dir);
    (0..2000).for_each(|count| map.insert(key(KEYS), &value(count, 20_000)));
    assert!(super::size_of(&dir) < 20 << 20, "no space came back");
    child.signal(Signal::CONT);
    thread::sleep(Duration::from_millis(50));
    child.0.kill().unwrap();
    child.wait();
    let last = last.join().unwrap();
    assert_kept(&sandbox, 0, last, last + 1);
    assert_eq!(*open(&dir).get(&key(KEYS)).unwrap(), value(1999, 20_000));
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

#[test]
fn a_copy_that_a_power_cut_has_zeroed_leaves_the_first_one() {
    let sandbox = Sandbox::new();
    open(&sandbox.dir()).insert(key(1), &[7; 2000]);
    let first = sandbox.read("00000000.mtac-data");
    Store::open(sandbox.dir()).compact().unwrap();
    let mut second = sandbox.read("00000001.mtac-data");
    second[512..].fill(0);
    // A seal is the same wherever it stands, and the next compaction writes one.
    let held = std::fs::File::open(sandbox.path("00000001.mtac-data")).unwrap();
    Store::open(sandbox.dir()).compact().unwrap();
    sandbox.write("cut/00000000.mtac-data", [&first[..], &all_of(held)[second.len()..]].concat());
    sandbox.write("cut/00000001.mtac-data", second);
    assert_eq!(open(&sandbox.path("cut")).get(&key(1)).as_deref(), Some(&[7; 2000][..]));
}

#[test]
fn a_new_file_that_lost_its_start_costs_nothing() {
    let sandbox = Sandbox::new();
    open(&sandbox.path("good")).insert(key(1), b"flushed");
    let held = std::fs::File::open(sandbox.path("good/00000000.mtac-data")).unwrap();
    Store::open(sandbox.path("good")).compact().unwrap();
    let (sealed, next) = (all_of(held), sandbox.read("good/00000001.mtac-data"));
    let left_by_a_power_cut = [1, 43, 44, 5000].map(|len| vec![0; len]);
    let left_by_a_full_disk = [5, 43].map(|len| next[..len].to_vec());
    for (case, start) in left_by_a_power_cut.iter().chain(&left_by_a_full_disk).enumerate() {
        let dir = sandbox.path(case.to_string());
        sandbox.write(format!("{case}/00000000.mtac-data"), &sealed);
        sandbox.write(format!("{case}/00000001.mtac-data"), start);
        let early = open(&dir);
        assert_eq!(early.get(&key(1)).as_deref(), Some(&b"flushed"[..]), "{case}");
        open(&dir).insert(key(2), b"later");
        early.insert(key(3), b"last");
        assert_eq!(open(&dir).iter().count(), 3, "{case}");
        Store::verify(&dir, |problem| panic!("{case}: {problem}")).unwrap();
        Store::open(&dir).compact().unwrap();
        assert_eq!(open(&dir).iter().count(), 3, "{case}");
    }
}

fn all_of(mut file: std::fs::File) -> Vec<u8> {
    let mut bytes = Vec::new();
    std::io::Read::read_to_end(&mut file, &mut bytes).unwrap();
    bytes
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
