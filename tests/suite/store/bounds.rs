//! The size of the directory, and which values stay.

use std::collections::BTreeMap;

use mtac::store::Store;

use super::{map_of, open, size_of, value};
use crate::support::{Sandbox, is_wine, key, rounds, skip};

/// The share of `trace` that a true LRU of `room` values hits.
fn lru_hits(trace: &[u32], room: usize) -> usize {
    let (mut by_time, mut times, mut hits) = (BTreeMap::new(), BTreeMap::new(), 0);
    for (now, number) in trace.iter().enumerate() {
        hits += usize::from(
            times.insert(*number, now).and_then(|then| by_time.remove(&then)).is_some(),
        );
        by_time.insert(now, *number);
        if by_time.len() > room {
            times.remove(&by_time.pop_first().unwrap().1);
        }
    }
    hits
}

fn zipf(keys: usize, len: u32) -> Vec<u32> {
    let weights = (1..=keys).scan(0.0, |sum, rank| {
        *sum += (rank as f64).powf(-0.9);
        Some(*sum)
    });
    let (sums, mut random) = (Vec::from_iter(weights), fastrand::Rng::with_seed(1));
    let mut draw = || {
        let point = random.f64() * sums[keys - 1];
        sums.partition_point(|sum| *sum < point) as u32
    };
    (0..len).map(|_| draw()).collect()
}

#[test]
fn a_bound_holds_and_hits_nearly_as_a_true_lru_in_long_runs_and_short() {
    const MAX_SIZE: u64 = 1 << 20;
    for (value_len, run_len) in [(2000, usize::MAX), (2000, 25), (100, 500)] {
        if value_len == 100 && is_wine() {
            return skip("the trace of short values");
        }
        let (sandbox, room) = (Sandbox::new(), MAX_SIZE as usize / value_len);
        let (trace, mut hits) = (zipf(10 * room, room as u32 * rounds(8, 100)), 0);
        for run in trace.chunks(run_len) {
            let map = map_of(&Store::builder().max_size(MAX_SIZE).open(sandbox.dir()));
            for (step, &number) in run.iter().enumerate() {
                hits += 1;
                let found = map.get_or_insert_with(key(number), || {
                    hits -= 1;
                    value(number, value_len)
                });
                assert_eq!(*found, value(number, value_len));
                assert!(step % 20 > 0 || size_of(&sandbox.dir()) <= MAX_SIZE * 5 / 4);
            }
        }
        let ideal = lru_hits(&trace, room);
        println!("{value_len} bytes, runs of {run_len}: {hits} hits, and {ideal} for LRU");
        assert!(hits * 10 >= ideal * 9);
        let stats = Store::open(sandbox.dir()).stats();
        assert_eq!(stats.maps[0].values + stats.evicted_values, (trace.len() - hits) as u64);
        assert_eq!(stats.evicted_bytes, stats.evicted_values * value_len as u64);
    }
}

#[test]
fn values_of_any_size_keep_to_the_bound_and_one_past_it_takes_the_older_one() {
    const MAX_SIZE: usize = 300_000;
    let (sandbox, mut random) = (Sandbox::new(), fastrand::Rng::with_seed(2));
    let store = Store::builder().max_size(MAX_SIZE as u64).open(sandbox.dir());
    let map = map_of(&store);
    for number in 0..300 {
        let value = value(number, MAX_SIZE >> random.u8(..14));
        map.insert(key(number), &value);
        assert_eq!(*map.get(&key(number)).unwrap(), value);
        assert!(size_of(&sandbox.dir()) <= MAX_SIZE as u64 * 5 / 4);
    }
    map.insert(key(299), &value(0, MAX_SIZE + 1));
    assert_eq!([map.get(&key(299)), open(&sandbox.dir()).get(&key(299))], [None, None]);
    assert!(store.flush().unwrap_err().to_string().ends_with("is past the limit of 300000"));
}

#[test]
fn what_fits_the_bound_stays_however_often_the_rest_is_rewritten() {
    let sandbox = Sandbox::new();
    let map = map_of(&Store::builder().max_size(2 << 20).open(sandbox.dir()));
    (0..400).for_each(|number| map.insert(key(number), &value(number, 2000)));
    (0..5000).for_each(|count| map.insert(key(400 + count % 20), &value(count, 2000)));
    assert_eq!(map.iter().count(), 420);
}

#[test]
fn without_a_bound_nothing_is_evicted_and_dead_space_comes_back() {
    let sandbox = Sandbox::new();
    let size = || size_of(&sandbox.dir()) >> 20;
    (0..400).for_each(|number| open(&sandbox.dir()).insert(key(number), &value(number, 10_000)));
    for run in 0..100 {
        let map = open(&sandbox.dir());
        (0..50).for_each(|number| map.insert(key(400 + number), &value(run, 10_000)));
        assert!(size() < 20, "{} MiB", size());
    }
    let (store, map) = (Store::open(sandbox.dir()), open(&sandbox.dir()));
    assert!(
        (0..400).all(|number| map.get(&key(number)).as_deref() == Some(&value(number, 10_000)))
    );
    store.compact().unwrap();
    assert_eq!((size(), store.stats().evicted_values), (4, 0));
    (0..450).for_each(|number| map.remove(&key(number)));
    drop(map);
    assert!(size() < 2, "{} MiB", size());
}

#[test]
fn values_that_are_only_read_stay_amid_large_ones_that_are_not() {
    let (sandbox, mut random) = (Sandbox::new(), fastrand::Rng::with_seed(4));
    let map = map_of(&Store::builder().max_size(1 << 20).open(sandbox.dir()));
    (0..50)
        .for_each(|number| map.insert(key(number), &value(number, 1000 + 400 * number as usize)));
    for cold in 50..250 {
        assert!((0..50).all(|number| map.get(&key(number)).is_some()), "before {cold}");
        map.insert(key(cold), &value(cold, random.usize(..100_000)));
    }
}

#[test]
fn a_compaction_that_knows_no_bound_does_not_make_eviction_coarser() {
    let sandbox = Sandbox::new();
    let map = map_of(&Store::builder().max_size(256 << 10).open(sandbox.dir()));
    let insert = |number| map.insert(key(number), &[0; 1000]);
    (0..400).for_each(insert);
    (0..3).for_each(|_| Store::open(sandbox.dir()).compact().unwrap());
    let before = map_of(&Store::open(sandbox.dir())).iter().count();
    for number in 400..500 {
        insert(number);
        assert!(map.iter().count() > before * 4 / 5, "{number}: of {before}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_crowd_in_a_full_store_writes_at_most_three_times_what_it_inserts() {
    use crate::support::{Run, child_dir};
    const LEN: usize = 1 << 20;
    const MAX_SIZE: u64 = 16 << 20;
    let open = |dir: &std::path::Path| map_of(&Store::builder().max_size(MAX_SIZE).open(dir));
    if let Some(dir) = child_dir() {
        let number = |name| std::env::var(name).unwrap().parse::<u32>().unwrap();
        let (map, mut random, mut inserted) =
            (open(&dir), fastrand::Rng::with_seed(number("SEED").into()), 0);
        while inserted < 6 * LEN {
            let number = random.u32(..number("KEYS"));
            let found = map.get_or_insert_with(key(number), || {
                inserted += LEN;
                value(number, LEN)
            });
            assert!(found[..4] == number.to_be_bytes() && found.len() == LEN);
        }
        let counters = std::fs::read_to_string("/proc/self/io").unwrap();
        let written = counters.lines().find_map(|line| line.strip_prefix("wchar: ")).unwrap();
        return println!("wrote {written} for {inserted}");
    }
    // With few more keys than fit, nearly every value has been read when its turn comes.
    for keys in [22, 64] {
        let sandbox = Sandbox::new();
        (0..20).for_each(|number| open(&sandbox.dir()).insert(key(number), &value(number, LEN)));
        let start = |seed: u32| {
            sandbox
                .this_test()
                .envs([("SEED", seed.to_string()), ("KEYS", keys.to_string())])
                .start()
        };
        let (mut written, mut inserted) = (0, 0);
        for child in Vec::from_iter((0..16).map(start)) {
            let said = child.finish().ok();
            let (wrote, new) = said
                .lines()
                .find_map(|line| line.strip_prefix("wrote ")?.split_once(" for "))
                .unwrap();
            (written, inserted) =
                (written + wrote.parse::<u64>().unwrap(), inserted + new.parse::<u64>().unwrap());
        }
        println!("{keys} keys: {written} bytes written for {inserted}");
        assert!(inserted <= written && written <= 3 * inserted);
        assert!(size_of(&sandbox.dir()) <= MAX_SIZE * 5 / 4);
    }
}

#[test]
fn a_bound_far_below_the_size_of_a_store_takes_hold() {
    let sandbox = Sandbox::new();
    let open = |max_size| map_of(&Store::builder().max_size(max_size).open(sandbox.dir()));
    let map = open(100 << 20);
    (0..10_000).for_each(|number| map.insert(key(number), b""));
    map.get(&key(0)).unwrap();
    drop(map);
    let map = open(20_000);
    map.insert(key(1), b"fits");
    assert!(map.get(&key(1)).is_some() && size_of(&sandbox.dir()) <= 25_000);
}
