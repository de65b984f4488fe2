//! Writers that are killed, run out of room, or leave files behind.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use mtac::{Cache, Key, Options, RawCache, Validity};

use super::{open, save, sorted_values};
use crate::fuzzed::checks::Wide;
use crate::support::{Run, Running, Sandbox, child_dir, key, names_in, rounds};

const TABLE: &str = "disk/tables/table";
const COUNTER: Key = Key::new([0; 20]);

const KEYS: u32 = 4000;

/// The width at which that many keys make a table whose compactions are spread over saves.
const LARGE: usize = 2400;

/// What save number `save` does: it overwrites, adds, now and then removes, and counts itself.
fn changes<const WIDTH: usize>(save: u32) -> Vec<(Key, Option<Wide<WIDTH>>)> {
    let (mut random, value) = (fastrand::Rng::with_seed(save.into()), Some(Wide(save)));
    let count = if WIDTH == LARGE { 25 } else { 150 };
    let mut changes: Vec<_> = (0..count).map(|_| (key(random.u32(..KEYS)), value)).collect();
    changes.extend(save.is_multiple_of(11).then(|| (key(random.u32(..KEYS)), None)));
    changes.push((COUNTER, value));
    changes
}

fn save_until_stopped<const WIDTH: usize>(dir: &Path) {
    let is_set = |name| env::var(name).unwrap() == "true";
    let options = Options::new().incremental(is_set("INCREMENTAL")).fsync(is_set("FSYNC"));
    let mut cache: Cache<Wide<WIDTH>> = options.open(dir.join(TABLE), Validity::none());
    loop {
        let save = cache.get(&COUNTER).map_or(1, |count| count.0 + 1);
        for (key, value) in changes(save) {
            match value {
                Some(value) => cache.insert(key, value),
                None => cache.remove(&key),
            }
        }
        if cache.flush().is_err() {
            return cache.discard();
        }
        println!("saved {save}");
    }
}

/// Lets `stop` end one writer after another at a random moment, and compares with a model.
fn stop_writers<const WIDTH: usize>(
    sandbox: &Sandbox,
    count: u32,
    always_syncs: bool,
    stop: impl Fn(&mut Running),
) {
    let (path, mut random) = (sandbox.path(TABLE), fastrand::Rng::with_seed(9));
    let open = || Cache::<Wide<WIDTH>>::open(&path, Validity::none());
    let mut model = BTreeMap::from_iter((0..KEYS).map(|number| (key(number), Wide(0))));
    open().extend(model.clone());
    let (mut applied, mut caught_saving, mut caught_compacting) = (0, 0, 0);
    for _ in 0..count {
        let incremental = random.u8(..if WIDTH == LARGE { 8 } else { 2 }) > 0;
        let modes = [("INCREMENTAL", incremental), ("FSYNC", always_syncs || random.bool())];
        let mut writer = sandbox.this_test().envs(modes.map(|(k, v)| (k, v.to_string()))).start();
        let lines = writer.lines();
        let mut acknowledged =
            lines.filter_map(|line| line.strip_prefix("saved ")?.parse::<u32>().ok());
        // Some saves first, so that a slow machine reaches the compactions too.
        acknowledged.nth(random.usize(..if incremental { 8 } else { 1 })).unwrap();
        // One more is timed, since a slow writer would not reach its next save within a fixed span.
        let started = Instant::now();
        let first = acknowledged.next().unwrap();
        let span = started.elapsed().max(Duration::from_millis(15));
        thread::sleep(span.mul_f64(random.f64()));
        stop(&mut writer);
        let last = acknowledged.last().unwrap_or(first);
        caught_saving += u32::from(path.with_extension("mtac-lock").exists());
        caught_compacting += u32::from(path.with_extension("mtac-fold").exists());

        let found: BTreeMap<_, _> = open().iter().collect();
        if cfg!(windows) && !path.exists() {
            // It was killed while the table was moved aside, which may cost all of it.
            assert!(found.is_empty());
            open().extend(model.clone());
            continue;
        }
        let saves = found[&COUNTER].0;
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
    assert!(caught_saving > 0, "no stop fell inside a save");
    assert_eq!(caught_compacting > 0, WIDTH == LARGE, "stops amid an incremental compaction");
    open().insert(key(KEYS), Wide(1));
    assert_eq!(names_in(path.parent().unwrap()), ["table"]);
}

fn kill(writer: &mut Running) {
    writer.0.kill().unwrap();
    writer.wait();
}

#[test]
fn a_killed_writer_leaves_the_old_state_or_the_new() {
    match child_dir() {
        Some(dir) => save_until_stopped::<4>(&dir),
        None => stop_writers::<4>(&Sandbox::new(), rounds(100, 1000), false, kill),
    }
}

#[test]
fn so_does_one_that_is_killed_amid_an_incremental_compaction() {
    match child_dir() {
        Some(dir) => save_until_stopped::<LARGE>(&dir),
        None => stop_writers::<LARGE>(&Sandbox::new(), rounds(50, 1000), false, kill),
    }
}

#[cfg(target_os = "linux")]
#[test]
fn so_does_a_power_cut() {
    if let Some(dir) = child_dir() {
        return save_until_stopped::<LARGE>(&dir);
    }
    for kind in ["ext4", "xfs"] {
        let sandbox = Sandbox::new();
        let Some(disk) = crate::support::Disk::new(&sandbox, "disk", kind) else { return };
        stop_writers::<LARGE>(&sandbox, rounds(20, 200), true, |writer| {
            disk.cut_power(|| kill(writer));
        });
    }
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
    if !crate::support::has_programs(&["strace"]) {
        return;
    }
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
