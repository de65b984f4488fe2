//! FORMAT.md against the bytes that are written.

use std::os::unix::fs::MetadataExt;

use mtac::hash::Algorithm;
use mtac::{Key, Table, Token};

use crate::support::{Run, Sandbox, key, settle};

fn block(language: &str) -> &'static str {
    let (_, rest) =
        include_str!("../../FORMAT.md").split_once(&format!("```{language}\n")).unwrap();
    rest.split_once("```").unwrap().0
}

fn stat_data(sandbox: &Sandbox, name: &str) -> Vec<u8> {
    let file = sandbox.path(name).metadata().unwrap();
    let time = |seconds: i64, nanos: i64| (seconds * 1_000_000_000 + nanos) as u64;
    let fields = [
        file.len(),
        time(file.mtime(), file.mtime_nsec()),
        time(file.ctime(), file.ctime_nsec()),
        file.ino(),
    ];
    fields.map(u64::to_be_bytes).concat()
}

#[test]
fn the_worked_example_writes_the_bytes_shown() {
    let sandbox = Sandbox::new();
    sandbox.shell(&block("sh").replace("mtac", "$MTAC")).ok();
    let pairs =
        block("hex").lines().flat_map(|line| line.split('|').next().unwrap().split_whitespace());
    assert_eq!(
        sandbox.read("example"),
        Vec::from_iter(pairs.map(|pair| u8::from_str_radix(pair, 16).unwrap()))
    );
}

#[test]
fn a_delta_has_the_fields_listed() {
    let sandbox = Sandbox::new();
    for number in 1..=3 {
        sandbox.mtac("load t --incremental").fed(format!("{} 0{number}", key(number))).ok();
    }
    let (main, delta) = (sandbox.read("t"), sandbox.read("t.mtac-delta"));
    assert_eq!(&delta[..8], b"MTAD\0\0\0\x02");
    assert_eq!(delta[8..12], (!crc32fast::hash(&delta[12..])).to_be_bytes());
    assert_eq!(&delta[12..32], Algorithm::Sha1.digest(&main).as_bytes());
    assert_eq!(delta[32..64], stat_data(&sandbox, "t"));
    assert_eq!(delta[64..88], [2, 0, 0].map(u64::to_be_bytes).concat());
    assert_eq!(delta[88..96], (2 * 128 + 3 * 22_u64).to_be_bytes());
    assert_eq!(delta[96..128], main[..32]);
    assert_eq!(delta[128 + 2 * 21..], [0, 0], "the flags");
    let table = Table::new(&delta[96..128 + 2 * 21]).unwrap();
    assert_eq!([1, 2, 3].map(|number| table.get(&key(number))), [None, Some(&[2][..]), Some(&[3])]);
}

#[test]
fn a_hash_record_has_the_fields_listed() {
    let sandbox = Sandbox::new();
    let path = sandbox.write("file", "content");
    settle();
    sandbox.mtac("hash").arg(&path).ok();
    let table = Table::new(sandbox.read("../cache/hashes/sha256.mtac")).unwrap();
    assert_eq!(table.token(), Token::builder().part("mtac file hashes 1").part("sha256").build());
    let key = Key::from_name(path.to_str().unwrap());
    let value = table.get(&key).unwrap();
    let stat_data = stat_data(&sandbox, "file");
    assert_eq!((&value[..24], value[36]), (&stat_data[..24], 0));
    assert_ne!(
        value[24..32],
        stat_data[24..],
        "a bare inode number would match a file on another disk"
    );
    assert_eq!(&value[37..69], Algorithm::Sha256.digest("content").as_bytes());
    assert_eq!(
        value[69..],
        crc32fast::hash(&[key.as_bytes(), &value[..69]].concat()).to_be_bytes()
    );
}
