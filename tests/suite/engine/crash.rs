//! Writers that are killed, run out of room, or leave files behind.

use std::collections::BTreeMap;
use std::time::Duration;
use std::{env, fs, thread};

use mtac::{Cache, Key, Options, RawCache, Validity};

use super::{open, save, sorted_values};
use crate::support::{Run, Sandbox, child_dir, key, names_in, rounds};

const COUNTER: Key = Key::new([0; 20]);

/// What save number `save` does: it overwrites, adds, now and then removes, and counts itself.
fn changes(save: u32) -> Vec<(Key, Option<u32>)> {
    let mut random = fastrand::Rng::with_seed(save.into());
    let mut changes: Vec<_> = (0..150).map(|_| (key(random.u32(..4000)), Some(save))).collect();
    changes.extend(save.is_multiple_of(11).then(|| (key(random.u32(..4000)), None)));
    changes.push((COUNTER, Some(save)));
    changes
}

fn save_until_killed(mut cache: Cache<u32>) -> ! {
    loop {
        let save = cache.get(&COUNTER).unwrap_or(0) + 1;
        for (key, value) in changes(save) {
            match value {
                Some(value) => cache.insert(key, value),
                None => cache.remove(&key),
            }
        }
        cache.flush().unwrap();
        println!("saved {save}");
    }
}

#[test]
fn a_killed_writer_leaves_the_old_state_or_the_new() {
    if let Some(dir) = child_dir() {
        let is_set = |name| env::var(name).unwrap() == "true";
        let options = Options::new().incremental(is_set("INCREMENTAL")).fsync(is_set("FSYNC"));
        save_until_killed(options.open(dir.join("table"), Validity::none()));
    }
    let sandbox = Sandbox::new();
    let (path, mut random) = (sandbox.path("table"), fastrand::Rng::with_seed(9));
    let (mut model, mut applied, mut caught_saving) = (BTreeMap::new(), 0, 0);
    for _ in 0..rounds(100, 1000) {
        let modes = ["INCREMENTAL", "FSYNC"].map(|name| (name, random.bool().to_string()));
        let mut writer = sandbox.this_test().envs(modes).start();
        let lines = writer.lines();
        let mut acknowledged =
            lines.filter_map(|line| line.strip_prefix("saved ")?.parse::<u32>().ok());
        let first = acknowledged.next().unwrap();
        thread::sleep(Duration::from_micros(random.u64(..15_000)));
        writer.0.kill().unwrap();
        writer.wait();
        let last = acknowledged.last().unwrap_or(first);
        caught_saving += u32::from(sandbox.path("table.mtac-lock").exists());

        let found: BTreeMap<_, _> = open(&path).iter().collect();
        let saves = found[&COUNTER];
        assert!(saves == last || saves == last + 1, "{last} acknowledged, {saves} found");
        for (key, value) in (applied + 1..=saves).flat_map(changes) {
            match value {
                Some(value) => model.insert(key, value),
                None => model.remove(&key),
            };
        }
        applied = saves;
        assert!(found == model, "a mixed state after save {saves}");
        RawCache::verify(&path, false, |problem| panic!("{problem}")).unwrap();
    }
    assert!(caught_saving > 0, "no kill fell inside a save");
    save(open(&path), [4001]);
    assert_eq!(names_in(&sandbox.dir()), ["table"]);
}

#[test]
fn only_the_temporary_files_of_dead_writers_are_cleared() {
    let sandbox = Sandbox::new();
    let [_dead, live, _other] =
        [".mtac-tmp-deadwriter", ".mtac-tmp-livewriter", ".mtac-tmp-notes.txt"]
            .map(|name| sandbox.write(name, "x"));
    let live = fs::File::open(live).unwrap();
    live.lock().unwrap();
    save(open(&sandbox.path("table")), [1]);
    assert_eq!(names_in(&sandbox.dir()), [".mtac-tmp-livewriter", ".mtac-tmp-notes.txt", "table"]);
}

#[cfg(unix)]
#[test]
fn a_file_size_limit_is_reported_and_the_old_table_survives() {
    let sandbox = Sandbox::new();
    save(open(&sandbox.path("table")), 0..1000);
    let load =
        sandbox.shell("ulimit -f 8; exec $MTAC load table").fed(format!("{} 00000000", key(1000)));
    load.exits(2).says("table: cannot save: File too large");
    assert_eq!(names_in(&sandbox.dir()), ["table"]);
    assert_eq!(sorted_values(&sandbox.path("table")), Vec::from_iter(0..1000));
}

#[cfg(unix)]
#[test]
fn the_data_is_synced_before_the_rename_and_the_directory_after() {
    let sandbox = Sandbox::new();
    let steps = |words, number| {
        let log =
            sandbox.trace("write,fsync,/^rename,/^unlink", words, &format!("{} 00", key(number)));
        let step = |line: &str| match (
            line.split_whitespace().nth(1)?.split('(').next()?,
            line.contains(".mtac-tmp-"),
        ) {
            ("write", true) => Some("write"),
            ("fsync", true) => Some("sync"),
            ("fsync", false) => Some("sync-dir"),
            (call, true) if call.starts_with("rename") => Some("rename"),
            _ => line.contains(".mtac-delta").then_some("remove-delta"),
        };
        log.lines().filter_map(step).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(steps("load table", 1), "write sync rename sync-dir");
    assert_eq!(steps("load table --incremental", 2), "write sync rename sync-dir");
    assert_eq!(steps("load table", 3), "write sync rename sync-dir remove-delta sync-dir");
}
