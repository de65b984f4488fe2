//! What differs on Windows.

use std::ffi::OsString;
use std::io::BufRead;
use std::os::windows::ffi::OsStringExt;
use std::os::windows::fs::OpenOptionsExt;
use std::time::Duration;
use std::{fs, thread};

use mtac::hash::Algorithm;
use mtac::{Cache, Options, Validity};

use crate::support::{Run, Sandbox, key, names_in, settle, skip};

fn line(content: &str, name: &str) -> String {
    format!("{}  {name}\n", Algorithm::Sha256.digest(content.as_bytes()))
}

#[test]
fn a_save_succeeds_while_readers_have_the_table_mapped() {
    for incremental in [false, true] {
        let sandbox = Sandbox::new();
        let options = Options::new().incremental(incremental);
        let open =
            || -> Cache<u32> { options.clone().open(sandbox.path("table"), Validity::none()) };
        let mut readers = Vec::new();
        for value in 0..6 {
            let mut writer = open();
            writer.extend((0..3000).map(|number| (key(number), value)));
            writer.flush().unwrap();
            let reader = open();
            assert_eq!(reader.get(&key(7)), Some(value));
            readers.push(reader);
        }
        assert!((0..).zip(&readers).all(|(value, reader)| reader.get(&key(7)) == Some(value)));
        drop(readers);
        let mut last = Cache::open(sandbox.path("table"), Validity::none());
        last.insert(key(7), 9_u32);
        drop(last);
        assert_eq!(names_in(&sandbox.dir()), ["table"]);
    }
}

#[test]
fn a_save_outlasts_a_scanner_that_holds_the_table() {
    const SHARE_READ_ONLY: u32 = 1;
    let sandbox = Sandbox::new();
    let mut cache = Cache::open(sandbox.path("table"), Validity::none());
    cache.insert(key(1), 1_u32);
    cache.flush().unwrap();
    let held = fs::File::options()
        .read(true)
        .share_mode(SHARE_READ_ONLY)
        .open(sandbox.path("table"))
        .unwrap();
    assert!(fs::rename(sandbox.path("table"), sandbox.path("other")).is_err());
    thread::spawn(move || {
        thread::sleep(Duration::from_millis(100));
        drop(held);
    });
    cache.insert(key(1), 2);
    cache.flush().unwrap();
    assert_eq!(Cache::open(sandbox.path("table"), Validity::none()).get(&key(1)), Some(2_u32));
}

#[test]
fn lists_have_slashes_and_either_separator_is_read() {
    let sandbox = Sandbox::new();
    sandbox.write("d/e/kept", "1");
    sandbox.write("d/build/out", "2");
    for pattern in ["d/build", r"d\build", "build"] {
        assert_eq!(
            sandbox.mtac(&format!("hash d --exclude {pattern}")).ok(),
            line("1", "d/e/kept")
        );
    }
    assert_eq!(sandbox.mtac(r"hash d\e").ok(), line("1", "d/e/kept"));
    assert_eq!(sandbox.mtac("hash -c").fed(line("1", r"d\e\kept")).ok(), "d\\e\\kept: OK\n");
}

#[test]
fn a_name_that_is_not_unicode_is_hashed_and_checked() {
    let sandbox = Sandbox::new();
    let name = OsString::from_wide(&[0x61, 0xd800]);
    if fs::write(sandbox.path(&name), "1").is_err()
        || fs::read_dir(sandbox.dir()).unwrap().flatten().all(|entry| entry.file_name() != name)
    {
        return skip("this file system keeps no name that is not Unicode");
    }
    let list = sandbox.mtac("hash .").run().0.stdout;
    assert!(sandbox.mtac("hash -c").fed(list).ok().ends_with(": OK\n"));
}

#[test]
fn the_cache_is_in_local_app_data_and_takes_over_from_attributes() {
    let sandbox = Sandbox::new();
    sandbox.write("f", "1");
    settle();
    let source = || {
        let mut hash = sandbox.mtac("hash --xattr --json f");
        hash.env_remove("MTAC_CACHE_DIR").env("LOCALAPPDATA", sandbox.path("local"));
        hash.run().json_lines()[0]["source"].clone()
    };
    assert_ne!(source(), "table");
    assert_eq!(source(), "table");
    assert!(sandbox.path("local/mtac/hashes/sha256.mtac").exists());
}

#[test]
fn a_batch_file_is_replayed_until_its_input_changes() {
    let sandbox = Sandbox::new();
    sandbox.write("check.bat", "@echo ran>> runs\r\n@type input\r\n");
    for (content, runs) in [(Some("one"), 1), (None, 1), (Some("two"), 2), (None, 2)] {
        if let Some(content) = content {
            sandbox.write("input", content);
            settle();
        }
        let output = sandbox.mtac(r"run --no-stdin --input input -- .\check").ok();
        assert_eq!(output.as_bytes(), sandbox.read("input"));
        assert_eq!(sandbox.read("runs").lines().count(), runs);
    }
}

#[test]
fn a_watcher_reports_a_change_and_diff_finds_it() {
    let sandbox = Sandbox::new();
    sandbox.write("d/e/f", "1");
    sandbox.write("list", line("1", "e/f"));
    sandbox.mtac("diff d list").ok();
    let mut watcher = sandbox.mtac("watch d").start();
    let mut lines = watcher.lines();
    let mut wait_for = |content: &str| {
        let digest = Algorithm::Sha256.digest(content.as_bytes()).to_string();
        assert!(lines.find(|line| line.contains(&digest)).unwrap().contains("d/e/f"));
    };
    wait_for("1");
    sandbox.write("d/e/f", "22");
    wait_for("22");
    assert!(sandbox.mtac("diff d list").run().exits(1).out().contains("e/f"));
}

#[test]
fn names_that_windows_would_rewrite_are_read_as_they_are() {
    let sandbox = Sandbox::new();
    sandbox.write("d/a", "a");
    let dir = sandbox.path("d").canonicalize().unwrap();
    fs::create_dir(dir.join("e.")).unwrap();
    let names = ["a", "a ", "a.", "e./f", "nul"];
    for name in names {
        fs::write(dir.join(name), name).unwrap();
    }
    if names_in(&dir).len() < names.len() {
        return skip("this system keeps no such names");
    }
    let list = sandbox.mtac("hash d").ok();
    assert_eq!(list, names.map(|name| line(name, &format!("d/{name}"))).concat());
    assert_eq!(sandbox.mtac("hash -c").fed(list).ok().matches(": OK").count(), names.len());
    assert_eq!(sandbox.mtac("hash d/a.").ok(), line("a.", "d/a."));
    assert_eq!(sandbox.mtac("hash nul").ok(), line("", "nul"));
    fs::remove_dir_all(dir).unwrap();
}

#[test]
fn no_digest_is_recorded_while_a_writer_has_the_file_open() {
    let sandbox = Sandbox::new();
    let writer = fs::File::options().append(true).open(sandbox.write("f", "1")).unwrap();
    let _reader = fs::File::open(sandbox.path("f")).unwrap();
    settle();
    let source = || sandbox.mtac("hash --json f").run().json_lines()[0]["source"].clone();
    assert_eq!([source(), source()], ["read", "read"]);
    drop(writer);
    settle();
    assert_eq!([source(), source()], ["read", "table"]);
}
