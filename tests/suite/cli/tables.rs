//! `dump`, `load`, `get`, `info`, `verify` and `compact`.

use std::io::Read;
#[cfg(unix)]
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;

use serde_json::json;

use crate::support::{Run, Sandbox, key, names_in, utf16};

const A: &str = "aa00000000000000000000000000000000000001";
const B: &str = "ab00000000000000000000000000000000000002";
const TOKEN: &str = "0123456789abcdef0123456789abcdef01234567";

fn with_table() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox
        .mtac(&format!("load t --as u32 --validity {TOKEN}"))
        .fed(format!("{B} 255\n{A} 10\n"))
        .ok();
    sandbox
}

#[test]
fn dump_prints_the_header_and_the_records_in_order() {
    let header = format!("# version 1\n# width 4\n# validity {TOKEN}\n# format");
    let sandbox = with_table();
    assert_eq!(sandbox.mtac("dump t").ok(), format!("{header} hex\n{A} 0000000a\n{B} 000000ff\n"));
    assert_eq!(sandbox.mtac("dump t --as u32").ok(), format!("{header} u32\n{A} 10\n{B} 255\n"));
    sandbox.mtac("dump t --as u64").run().exits(2).says("t: u64 values need width 8");
    sandbox.mtac("dump absent").run().exits(1).says("absent: No such file");
}

#[cfg(unix)]
#[test]
fn dump_into_load_copies_a_table_exactly() {
    let sandbox = with_table();
    sandbox.mtac("load set").fed(format!("{A}\n{B}\n")).ok();
    sandbox.mtac("load empty --width 7").ok();
    for (number, source) in ["t", "t --as u32", "set", "empty"].into_iter().enumerate() {
        sandbox.shell(&format!("$MTAC dump {source} | $MTAC load copy{number}")).ok();
        assert_eq!(
            sandbox.read(format!("copy{number}")),
            sandbox.read(source.split(' ').next().unwrap())
        );
    }
}

#[test]
fn load_takes_text_as_people_save_it() {
    let sandbox = with_table();
    let text = sandbox.mtac("dump t").ok();
    let crlf = text.replace('\n', "\r\n");
    let variants = [
        crlf.clone().into_bytes(),
        text.replace('\n', "\r").into_bytes(),
        text.replacen('\n', "\r", 1).into_bytes(),
        format!("\n{}", text.replace('\n', "\r")).into_bytes(),
        format!("\u{feff}{text}").into_bytes(),
        utf16(&crlf, u16::to_le_bytes),
        utf16(&text, u16::to_be_bytes),
        text.to_uppercase().into_bytes(),
        format!("# version history\n# width matters\n# format notes\n# validity unknown\n{text}")
            .into_bytes(),
        text.replace('\n', " \n\n  ").into_bytes(),
        text.replace(' ', "\t").trim_end().into(),
    ];
    for (number, variant) in variants.into_iter().enumerate() {
        sandbox.mtac(&format!("load {number}")).fed(variant).ok();
        assert_eq!(sandbox.read(number.to_string()), sandbox.read("t"), "variant {number}");
    }
}

#[test]
fn a_bad_line_is_reported_with_its_number_and_nothing_is_written() {
    let sandbox = with_table();
    let before = sandbox.read("t");
    let endless = "0".repeat(3 << 20);
    for bad in [
        "xyz 1",
        &format!("{A}0 1"),
        A,
        &format!("{A} -1"),
        &format!("{A} 4294967296"),
        &format!("{A} 1 2"),
        "# width 5",
        "# version 2",
        "# format u16",
        "# validity abc",
        &endless,
    ] {
        for table in ["t", "new"] {
            let ran = sandbox
                .mtac(&format!("load {table} --as u32"))
                .fed(format!("{TOKEN} 1\n\n{bad}\n"));
            assert!(ran.exits(2).says("standard input: line 3: ").err().len() < 300);
        }
    }
    assert_eq!((names_in(&sandbox.dir()), sandbox.read("t")), (vec!["t".to_owned()], before));
}

#[test]
fn only_force_replaces_another_kind_of_file() {
    let zeros = "0".repeat(40);
    for (name, options) in [
        ("notes", "--width 1"),
        ("t", "--width 1"),
        ("t", &format!("--width 4 --validity {zeros}")),
    ] {
        let sandbox = with_table();
        sandbox.write("notes", "the only copy of something that matters");
        let before = sandbox.read(name);
        for mode in ["", "--incremental"] {
            sandbox
                .mtac(&format!("load {name} {options} {mode}"))
                .run()
                .exits(2)
                .says("--force")
                .says(name);
        }
        assert_eq!(sandbox.read(name), before);
        sandbox.mtac(&format!("load {name} {options} --force")).ok();
        assert_eq!(sandbox.read(name).len(), 32);
    }
}

#[test]
fn get_takes_keys_and_unique_prefixes() {
    let sandbox = with_table();
    assert_eq!(sandbox.mtac(&format!("get t --as u32 AB {A}")).ok(), format!("{B} 255\n{A} 10\n"));
    assert_eq!(
        sandbox.mtac("get t").fed("aa0\r\n\nab\r\n").ok(),
        format!("{A} 0000000a\n{B} 000000ff\n")
    );
    assert_eq!(
        sandbox.mtac("get t --json --as u32 aa").run().json_lines(),
        [json!({ "key": A, "value": 10 })]
    );
    assert_eq!(
        sandbox.mtac("get t ac aa").run().exits(1).says("ac: not found").out(),
        format!("{A} 0000000a\n")
    );
    sandbox.mtac("get t a").run().exits(2).says("ambiguous");
    sandbox.mtac("get t").fed("aa\nnonsense\n").exits(2).says("line 2");
}

#[test]
fn every_command_sees_an_incremental_load() {
    let sandbox = with_table();
    let main = sandbox.read("t");
    sandbox.mtac("load t --incremental --as u32").fed(format!("{A} 11\n{TOKEN} 12\n")).ok();
    assert_eq!(sandbox.read("t"), main);
    assert_eq!(sandbox.mtac("get t aa --as u32").ok(), format!("{A} 11\n"));
    assert_eq!(sandbox.mtac("verify t").ok(), "t: ok\n");
    let info = &sandbox.mtac("info t --json").run().json_lines()[0];
    assert_eq!(
        [&info["records"], &info["delta_records"], &info["validity"]],
        [&json!(3), &json!(2), &json!(TOKEN)]
    );

    let merged = sandbox.mtac("dump t --as u32").ok();
    assert!(merged.ends_with(&format!("{TOKEN} 12\n{A} 11\n{B} 255\n")));
    sandbox.mtac("compact t").ok();
    assert_eq!(names_in(&sandbox.dir()), ["t"]);
    assert_eq!(sandbox.mtac("dump t --as u32").ok(), merged);
}

#[test]
fn verify_says_what_is_wrong_and_where() {
    let sandbox = with_table();
    let good = sandbox.read("t");
    let (header, first, second) = (&good[..32], &good[32..56], &good[56..]);
    for (bytes, problem) in [
        (good[..9].to_vec(), "offset 9: not an MTAC table: shorter".to_owned()),
        ([b"JUNK", &good[4..]].concat(), "offset 0: not an MTAC table".to_owned()),
        ([b"MTAC\0\0\0\x07", &good[8..]].concat(), "offset 4: MTAC version 7".to_owned()),
        ([header, second, first].concat(), format!("offset 56: key {A} is out of order")),
        ([header, first, first].concat(), format!("offset 56: key {A} is a duplicate")),
        (good[..79].to_vec(), "offset 56: a trailing partial record of 23 bytes".to_owned()),
    ] {
        sandbox.write("bad", bytes);
        let out = sandbox.mtac("verify bad").run().exits(1).out();
        assert!(out.starts_with(&format!("bad: {problem}")), "{out}");
    }
    let report = &sandbox.mtac("verify t --checked --json").run().exits(1).json_lines()[0];
    assert_eq!([&report["count"], &report["problems"][1]["offset"]], [2, 56]);
}

#[cfg(unix)]
#[test]
fn a_closed_pipe_ends_quietly_and_a_full_output_does_not() {
    let sandbox = Sandbox::new();
    sandbox
        .mtac("load t")
        .fed(String::from_iter((0..20_000).map(|n| format!("{}\n", key(n)))))
        .ok();
    let mut dump = sandbox.mtac("dump t").stderr(Stdio::piped()).start();
    dump.0.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
    let ran = dump.finish();
    assert_eq!((ran.err(), ran.0.status.signal()), (String::new(), Some(libc::SIGPIPE)));
    sandbox.shell("$MTAC dump t > /dev/full").run().exits(2).says("standard output: No space left");
}

#[test]
fn a_file_name_stays_text_in_errors() {
    let ran = Sandbox::new().mtac("info").arg("a\n\x1b[2Jb").run();
    assert_eq!(ran.err(), "mtac: a\\n\\x1b[2Jb: No such file or directory\n");
}

#[test]
fn under_another_token_get_misses() {
    let sandbox = with_table();
    assert!(sandbox.mtac(&format!("get t {A} --validity {TOKEN}")).ok().starts_with(A));
    let ran = sandbox.mtac(&format!("get t {A} --validity {A}")).run();
    assert_eq!(ran.exits(1).says("has validity token").out(), "");
}

#[cfg(unix)]
#[test]
fn running_out_of_memory_in_a_load_is_an_error() {
    let sandbox = Sandbox::new();
    let value = "0".repeat(1 << 16);
    let script = format!("seq -f '%040.0f {value}' 3000 | (ulimit -d 50000; $MTAC load t)");
    sandbox.shell(&script).run().exits(2).says("out of memory");
    assert_eq!(names_in(&sandbox.dir()), [""; 0]);
}
