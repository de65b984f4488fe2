//! Two handles on one store, amid writers that die and files that rot, against a `BTreeMap`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::{Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use mtac::Token;
use mtac::store::{BytesMap, Store};

use super::key;

const KEYS: u8 = 10;
const FIRST_RECORD: usize = 116;
const MAX_SIZE: u64 = 64 << 10;

/// The number of a map, and of a key in it.
type Place = (u8, u8);

#[derive(Default)]
struct Model {
    values: BTreeMap<Place, Vec<u8>>,
    /// Those that something has happened to since they were written.
    may_miss: BTreeSet<Place>,
    damages: u32,
}

fn map(store: &Store, number: u8) -> BytesMap {
    store.bytes(["one", "two", "bulk"][usize::from(number)], Token::default())
}

fn files(dir: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(dir).into_iter().flatten();
    let mut paths = Vec::from_iter(entries.map(|entry| entry.unwrap().path()));
    // Windows may keep a removed file under a temporary name while another handle has it mapped.
    paths.retain(|path| cfg!(unix) || path.extension().is_some());
    paths.sort();
    paths
}

fn head(dir: &Path) -> Option<PathBuf> {
    files(dir).into_iter().rfind(|path| path.extension().is_some_and(|end| end == "mtac-log"))
}

/// Leaves in the head what a writer that died amid `insert` would: its lock, and the start of its record.
fn die_amid(dir: &Path, cut: usize, insert: impl FnOnce(&Store)) {
    let copy = tempfile::tempdir().unwrap();
    for path in files(dir) {
        fs::write(copy.path().join(path.file_name().unwrap()), fs::read(&path).unwrap()).unwrap();
    }
    insert(&Store::open(&copy));
    let Some(path) = head(dir) else { return };
    let Ok(after) = fs::read(copy.path().join(path.file_name().unwrap())) else { return };
    let before = fs::read(&path).unwrap();
    let is_new = |at: &usize| before.get(*at).is_some_and(|old| *old == 0) && after[*at] != 0;
    let Some(start) = (FIRST_RECORD..after.len()).find(is_new) else { return };
    let mut file = fs::File::options().write(true).open(path).unwrap();
    file.write_all(&1_u32.to_ne_bytes()).unwrap();
    // A record's first byte is written last. What was to follow a label was not begun.
    let body_len = u32::from_be_bytes(after[start + 8..start + 12].try_into().unwrap()) as usize;
    file.seek(SeekFrom::Start(start as u64 + 1)).unwrap();
    file.write_all(&after[start + 1..][..cut % (52 + body_len)]).unwrap();
}

fn damage(path: &Path, how: u8, place: usize) {
    let mut bytes = fs::read(path).unwrap();
    let at = place % bytes.len().max(1);
    match how % 5 {
        0 => return fs::remove_file(path).unwrap(),
        1 => bytes.truncate(at),
        2 => bytes.iter_mut().skip(at).take(512).for_each(|byte| *byte = 0),
        _ => bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 1 << (how % 8)),
    }
    fs::write(path, bytes).unwrap();
}

pub fn check(input: &[u8]) {
    let (scratch, mut model) = (tempfile::tempdir().unwrap(), Model::default());
    let (dir, is_bounded) =
        (scratch.path().join("store"), input.first().is_some_and(|byte| byte % 4 == 0));
    let open = || {
        if is_bounded { Store::builder().max_size(MAX_SIZE).open(&dir) } else { Store::open(&dir) }
    };
    let mut stores = [open(), open()];
    for (step, &[action, a, b]) in input.as_chunks().0.iter().take(80).enumerate() {
        let (which, place) = (usize::from(action % 2), (a / KEYS % 2, a % KEYS));
        let (own, name) = (map(&stores[which], place.0), key(place.1.into()));
        let mut value = [step as u8, 0].repeat(usize::from(b % 64) << (b / 64 * 2));
        if b == 255 {
            // The store's own records, where a search for the next one might take them for real.
            value = head(&dir).map(|path| fs::read(path).unwrap()).unwrap_or_default();
            value.truncate(4096);
        }

        match action / 2 % 32 {
            0..14 => {
                own.insert(name, &value);
                model.values.insert(place, value);
                model.may_miss.remove(&place);
            }
            14..17 => {
                own.remove(&name);
                model.values.remove(&place);
            }
            17 => {
                own.clear();
                model.values.retain(|other, _| other.0 != place.0);
            }
            20..24 => {
                let insert = |store: &Store| map(store, place.0).insert(name, &value);
                die_amid(&dir, usize::from(a) * usize::from(action), insert);
            }
            24 | 25 => {
                stores.iter().for_each(|store| store.flush().unwrap());
                drop((own, stores));
                // Without the record of the last flush, more damage could pass for a power cut.
                let is_mark =
                    |path: &&PathBuf| path.extension().is_some_and(|end| end == "mtac-synced");
                let files = files(&dir);
                if let Some(path) =
                    files.get(usize::from(a) % files.len().max(1)).filter(|path| !is_mark(path))
                {
                    damage(path, a / 8, usize::from(b) * 97 + usize::from(action));
                }
                model.may_miss.extend(model.values.keys());
                (stores, model.damages) = ([open(), open()], model.damages + 1);
            }
            other => match other {
                18 => (0..300).for_each(|n| map(&stores[which], 2).insert(key(n), &[a])),
                19 => stores[which].compact().unwrap(),
                26..29 => stores[which].flush().unwrap(),
                _ => stores[which] = open(),
            },
        }
        if is_bounded {
            let size: u64 = files(&dir).iter().map(|path| path.metadata().unwrap().len()).sum();
            assert!(size <= MAX_SIZE * 5 / 4, "{size} bytes");
            // What was just written is there, and the rest may have been evicted.
            model.may_miss.extend(
                model.values.keys().filter(|other| **other != place || action / 2 % 32 >= 14),
            );
        }
        if model.damages > 1 {
            // Damage under the index shows only when the index is damaged too, at any later time.
            model.may_miss.extend(model.values.keys());
        }
        stores.iter().for_each(|store| model.assert_agrees(store));
    }
    stores.iter().for_each(|store| store.flush().unwrap());
    model.assert_agrees(&open());
}

impl Model {
    fn assert_agrees(&self, store: &Store) {
        for number in 0..2 {
            let map = map(store, number);

            for place in (0..KEYS).map(|name| (number, name)) {
                match (map.get(&key(place.1.into())), self.values.get(&place)) {
                    (Some(found), newest) => {
                        assert_eq!(Some(&*found), newest.map(|v| &v[..]), "{place:?}")
                    }
                    (None, newest) => assert!(
                        newest.is_none() || self.may_miss.contains(&place),
                        "{place:?} is lost"
                    ),
                }
            }
        }
    }
}
