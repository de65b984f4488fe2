//! Two handles on one file, against `BTreeMap`s.

use std::collections::BTreeMap;
use std::fs;

use mtac::{Cache, Key, Options, Validity};
use proptest::prelude::*;

use super::table_bytes;
use crate::support::{Sandbox, key, property_config, rounds};

type Records = BTreeMap<Key, u32>;

#[derive(Clone, Debug)]
enum Step {
    Insert(u32, u32),
    GetOrInsert(u32, u32),
    Remove(u32),
    DropValue(u32),
    Flush,
    Compact,
    Refresh,
    Discard,
    Reopen { incremental: bool, mmap: bool },
}

#[derive(Clone, Copy)]
enum Pending {
    Put(u32),
    Remove,
    /// What `retain` leaves: only the value that it judged goes.
    RemoveIf(u32),
}

struct Handle {
    cache: Cache<u32>,
    seen: Records,
    pending: BTreeMap<Key, Pending>,
}

impl Handle {
    fn applied_to(&self, base: &Records) -> Records {
        let mut records = base.clone();
        for (key, change) in &self.pending {
            match *change {
                Pending::Put(value) => records.insert(*key, value),
                Pending::RemoveIf(value) if base.get(key) != Some(&value) => None,
                Pending::Remove | Pending::RemoveIf(_) => records.remove(key),
            };
        }
        records
    }

    fn saved(&mut self, disk: &mut Records) {
        *disk = self.applied_to(disk);
        self.seen = disk.clone();
        self.pending.clear();
    }
}

const KEYS: u32 = 12;

fn steps() -> impl Strategy<Value = Vec<(usize, Step)>> {
    let step = prop_oneof![
        6 => (0..KEYS, 0..3_u32).prop_map(|(key, value)| Step::Insert(key, value)),
        2 => (0..KEYS, 0..3_u32).prop_map(|(key, value)| Step::GetOrInsert(key, value)),
        1 => (0..KEYS).prop_map(Step::Remove),
        1 => (0..3_u32).prop_map(Step::DropValue),
        5 => Just(Step::Flush),
        1 => Just(Step::Compact),
        1 => Just(Step::Refresh),
        1 => Just(Step::Discard),
        1 => any::<(bool, bool)>().prop_map(|(incremental, mmap)| Step::Reopen { incremental, mmap }),
    ];
    prop::collection::vec((0..2_usize, step), 1..80)
}

fn check(steps: Vec<(usize, Step)>) {
    let sandbox = Sandbox::new();
    let path = sandbox.path("table");
    let open = |incremental, mmap| {
        let options = Options::new().fsync(false).incremental(incremental).mmap(mmap);
        let cache: Cache<u32> = options.open(&path, Validity::none());
        cache.status();
        cache
    };
    let mut disk = Records::new();
    let mut handles = [true, true].map(|incremental| Handle {
        cache: open(incremental, true),
        seen: Records::new(),
        pending: BTreeMap::new(),
    });
    for (which, step) in steps {
        let handle = &mut handles[which];
        let view = handle.applied_to(&handle.seen);
        match step {
            Step::Insert(number, value) => {
                handle.cache.insert(key(number), value);
                handle.pending.insert(key(number), Pending::Put(value));
            }
            Step::GetOrInsert(number, value) => {
                let known = view.get(&key(number)).copied();
                assert_eq!(
                    handle.cache.get_or_insert_with(key(number), || value),
                    known.unwrap_or(value)
                );
                handle
                    .pending
                    .extend(known.is_none().then_some((key(number), Pending::Put(value))));
            }
            Step::Remove(number) => {
                handle.cache.remove(&key(number));
                handle.pending.insert(key(number), Pending::Remove);
            }
            Step::DropValue(unwanted) => {
                handle.cache.retain(|_, value| value != unwanted);
                for (key, _) in view.into_iter().filter(|(_, value)| *value == unwanted) {
                    let is_ours = matches!(handle.pending.get(&key), Some(Pending::Put(_)));
                    handle.pending.insert(
                        key,
                        if is_ours { Pending::Remove } else { Pending::RemoveIf(unwanted) },
                    );
                }
            }
            Step::Flush => {
                handle.cache.flush().unwrap();
                if !handle.pending.is_empty() {
                    handle.saved(&mut disk);
                }
            }
            Step::Compact => {
                handle.cache.compact().unwrap();
                handle.saved(&mut disk);
                assert_eq!(fs::read(&path).unwrap(), table_bytes(disk.clone()));
            }
            Step::Refresh => {
                handle.cache.refresh();
                handle.seen = disk.clone();
            }
            Step::Discard => {
                handle.cache.discard();
                handle.pending.clear();
            }
            Step::Reopen { incremental, mmap } => {
                handle.cache = open(incremental, mmap);
                handle.cache.refresh();
                handle.saved(&mut disk);
            }
        }
        let keys: Vec<_> = (0..KEYS).map(key).collect();
        for handle in &handles {
            let view = handle.applied_to(&handle.seen);
            let expected: Vec<_> = keys.iter().map(|key| view.get(key).copied()).collect();
            assert_eq!(Vec::from_iter(keys.iter().map(|key| handle.cache.get(key))), expected);
            assert_eq!(Vec::from_iter(handle.cache.get_many(&keys)), expected);
            assert_eq!(Vec::from_iter(handle.cache.iter()), Vec::from_iter(view));
        }
        assert_eq!(Records::from_iter(open(false, true).iter()), disk);
    }
}

proptest! {
    #![proptest_config(property_config(rounds(150, 5000)))]

    #[test]
    fn any_sequence_of_operations_agrees_with_a_btreemap(steps in steps()) {
        check(steps);
    }
}
