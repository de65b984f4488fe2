//! The table commands, given a store.

use mtac::Token;
use mtac::store::Store;
use serde_json::json;

use super::{size_of, value};
use crate::support::{Run, Sandbox, key};

fn sample() -> Sandbox {
    let sandbox = Sandbox::new();
    let store = Store::open(sandbox.path("s"));
    let lines = store.bytes("two\nlines", Token::default());
    lines.insert(key(1), &value(1, 100_000));
    lines.insert(key(1), &[0, 0, 1, 2]);
    lines.insert(key(2), &[]);
    for byte in [1, 2] {
        store
            .bytes("texts", Token::new([byte; 20]))
            .insert(key(1), &[byte, b'a', b'a'][..=byte.into()]);
    }
    store.flush().unwrap();
    sandbox
}

#[test]
fn info_lists_the_maps() {
    let sandbox = sample();
    let (size, zeros) = (size_of(&sandbox.path("s")), Token::default());
    assert_eq!(
        sandbox.mtac("info s --map").arg("two\nlines").ok(),
        format!(
            "bytes: {size}\nevicted_values: 0\nevicted_bytes: 0\nmap: values=2 bytes=4 validity={zeros} two\\nlines\n"
        )
    );
    let info = sandbox.mtac("info s --json").run().json_lines().remove(0);
    let names = info["maps"].as_array().unwrap().iter().map(|map| map["name"].clone());
    assert_eq!(json!(Vec::from_iter(names)), json!(["texts", "texts", "two\nlines"]));
    sandbox.mtac("info s --map absent").run().exits(1).says("s: no map absent has values");
    sandbox.mtac("info .").run().exits(1).says("holds no store");
    sandbox.mtac("info s/0-00000000.mtac-log --map a").run().exits(2).says("give its directory");
    sandbox.write("file", "");
    sandbox.mtac("info file --map a").run().exits(2).says("--map is for a store");
}

#[test]
fn dump_and_get_print_values_as_they_are_stored() {
    let (sandbox, one, token) = (sample(), key(1), Token::new([2; 20]));
    let dumped = sandbox.mtac("dump s").ok();
    assert!(
        dumped.contains(&format!("# map texts\n# validity {token}\n{one} 026161\n")),
        "{dumped}"
    );
    assert_eq!(dumped.lines().count(), 10);
    let get = |words: &str| sandbox.mtac(&format!("get s {words}")).run();
    assert_eq!(
        get(&format!("--map texts --validity {token} {one}")).ok(),
        format!("{one} 026161\n")
    );
    let zeros = Token::default();
    assert_eq!(
        get(&format!("--validity {zeros} --as u32 {}", &one.to_string()[..6])).ok(),
        format!("{one} 258\n")
    );
    get(&format!("--validity {zeros} --as u32 {}", key(2))).exits(2).says(&key(2).to_string());
    get(&format!("--validity {zeros} {}", key(3))).exits(1).says("not found");
    get(&format!("--map texts {one}")).exits(2).says("pick one with --validity");
}

#[test]
fn verify_finds_damage_and_changes_nothing_and_compact_frees_space() {
    let sandbox = sample();
    assert_eq!(sandbox.mtac("verify s").ok(), "s: ok\n");
    let before = sandbox.mtac("dump s").ok();
    let mut bytes = sandbox.read("s/0-00000000.mtac-log");
    bytes[5000] ^= 1;
    sandbox.write("s/0-00000000.mtac-log", &bytes);
    let said = sandbox.mtac("verify s").run().exits(1).out();
    assert!(
        said.ends_with(&format!("the record of key {} fails its checksum\n", key(1))),
        "{said}"
    );
    assert!(sandbox.read("s/0-00000000.mtac-log") == bytes);
    sandbox.mtac("compact s").ok();
    assert!(size_of(&sandbox.path("s")) < 10_000);
    assert_eq!(
        [sandbox.mtac("dump s").ok(), sandbox.mtac("verify s").ok()],
        [before, "s: ok\n".into()]
    );
}
