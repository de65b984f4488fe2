//! Two handles on one file, against `BTreeMap`s.

use std::collections::BTreeMap;
use std::fs;

use mtac::{Cache, Key, Options, Table, Validity};

use super::{Wide, key};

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

struct Handle<const WIDTH: usize> {
    cache: Cache<Wide<WIDTH>>,
    seen: Records,
    pending: BTreeMap<Key, Pending>,
}

impl<const WIDTH: usize> Handle<WIDTH> {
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

/// Which handle acts, and how.
fn decode(&[action, operand]: &[u8; 2]) -> (usize, Step) {
    let (number, value) = (u32::from(operand) % KEYS, u32::from(operand) / KEYS % 3);
    let step = match action / 2 % 19 {
        0..6 => Step::Insert(number, value),
        6..8 => Step::GetOrInsert(number, value),
        8 => Step::Remove(number),
        9 => Step::DropValue(value),
        10..15 => Step::Flush,
        15 => Step::Compact,
        16 => Step::Refresh,
        17 => Step::Discard,
        _ => Step::Reopen { incremental: operand & 1 > 0, mmap: operand & 2 > 0 },
    };
    (usize::from(action % 2), step)
}

pub fn check(input: &[u8]) {
    match input.first() {
        Some(250..) => check_large(input),
        _ => check_over::<4>(0, input),
    }
}

/// Over a table so large that a few changes start an incremental compaction.
pub fn check_large(input: &[u8]) {
    check_over::<150_000>(100, input);
}

fn check_over<const WIDTH: usize>(ballast: u32, input: &[u8]) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("table");
    let open = |incremental, mmap| {
        let options = Options::new().fsync(false).incremental(incremental).mmap(mmap);
        let cache: Cache<Wide<WIDTH>> = options.open(&path, Validity::none());
        cache.status();
        cache
    };
    let records = |cache: &Cache<Wide<WIDTH>>| Vec::from_iter(cache.iter().map(|(k, v)| (k, v.0)));
    let mut disk = Records::from_iter((KEYS..KEYS + ballast).map(|number| (key(number), 7)));
    open(false, true).extend(disk.iter().map(|(key, value)| (*key, Wide(*value))));
    let mut handles = [true, true].map(|incremental| Handle {
        cache: open(incremental, true),
        seen: disk.clone(),
        pending: BTreeMap::new(),
    });
    for (which, step) in input.as_chunks().0.iter().take(100).map(decode) {
        let handle = &mut handles[which];
        let view = handle.applied_to(&handle.seen);
        match step {
            Step::Insert(number, value) => {
                handle.cache.insert(key(number), Wide(value));
                handle.pending.insert(key(number), Pending::Put(value));
            }
            Step::GetOrInsert(number, value) => {
                let known = view.get(&key(number)).copied();
                assert_eq!(
                    handle.cache.get_or_insert_with(key(number), || Wide(value)).0,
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
                handle.cache.retain(|_, value| value.0 != unwanted);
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
                let table = Table::new(fs::read(&path).unwrap()).unwrap();
                let stored = table
                    .iter()
                    .map(|(key, value)| (key, u32::from_be_bytes(*value.first_chunk().unwrap())));
                assert!(stored.eq(disk.clone()));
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
            let expected: Vec<_> =
                keys.iter().map(|key| view.get(key).copied().map(Wide)).collect();
            assert_eq!(Vec::from_iter(keys.iter().map(|key| handle.cache.get(key))), expected);
            assert_eq!(Vec::from_iter(handle.cache.get_many(&keys)), expected);
            assert_eq!(records(&handle.cache), Vec::from_iter(view));
        }
        assert_eq!(Records::from_iter(records(&open(false, true))), disk);
    }
}
