//! Storing and retrieving. `r1` to `r13` name the requirements listed in docs/results.md.

use std::collections::BTreeMap;
use std::{fs, thread};

use mtac::ErrorKind;
use mtac::content::{ResultCache, ResultKey};

use super::{entry_path, key, open};
use crate::engine::damage::damaged_copies;
#[cfg(unix)]
use crate::support::mode_of;
use crate::support::{Run, Sandbox, child_dir, names_in};

#[cfg(unix)]
#[test]
fn r1_the_directory_follows_the_xdg_rules() {
    if child_dir().is_some() {
        return ResultCache::for_app("tool").unwrap().insert(&key(1), &1).unwrap();
    }
    for (value, place) in [
        (Some("ABSOLUTE"), "xdg"),
        (None, "../.cache"),
        (Some(""), "../.cache"),
        (Some("xdg"), "../.cache"),
    ] {
        let sandbox = Sandbox::new();
        let value =
            value.map(|value| value.replace("ABSOLUTE", sandbox.path("xdg").to_str().unwrap()));
        sandbox.this_test().envs(value.map(|value| ("XDG_CACHE_HOME", value))).ok();
        assert_eq!(names_in(&sandbox.path(place).join("tool/v1")), ["01"]);
    }
}

#[test]
fn neither_a_name_nor_a_key_leads_outside() {
    for name in ["", ".", "..", "../up", "/root", "a/b", "a\0b"] {
        assert_eq!(
            ResultCache::for_app(name).unwrap_err().kind(),
            ErrorKind::InvalidInput,
            "{name:?}"
        );
    }
    assert!(format!("../{}", "0".repeat(61)).parse::<ResultKey>().is_err());
}

#[test]
fn r3_an_entry_is_stored_under_its_first_two_digits() {
    let sandbox = Sandbox::new();
    open(&sandbox).insert_bytes(&key(0xab), "text").unwrap();
    assert_eq!(names_in(&sandbox.cache().join("v1/ab")), [format!("{}.json", "ab".repeat(32))]);
}

#[test]
fn r4_values_come_back_exactly_or_are_refused() {
    let sandbox = Sandbox::new();
    let cache = open(&sandbox);
    assert_eq!(cache.get_bytes(&key(1)), None);
    for bytes in [&b""[..], "é \"\\\r\n\u{2028}".as_bytes(), b"\0", &Vec::from_iter(0..=255)] {
        cache.insert_bytes(&key(1), bytes).unwrap();
        assert_eq!(open(&sandbox).get_bytes(&key(1)).unwrap(), bytes);
    }
    let value = (u128::MAX, 0.1 + 0.2, BTreeMap::from([(7, vec![None, Some("x".to_owned())])]));
    cache.insert(&key(2), &value).unwrap();
    assert_eq!(cache.get(&key(2)), Some(value));
    assert_eq!(cache.get::<String>(&key(2)), None);

    let refused = [
        cache.insert(&key(3), &f64::NAN),
        cache.insert(&key(3), &Some(None::<u8>)),
        cache.insert(&key(3), &BTreeMap::from([((1, 2), 3)])),
        cache.insert_bytes(&key(3), vec![0; mtac::content::MAX_ENTRY_LEN + 1]),
    ];
    assert_eq!(refused.map(|result| result.unwrap_err().kind()), [ErrorKind::InvalidInput; 4]);
    assert!(!entry_path(&sandbox, 3).exists());
}

#[cfg(unix)]
#[test]
fn r5_every_failure_to_read_is_a_miss() {
    let sandbox = Sandbox::new();
    let (cache, path) = (open(&sandbox), entry_path(&sandbox, 1));
    for byte in [1, 2] {
        cache.insert(&key(byte), &(1000 + u32::from(byte))).unwrap();
    }
    for damaged in damaged_copies(&fs::read(&path).unwrap()) {
        fs::write(&path, damaged).unwrap();
        assert!(cache.get::<u32>(&key(1)).is_none_or(|value| value == 1001));
    }
    let other = entry_path(&sandbox, 2);
    for script in [
        "cp $OTHER $ENTRY",
        "mkdir $ENTRY",
        "mkfifo $ENTRY",
        "ln -s /dev/zero $ENTRY",
        "truncate -s 1T $ENTRY",
    ] {
        sandbox
            .shell(&format!("rm -r $ENTRY; {script}"))
            .env("ENTRY", &path)
            .env("OTHER", &other)
            .ok();
        assert_eq!(cache.get::<u32>(&key(1)), None, "{script}");
    }
}

#[cfg(unix)]
#[test]
fn r6_jq_reads_an_entry() {
    if !crate::support::has_programs(&["jq"]) {
        return;
    }
    let sandbox = Sandbox::new();
    open(&sandbox).insert_bytes(&key(1), "no errors").unwrap();
    let filter = "[.version, .data, (now - (.created_at | fromdate) | fabs < 86400)]";
    let fields = sandbox.command("jq").args(["-c", filter]).arg(entry_path(&sandbox, 1)).ok();
    assert_eq!(fields, "[1,\"no errors\",true]\n");
}

#[cfg(unix)]
#[test]
fn r7_directories_are_made_on_demand_private_and_tagged() {
    let sandbox = Sandbox::new();
    let cache = open(&sandbox);
    assert_eq!((cache.get_bytes(&key(1)), sandbox.cache().exists()), (None, false));
    for _ in 0..2 {
        cache.insert(&key(1), &1).unwrap();
        assert_eq!(["", "v1", "v1/01"].map(|dir| mode_of(&sandbox.cache().join(dir))), [0o700; 3]);
        assert_eq!(
            sandbox.shell("cd ..; tar -c --exclude-caches cache | tar -t").ok(),
            "cache/\ncache/CACHEDIR.TAG\n"
        );
        fs::remove_dir_all(sandbox.cache()).unwrap();
    }
}

#[test]
fn r8_parallel_stores_of_one_key_leave_one_whole_entry() {
    let sandbox = Sandbox::new();
    thread::scope(|scope| {
        for letter in b'a'..=b'h' {
            let cache = open(&sandbox);
            scope.spawn(move || {
                for _ in 0..25 {
                    cache.insert_bytes(&key(1), [letter; 20_000]).unwrap();
                    // On Windows an entry that is open is moved aside to be replaced.
                    let found = cache.get_bytes(&key(1));
                    assert!(found.map_or(cfg!(windows), |found| found == [found[0]; 20_000]));
                }
            });
        }
    });
    assert_eq!(names_in(&sandbox.cache().join("v1/01")).len(), 1);
}

#[cfg(unix)]
#[test]
fn r10_other_versions_are_left_alone() {
    let sandbox = Sandbox::new();
    let cache = ResultCache::builder(sandbox.cache()).max_size(0).auto_evict(false).build();
    cache.insert(&key(1), &1).unwrap();
    sandbox
        .shell("cd ../cache; cp -r v1 v2; sed -i 's/\"version\": 1/\"version\": 2/' v1/01/*")
        .ok();
    assert_eq!(cache.get::<u8>(&key(1)), None);
    assert_eq!(cache.evict().count, 1);
    assert_eq!(names_in(&sandbox.cache().join("v2/01")).len(), 1);
}
