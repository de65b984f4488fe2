//! `info`, `verify` and `dump --decode`, given what mtac itself stores.

use std::os::unix::fs::MetadataExt;

use mtac::Token;
use mtac::hash::Algorithm;
use mtac::monitor::History;
use mtac::store::Store;
use serde_json::{Value, json};

use crate::support::{Run, Sandbox, key, set_mode, settle};

const LEDGER: &str = "../.local/state/mtac/scrub-ledger";

/// A user who has hashed, scrubbed and run things, in a repository with a squashed branch.
fn used() -> Sandbox {
    let sandbox = Sandbox::new();
    let script = "mkdir data; echo one > data/a; echo three > data/b; touch -d @1700000000.5 data/a
                  git init -qb main; git add .; git commit -qm one; git switch -qc topic
                  touch c; git add c; git commit -qm two; git switch -q main
                  git merge -q --squash topic; git commit -qm squashed";
    sandbox.shell(script).ok();
    settle();
    let script = "$MTAC hash -a md5 data; $MTAC hash -a sha1 data/a; $MTAC scrub data
                  $MTAC run -i data/a echo hello; $MTAC git generation main
                  $MTAC git merged --into main";
    sandbox.shell(script).ok();
    let history = History::builder().cache_dir(sandbox.cache()).build();
    for text in ["old", "newer"] {
        history.record("log", &Algorithm::Sha1.digest(text), text.len() as u64).unwrap();
    }
    sandbox
}

fn items(sandbox: &Sandbox, place: &str) -> Vec<Value> {
    let ran = sandbox.mtac(&format!("info --json {place}")).run();
    ran.exits(0).json_lines()[0]["items"].as_array().unwrap().clone()
}

fn item(sandbox: &Sandbox, place: &str, kind: &str) -> Value {
    let items = items(sandbox, place);
    let found = items.iter().find(|item| item["kind"] == kind);
    found.unwrap_or_else(|| panic!("no {kind} in {items:?}")).clone()
}

#[test]
fn info_gives_the_count_size_and_place_of_each_kind() {
    let sandbox = used();
    for (place, kind, count) in [
        ("", "md5 digests", 2),
        ("", "sha1 digests", 1),
        ("", "results", 1),
        ("", "history", 2),
        ("", "ledger", 2),
        ("../cache", "md5 digests", 2),
        (LEDGER, "ledger", 2),
        (".git/cache", "generations", 1),
    ] {
        let item = item(&sandbox, place, kind);
        let size = "find \"$0\" \"$0.mtac-delta\" -type f -exec cat {} + | wc -c";
        let size = sandbox.shell(size).arg(item["path"].as_str().unwrap()).ok();
        assert_eq!(
            [&item["count"], &item["bytes"]],
            [count, size.trim().parse().unwrap()],
            "{item}"
        );
    }
    assert!(items(&sandbox, "../cache").iter().all(|item| item["kind"] != "ledger"));
    let text = sandbox.mtac("info").ok();
    let row = text.lines().find(|line| line.starts_with("results ")).unwrap();
    assert!(row.contains(" 1 ") && row.contains(" B ") && row.ends_with("/cache/v1"), "{text}");
}

#[test]
fn each_place_that_info_lists_can_be_given_back() {
    let sandbox = used();
    for item in [items(&sandbox, ""), items(&sandbox, ".git/cache")].concat() {
        let path = item["path"].as_str().unwrap();
        sandbox.mtac("info").arg(path).ok();
        assert_eq!(sandbox.mtac("verify").arg(path).ok(), format!("{path}: ok\n"));
    }
    assert_eq!(item(&sandbox, "../cache/v1", "results")["count"], 1);
    sandbox.mtac("dump ../cache/v1").run().exits(2).says("JSON already");
    sandbox.write("api/v1/00/notes.json", "");
    sandbox.mtac("verify api/v1").run().exits(1).says("holds no store");
}

#[test]
fn gc_accounts_for_the_entries_that_info_counts() {
    let sandbox = used();
    let stored = ["results", "last runs"].map(|kind| (kind, item(&sandbox, "", kind)));
    let kept = sandbox.mtac("gc --json").run().json_lines().remove(0);
    let freed = sandbox.mtac("gc --json --older-than 0").run().json_lines().remove(0);
    for (kind, item) in stored {
        let name = kind.replace(' ', "_");
        let amount = json!({ "count": item["count"], "bytes": item["bytes"] });
        assert_eq!([&kept["remaining"][&name], &freed[&name]], [&amount; 2]);
    }
}

#[test]
fn looking_changes_and_creates_nothing() {
    let sandbox = Sandbox::new();
    for command in ["info", "verify"] {
        assert!(sandbox.mtac(command).ok().ends_with("/cache: nothing is stored\n"));
    }
    assert_eq!(sandbox.shell("ls -A ..").ok(), "work\n");

    let sandbox = used();
    let files = || sandbox.shell("find .. -type f -exec ls -l --full-time {} + | sort").ok();
    let before = files();
    for words in ["info", "verify", "info .git/cache", "verify .git/cache", "gc --dry-run"] {
        sandbox.mtac(words).ok();
    }
    assert_eq!(files(), before);
}

#[test]
fn verify_finds_a_flipped_bit_in_everything_that_mtac_keeps() {
    let sandbox = used();
    sandbox.shell("$MTAC compact ../cache/hashes/md5.mtac; cp ../cache/hashes/md5.mtac copy").ok();
    sandbox.mtac("compact ../cache/history/versions.mtac").ok();
    let find = |pattern: &str| sandbox.shell(&format!("ls {pattern}")).ok().trim().to_owned();
    for (place, file, offset) in [
        ("", "../cache/hashes/md5.mtac", 60),
        ("", "../cache/hashes/md5.mtac", 20),
        ("", "../cache/hashes/md5.mtac", 0),
        ("copy", "copy", 60),
        ("../cache", "../cache/history/versions.mtac", 60),
        ("", &find("../cache/v1/*/*"), 200),
        (&find("../cache/v1/*/*"), &find("../cache/v1/*/*"), 200),
        ("", LEDGER, 0),
        (LEDGER, LEDGER, 40),
        (".git/cache", ".git/cache/generations", 55),
        (".git/cache/generations", ".git/cache/generations", 55),
    ] {
        let verify = || sandbox.mtac(&format!("verify {place}")).run();
        assert!(verify().ok().lines().all(|line| line.ends_with(": ok")), "{place}");
        let good = sandbox.read(file);
        let mut bad = good.clone();
        bad[offset] ^= 2;
        sandbox.write(file, &bad);
        let said = verify().exits(1).out();
        let damaged = Vec::from_iter(said.lines().filter(|line| !line.ends_with(": ok")));
        assert!(
            damaged.len() == 1 && damaged[0].contains(file.trim_start_matches("../")),
            "{said}"
        );
        assert!(sandbox.read(file) == bad);
        sandbox.write(file, good);
    }
}

#[test]
fn a_store_inside_a_cache_is_listed_and_checked() {
    let sandbox = used();
    for cache in ["../cache", ".git/cache"] {
        let store = Store::open(sandbox.path(cache).join("other"));
        store.bytes("map", Token::default()).insert(key(1), &[7; 5000]);
        store.flush().unwrap();
        let is_it = |item: &Value| item["kind"] == "store" && item["count"] == 1;
        assert!(items(&sandbox, cache).iter().any(is_it));
        let file = sandbox.shell(&format!("ls {cache}/other/*.mtac-log")).ok().trim().to_owned();
        let mut bytes = sandbox.read(&file);
        bytes[2500] ^= 1;
        sandbox.write(&file, bytes);
        let report = sandbox.mtac(&format!("verify --json {cache}")).run().exits(1).json_lines();
        assert_eq!(report[0]["problems"][0]["path"], file);
    }
}

#[test]
fn what_cannot_be_read_is_named_and_the_rest_is_still_shown() {
    let sandbox = used();
    sandbox.shell("chmod -R a+rX ..").ok();
    set_mode(&sandbox.cache().join("hashes/md5.mtac"), 0o000);
    for command in ["info", "verify"] {
        let ran = sandbox.unprivileged_mtac(command).run();
        assert!(
            ran.exits(1).says("md5.mtac: ").says("ermission denied").out().contains("sha1.mtac")
        );
    }
}

#[test]
fn a_checksum_list_and_a_ledger_are_sent_to_their_own_commands() {
    let sandbox = used();
    sandbox.shell("$MTAC hash data > 'my sums'; $MTAC hash --tag data > tagged").ok();
    for list in ["my sums", "tagged"] {
        let said = sandbox.mtac("verify").arg(list).run().exits(2).says("hash --check").err();
        let (_, advice) = said.split_once("with: mtac").unwrap();
        assert_eq!(sandbox.shell(&format!("$MTAC {advice}")).ok(), "data/a: OK\ndata/b: OK\n");
    }
    sandbox.mtac(&format!("dump --decode {LEDGER}")).run().exits(2).says("scrub --list");
    sandbox.mtac("dump --decode ../cache").run().exits(2).says("mtac info");
    sandbox.mtac("info .git/refs").run().exits(1).says("holds no store");
    sandbox.mtac("verify data").run().exits(1).says("data: Is a directory, and holds no store");
}

#[test]
fn one_file_of_something_whole_is_not_called_damaged() {
    let sandbox = used();
    let script = "cd ../cache/last-runs; cd $(ls | head -n 1); $MTAC verify $(ls | head -n 1)";
    assert!(sandbox.shell(script).ok().ends_with(".run: ok\n"));
    for options in ["", "--incremental"] {
        let value = options.len();
        sandbox.mtac(&format!("load t --as u32 {options}")).fed(format!("{} {value}", key(1))).ok();
    }
    for (pattern, advice) in
        [("t.mtac-delta", "give the table"), (".git/cache/mtac/*.mtac-log", "give its directory")]
    {
        sandbox.shell(&format!("$MTAC verify {pattern}")).run().exits(2).says(advice);
    }
    sandbox.write("notes.json", "{}");
    assert!(sandbox.mtac("verify notes.json").run().exits(1).out().contains("not an MTAC table"));
}

#[test]
fn decode_names_the_fields_of_mtacs_own_records() {
    let sandbox = used();
    let decode = |path: &str| sandbox.mtac(&format!("dump --decode {path}")).run();
    let record = decode("../cache/hashes/sha1.mtac").exits(0).json_lines().remove(0);
    let size = sandbox.path("data/a").metadata().unwrap().size();
    assert_eq!(
        json!([record["algorithm"], record["size"], record["mtime"], record["digest"]]),
        json!([
            "sha1",
            size,
            "2023-11-14T22:13:20.5Z",
            Algorithm::Sha1.digest("one\n").to_string()
        ])
    );

    let versions = decode("../cache/history/versions.mtac").exits(0).json_lines();
    let fields = |it: &Value| json!([it["digest"], it["size"], it["superseded"].is_string()]);
    let expected = [("newer", false), ("old", true)].map(|(text, is_old)| {
        json!([Algorithm::Sha1.digest(text).to_string(), text.len(), is_old])
    });
    assert_eq!(Vec::from_iter(versions.iter().map(fields)), expected);

    let commit = sandbox.shell("git rev-parse main").ok();
    let generations = decode(".git/cache/generations").exits(0).json_lines();
    assert!(generations.contains(&json!({ "commit": commit.trim(), "generation": 1 })));

    sandbox.shell("$MTAC compact ../cache/hashes/md5.mtac").ok();
    let mut table = sandbox.read("../cache/hashes/md5.mtac");
    table[60] ^= 1;
    sandbox.write("damaged", table);
    let records = decode("damaged").exits(1).json_lines();
    assert!(records[0]["damaged"] == true && records[0]["digest"].is_null());
    assert!(records[1]["digest"].is_string());
}

#[test]
fn decode_shows_a_stores_real_keys_and_values_as_text() {
    let sandbox = Sandbox::new();
    let (store, token, odd) = (Store::open(sandbox.path("s")), Token::default(), "\"\n\x1b[2J");
    let labels = store.map_by::<(String, u32), Vec<String>>(odd, token);
    labels.insert(&(odd.to_owned(), 7), &vec![odd.to_owned()]);
    store.bytes("raw", token).insert(key(1), &[0, 255]);
    store.flush().unwrap();
    let (ran, validity) = (sandbox.mtac("dump s --decode").run(), token.to_string());
    assert!(!ran.ok().contains('\x1b'));
    let raw = json!({
        "map": "raw", "validity": validity, "key": key(1).to_string(), "key_is_hex": true,
        "value": "00ff", "value_is_hex": true,
    });
    let typed = json!({ "map": odd, "validity": validity, "key": [odd, 7], "value": [odd] });
    assert_eq!(ran.json_lines(), [typed, raw.clone()]);
    assert_eq!(sandbox.mtac("dump s --decode --map raw").run().json_lines(), [raw]);
}
