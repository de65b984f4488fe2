//! The engine alone, for tuning. `benches/peers/` has the comparisons.

use std::hint::black_box;
use std::path::Path;

use criterion::{BatchSize, BenchmarkId, Criterion, Throughput};
use mtac::{Cache, Key, Options, Validity};

const PROBES: usize = 1 << 18;

fn records(numbers: std::ops::Range<u32>) -> impl Iterator<Item = (Key, u32)> {
    numbers.map(|number| (Key::from_name(number.to_be_bytes()), number))
}

fn open(path: &Path) -> Cache<u32> {
    Cache::open(path, Validity::none())
}

fn lookups(criterion: &mut Criterion, path: &Path, len: u32) {
    let mut random = fastrand::Rng::with_seed(1);
    let mut probes = |numbers: std::ops::Range<u32>| -> Vec<Key> {
        (0..PROBES).map(|_| Key::from_name(random.u32(numbers.clone()).to_be_bytes())).collect()
    };
    let (hits, misses, cache) = (probes(0..len), probes(len..u32::MAX), open(path));
    let mut group = criterion.benchmark_group("lookup");
    group.throughput(Throughput::Elements(PROBES as u64));
    for (name, keys) in [("hit", &hits), ("miss", &misses)] {
        group.bench_function(BenchmarkId::new(name, len), |bencher| {
            bencher
                .iter(|| keys.iter().filter_map(|key| cache.get(key)).fold(0, u32::wrapping_add));
        });
    }
    group.bench_function(BenchmarkId::new("batched", len), |bencher| {
        bencher.iter(|| cache.get_many(&hits).flatten().fold(0, u32::wrapping_add));
    });
    group.finish();

    let mut keys = hits.iter().cycle();
    criterion.bench_function(&format!("open and get/{len}"), |bencher| {
        bencher.iter(|| keys.next().and_then(|key| open(black_box(path)).get(key)));
    });
}

fn small_saves(criterion: &mut Criterion, path: &Path, len: u32) {
    let (mut group, mut next) = (criterion.benchmark_group("add 100"), len);
    for (name, incremental) in [("rewrite", false), ("incremental", true)] {
        let mut cache = Options::new().incremental(incremental).open(path, Validity::none());
        group.sample_size(10).bench_function(BenchmarkId::new(name, len), |bencher| {
            bencher.iter(|| {
                next += 100;
                cache.extend(records(next - 100..next));
                cache.flush().expect("a save");
            });
        });
    }
}

fn insert_and_save(criterion: &mut Criterion) {
    let records: Vec<_> = records(0..1_000_000).collect();
    let save = |dir: tempfile::TempDir| {
        let mut cache = open(&dir.path().join("table"));
        cache.extend(records.iter().copied());
        cache.flush().expect("a save");
        dir
    };
    criterion.benchmark_group("insert and save").sample_size(10).bench_function(
        "1000000",
        |bencher| {
            bencher.iter_batched(
                || tempfile::tempdir().expect("a directory"),
                save,
                BatchSize::PerIteration,
            );
        },
    );
}

fn main() {
    let criterion = &mut Criterion::default().configure_from_args();
    insert_and_save(criterion);
    for len in [1_000_000, 10_000_000] {
        let dir = tempfile::tempdir().expect("a directory");
        let path = dir.path().join("table");
        open(&path).extend(records(0..len));
        lookups(criterion, &path, len);
        small_saves(criterion, &path, len);
    }
    criterion.final_summary();
}
