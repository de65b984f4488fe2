//! Warm lookups against odht, rustc's mapped hash table, with its hash that does nothing.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Result, anyhow};
use mtac::Key;

use crate::engine::{MILLION, Probes, records};
use crate::heap;
use crate::measure::compare;
use crate::stores::{Mtac, Store};

struct Layout;

impl odht::Config for Layout {
    type Key = Key;
    type Value = u32;
    type EncodedKey = [u8; 20];
    type EncodedValue = [u8; 4];
    type H = odht::UnHashFn;

    #[inline]
    fn encode_key(key: &Key) -> [u8; 20] {
        *key.as_bytes()
    }

    #[inline]
    fn encode_value(value: &u32) -> [u8; 4] {
        value.to_le_bytes()
    }

    #[inline]
    fn decode_key(key: &[u8; 20]) -> Key {
        Key::new(*key)
    }

    #[inline]
    fn decode_value(value: &[u8; 4]) -> u32 {
        u32::from_le_bytes(*value)
    }
}

/// Each key is picked by the value before, so no two lookups overlap. The values added up are those
/// of a plain loop, because none reaches the bit that is used.
fn chained(keys: &[Key], get: impl Fn(&Key) -> Option<u32>) -> u64 {
    let step = |(sum, last): (u64, u32), at: usize| {
        let value = get(&keys[at ^ (last >> 31) as usize]).unwrap_or(0);
        (sum + u64::from(value), value)
    };
    (0..keys.len()).fold((0, 0), step).0
}

pub fn run(scratch: &Path, sizes: &[u32]) -> Result<()> {
    for &count in sizes {
        let dir = tempfile::tempdir_in(scratch)?;
        let (dir, records) = (dir.path(), records(0..count));
        let size =
            if count < MILLION { count.to_string() } else { format!("{}M", count / MILLION) };
        Mtac::<false>::open(dir)?.save(&records)?;
        // The load factor that rustc uses.
        let mut table = odht::HashTableOwned::<Layout>::with_capacity(records.len(), 87);
        records.iter().for_each(|(key, value)| _ = table.insert(key, value));
        fs::write(dir.join("odht"), table.raw_bytes())?;
        let (hits, misses) = (Probes::hits(&records), Probes::misses());
        drop((table, records));
        File::open(dir.join("odht"))?.sync_all()?;

        // SAFETY: nothing changes the file while it is mapped.
        let map = unsafe { memmap2::Mmap::map(&File::open(dir.join("odht"))?)? };
        let odht = odht::HashTable::<Layout, _>::from_raw_bytes(&map[..])
            .map_err(|error| anyhow!("{error}"))?;
        let (mtac, odht_sum) = (Mtac::<false>::open(dir)?, |keys: &[Key]| {
            Ok(keys.iter().filter_map(|key| odht.get(key)).map(u64::from).sum())
        });
        let batched = |keys: &[Key]| Ok(mtac.0.get_many(keys).flatten().map(u64::from).sum());
        let index =
            heap::resident_growth(|| (0..4).try_for_each(|_| hits.time(batched).map(drop)))?;
        for (kind, probes) in [("hit", &hits), ("miss", &misses)] {
            compare(
                &format!("Independent lookups, {kind}, {size}"),
                11,
                &mut [
                    ("odht", &mut || probes.time(odht_sum)),
                    ("mtac", &mut || probes.time(|keys| mtac.sum(keys))),
                    ("mtac get_many", &mut || probes.time(batched)),
                ],
            )?;
        }
        compare(
            &format!("Lookups that each depend on the last, {size}"),
            7,
            &mut [
                ("odht", &mut || hits.time(|keys| Ok(chained(keys, |key| odht.get(key))))),
                ("mtac", &mut || hits.time(|keys| Ok(chained(keys, |key| mtac.0.get(key))))),
            ],
        )?;
        println!("  mtac's index: {:.1} bytes a record", index / f64::from(count));
    }
    Ok(())
}
