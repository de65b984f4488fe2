//! Any text for `mtac load` and `mtac get`.

use std::fs;

use mtac::RawCache;
use mtac::dump::{Format, Loader, Prefix};

pub fn check(input: &[u8]) {
    let dir = tempfile::tempdir().unwrap();
    let [first, copy] = ["first", "copy"].map(|name| dir.path().join(name));
    let prefixes = Prefix::read_all(input).into_iter().flatten().map_while(Result::ok);
    let prefixes: Vec<_> = prefixes.collect();
    if let Err(error) = Loader::new().load(&first, input, "input") {
        assert!(!error.to_string().contains(char::is_control), "{error:?}");
        return assert_eq!(fs::read_dir(&dir).unwrap().count(), 0, "a failed load wrote something");
    }
    let (cache, mut text) = (RawCache::open_existing(&first).unwrap(), Vec::new());
    assert!(prefixes.iter().all(|prefix| prefix.find(&cache).unwrap().is_some()));
    Format::Hex.write_table(&cache, &mut text).unwrap();
    Loader::new().load(&copy, &text[..], "dump").unwrap();
    assert!(fs::read(first).unwrap() == fs::read(copy).unwrap());
}
