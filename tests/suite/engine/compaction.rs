//! Tables so large that their compactions are spread over saves.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use mtac::{Cache, Key, Options, RawCache, Validity};

use crate::fuzzed::checks::Wide;
use crate::support::{Sandbox, key, names_in};

type Value = Wide<10_000>;

/// Five slices.
const KEYS: u32 = 900;

fn open(path: &Path, incremental: bool) -> Cache<Value> {
    Options::new().fsync(false).incremental(incremental).open(path, Validity::none())
}

struct Large {
    sandbox: Sandbox,
    model: BTreeMap<Key, Value>,
    saves: u32,
    removes: bool,
}

impl Large {
    fn new(incremental: bool, removes: bool) -> Self {
        let model = BTreeMap::from_iter((0..KEYS).map(|number| (key(number), Wide(0))));
        let sandbox = Sandbox::new();
        open(&sandbox.path("a/table"), incremental).extend(model.clone());
        Self { sandbox, model, saves: 0, removes }
    }

    /// The keys that a save changes, and the one that it may remove.
    fn keys_of(save: u32) -> [Key; 5] {
        let mut random = fastrand::Rng::with_seed(save.into());
        std::array::from_fn(|_| key(random.u32(..KEYS + 50)))
    }

    fn save(&mut self) {
        self.saves += 1;
        let (mut cache, [removed, changed @ ..]) = (self.open(), Self::keys_of(self.saves));
        cache.extend(changed.map(|key| (key, Wide(self.saves))));
        self.model.extend(changed.map(|key| (key, Wide(self.saves))));
        if self.removes {
            cache.remove(&removed);
            self.model.remove(&removed);
        }
        cache.flush().unwrap();
    }

    fn save_until_compacted(&mut self, len: u64) {
        while self.compacted_len() != len {
            assert!(self.saves < 100, "the compaction's file never had {len} bytes");
            self.save();
        }
    }

    fn open(&self) -> Cache<Value> {
        open(&self.sandbox.path("a/table"), true)
    }

    fn compacted_len(&self) -> u64 {
        self.sandbox.path("a/table.mtac-fold").metadata().map_or(0, |file| file.len())
    }

    #[track_caller]
    fn assert_whole(&self, table: &str) {
        let path = self.sandbox.path(table);
        assert!(open(&path, false).iter().eq(self.model.clone()), "after {} saves", self.saves);
        RawCache::verify(&path, false, |problem| panic!("{problem}")).unwrap();
        let info = RawCache::open_existing(&path).unwrap().info().unwrap();
        assert_eq!(info.records, self.model.len() as u64);
    }
}

#[test]
fn each_save_compacts_one_slice_and_a_copy_is_whole_after_any_of_them() {
    let mut large = Large::new(false, true);
    let mut lens = Vec::new();
    fs::create_dir(large.sandbox.path("b")).unwrap();
    for _ in 0..36 {
        large.save();
        lens.push(large.compacted_len() >> 20);
        large.assert_whole("a/table");
        for name in ["table", "table.mtac-delta"] {
            large.sandbox.write(format!("b/{name}"), large.sandbox.read(format!("a/{name}")));
        }
        large.assert_whole("b/table");
    }
    lens.dedup();
    assert_eq!(lens, [0, 2, 4, 6, 8, 0, 2, 4, 6, 8, 0]);
    let digest = Key::from_name(large.sandbox.read("a/table"));
    assert_eq!(large.sandbox.read("a/table.mtac-delta")[12..32], *digest.as_bytes());
}

#[test]
fn compact_or_a_full_save_between_slices_leaves_one_file() {
    for compacts in [false, true] {
        let mut large = Large::new(true, true);
        large.save_until_compacted(4 << 20);
        if compacts {
            large.open().compact().unwrap();
        } else {
            open(&large.sandbox.path("a/table"), false).insert(key(1), Wide(99));
            large.model.insert(key(1), Wide(99));
        }
        assert_eq!(names_in(&large.sandbox.path("a")), ["table"]);
        large.assert_whole("a/table");
    }
}

#[test]
fn a_compaction_whose_file_was_touched_starts_again() {
    let harms: [fn(&Path); 3] = [
        |path| fs::remove_file(path).unwrap(),
        |path| fs::write(path, vec![7; 5 << 20]).unwrap(),
        |path| fs::File::options().write(true).open(path).unwrap().set_len(100).unwrap(),
    ];
    for harm in harms {
        let mut large = Large::new(true, true);
        large.save_until_compacted(4 << 20);
        harm(&large.sandbox.path("a/table.mtac-fold"));
        large.save();
        assert_eq!(large.compacted_len(), 2 << 20);
        large.save_until_compacted(0);
        large.assert_whole("a/table");
    }
}

#[test]
fn a_compaction_sorts_records_that_are_out_of_order() {
    let mut large = Large::new(false, false);
    let mut bytes = large.sandbox.read("a/table");
    bytes[32 + 500 * 10_020..][..2 * 10_020].rotate_left(10_020);
    large.sandbox.write("a/table", bytes);
    large.save_until_compacted(2 << 20);
    large.save_until_compacted(0);
    large.assert_whole("a/table");
}

#[test]
fn a_delta_without_a_digest_is_ignored_once_a_record_under_it_differs() {
    let mut large = Large::new(false, false);
    let before = large.sandbox.read("a/table");
    large.save();
    let changed = Large::keys_of(1)[1];
    open(&large.sandbox.write("other", before), false).insert(changed, Wide(77));
    fs::rename(large.sandbox.path("other"), large.sandbox.path("a/table")).unwrap();
    assert_eq!(large.open().get(&changed), Some(Wide(77)));
}
