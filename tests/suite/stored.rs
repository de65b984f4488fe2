//! Files that a release wrote must open whole in every later one. Never regenerate `tests/stored/`.

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use mtac::content::{ResultCache, ResultKey};
use mtac::hash::Algorithm;
use mtac::monitor::History;
use mtac::{Cache, Checked, Options, Status, Token};

use crate::support::{Run, Sandbox, key, set_mtime};

/// A copy of the samples, because a hit can write.
fn samples() -> Sandbox {
    let sandbox = Sandbox::new();
    let stored = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/1");
    for path in mtac::hash::Walk::new(&stored).files().map(Result::unwrap) {
        sandbox.write(path.strip_prefix(&stored).unwrap(), std::fs::read(&path).unwrap());
    }
    sandbox
}

fn token() -> Token {
    Token::builder().part("stored sample").build()
}

#[test]
fn a_table_opens_whole() {
    let sandbox = samples();
    let found = BTreeMap::from_iter(Cache::<u32>::open(sandbox.path("plain"), token()).iter());
    assert_eq!(found, (0..4).map(|n| (key(n), n)).collect());
}

#[test]
fn a_checked_table_with_a_delta_opens_whole() {
    let sandbox = samples();
    let found =
        BTreeMap::from_iter(Cache::<Checked<u32>>::open(sandbox.path("checked"), token()).iter());
    assert_eq!(found, (0..).map(key).zip([0, 1, 102, 103, 104, 105].map(Checked)).collect());
}

#[test]
fn a_version_1_delta_keeps_its_records_through_a_save_and_fails_at_any_damage() {
    let sandbox = samples();
    let options = Options::new().incremental(true);
    let open = || options.open::<Checked<u32>>(sandbox.path("checked"), token());
    let stored = sandbox.read("checked.mtac-delta");
    for damaged in crate::engine::damage::damaged_copies(&stored) {
        sandbox.write("checked.mtac-delta", damaged);
        assert_eq!(open().status(), Status::DamagedDelta);
    }
    sandbox.write("checked.mtac-delta", &stored);
    open().insert(key(6), Checked(106));
    assert_eq!([stored[7], sandbox.read("checked.mtac-delta")[7]], [1, 2], "the versions");
    let expected = (0..).map(key).zip([0, 1, 102, 103, 104, 105, 106].map(Checked));
    assert_eq!(BTreeMap::from_iter(open().iter()), expected.collect());
}

#[test]
fn a_delta_with_a_removal_opens_whole() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stored/delta-2/table");
    let found = BTreeMap::from_iter(Cache::<Checked<u32>>::open(path, token()).iter());
    assert_eq!(
        found,
        [(0, 0), (2, 102), (3, 3), (4, 104)].map(|(n, v)| (key(n), Checked(v))).into()
    );
}

#[cfg(unix)]
#[test]
fn hash_records_of_every_algorithm_are_hits() {
    let sandbox = samples();
    let files = [("a", "first"), ("b", "second")];
    for (name, content) in files {
        set_mtime(
            &sandbox.write(name, content),
            UNIX_EPOCH + Duration::from_millis(1_600_000_000_500),
        );
    }
    for algorithm in ["md5", "sha1", "sha256", "sha512", "blake3"] {
        // Records are keyed by absolute path, and this one is the same in any directory.
        let paths = files.map(|(name, _)| format!("/proc/self/cwd/{name}"));
        let ran = sandbox
            .mtac(&format!("hash --cache-dir cache --trust-mtime --json -a {algorithm}"))
            .args(paths)
            .run();
        let found = ran
            .json_lines()
            .into_iter()
            .map(|file| [file["source"].clone(), file["digest"].clone()]);
        let digest = |content| algorithm.parse::<Algorithm>().unwrap().digest(content).to_string();
        assert_eq!(
            Vec::from_iter(found),
            files.map(|(_, content)| ["table".to_owned(), digest(content)])
        );
    }
}

/// Its keys come from an absolute path, which on Windows would have a drive.
#[cfg(unix)]
#[test]
fn a_history_opens_whole() {
    let sandbox = samples();
    let at = |seconds: u64| UNIX_EPOCH + Duration::from_secs(1_700_000_000 + seconds);
    let history = History::builder().cache_dir(sandbox.path("cache")).clock(move || at(60)).build();
    let versions = history.versions("/mtac-sample/feed.log", Algorithm::Sha256);
    let found = versions
        .iter()
        .map(|version| (version.digest, version.size, version.recorded, version.superseded));
    let expected =
        [("abc", 20, None), ("ab", 10, Some(20)), ("a", 0, Some(10))].map(|(text, from, to)| {
            (Algorithm::Sha256.digest(text), text.len() as u64, at(from), to.map(at))
        });
    assert_eq!(Vec::from_iter(found), expected);
    assert!(
        versions.iter().all(|version| history.accepts("/mtac-sample/feed.log", &version.digest))
    );
}

#[test]
fn result_entries_open_whole() {
    let sandbox = samples();
    let cache = ResultCache::builder(sandbox.path("cache")).auto_evict(false).build();
    let key = |byte| ResultKey::new([byte; 32]);
    assert_eq!(cache.get(&key(1)), Some("text é\n".to_owned()));
    assert_eq!(cache.get_bytes(&key(2)), Some(vec![0, 255, 1]));
    assert_eq!(cache.get(&key(3)), Some((7, vec![Some(0.5), None])));
}

#[test]
fn a_ledger_opens_whole() {
    let sandbox = Sandbox::new();
    sandbox.write("ledger", include_bytes!("../stored/ledger-1/ledger"));
    for (name, content) in [("a", "first"), ("b", "rotten"), ("gone", "fourth")] {
        sandbox.write(name, content);
    }
    let ran = sandbox.mtac("scrub --ledger ledger .").run();
    assert_eq!(ran.exits(1).out(), "ok ./a\nsuspect ./b\nok ./gone\nmissing ./deleted\n");
}

#[cfg(target_os = "linux")]
#[test]
fn a_scrub_takes_its_baselines_from_hash_records() {
    let sandbox = samples();
    for (name, content) in [("a", "first"), ("b", "rotten")] {
        set_mtime(
            &sandbox.write(name, content),
            UNIX_EPOCH + Duration::from_millis(1_600_000_000_500),
        );
    }
    let ran = sandbox.mtac("scrub --cache-dir cache /proc/self/cwd/a /proc/self/cwd/b").run();
    assert_eq!(ran.exits(1).out(), "ok /proc/self/cwd/a\nsuspect /proc/self/cwd/b\n");
}

/// It is keyed by inode numbers, so no sample can be a hit elsewhere. Instead, today's table must have
/// the sample's width and token. `hash::twins` shows that a record of the sample's kind still counts.
#[cfg(unix)]
#[test]
fn the_table_of_damaged_files_has_the_header_of_its_sample() {
    let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stored/side-tables-1/damaged.mtac");
    let sandbox = Sandbox::new();
    sandbox.mtac("verify --checked").arg(sample).ok();
    for (content, status) in [("good", 0), ("evil", 1)] {
        let time = UNIX_EPOCH + Duration::from_millis(1_700_000_000_500);
        set_mtime(&sandbox.write("files/f", content), time);
        crate::support::settle();
        sandbox.mtac("hash files").ok();
        sandbox.mtac("scrub files").run().exits(status);
    }
    let today = sandbox.read("../cache/hashes/damaged.mtac");
    assert_eq!(today[..32], std::fs::read(sample).unwrap()[..32]);
}

/// They name files on the machine that wrote them, so only size and mtime can claim them here.
#[cfg(target_os = "linux")]
#[test]
fn marked_hash_records_open_whole() {
    let sandbox = Sandbox::new();
    sandbox.write("cache/hashes/sha256.mtac", include_bytes!("../stored/marks-1/sha256.mtac"));
    for (name, content) in [("a", "first"), ("b", "second")] {
        let time = UNIX_EPOCH + Duration::from_millis(1_600_000_000_500);
        set_mtime(&sandbox.write(name, content), time);
        for (mode, source) in [("--trust-mtime", "table"), ("", "read")] {
            let hash = format!("hash --cache-dir cache --json {mode} /proc/self/cwd/{name}");
            let found = &sandbox.mtac(&hash).run().json_lines()[0];
            assert_eq!(found["source"], source);
            assert_eq!(found["digest"], Algorithm::Sha256.digest(content).to_string());
        }
    }
}
