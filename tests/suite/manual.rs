//! The transcripts in the docs, run as a reader would type them.

use std::path::Path;
use std::{env, fs};

use mtac::Token;
use mtac::store::Store;

use crate::support::{MTAC, Run, Sandbox, has_programs, names_in, settle};

/// The files and branches that the pages speak of.
const SCENE: &str = r#"
mkdir photos archive data src
echo sunrise > photos/a.jpg; echo harbour > photos/b.jpg
echo Dear all > archive/letter.txt; echo pixels > archive/scan.tif
echo started > data/feed.log; echo one two > data/words.txt
echo 'a = 1' > src/a.py; echo 'b = 2' > src/b.py
echo 'echo $(ls src | wc -l) files are fine' > check.sh
git init -qb main; git add .; git commit -qm Start
change() { echo "$2" >> "$1"; git add "$1"; git commit -qm "$2"; }
git switch -qc fix; change parser 'Fix the parser'
git switch -qc wip; change layout 'Try a new layout'
git switch -qc search main; change search 'Add a search'; change search 'Rank its results'
git switch -qc docs main; change guide 'Write a guide'
git switch -q main; git merge -q docs; git cherry-pick fix
git merge -q --squash search; git commit -qm Search
change notes 'Add notes'
cp -r "$STORED/store-1" my-tool
"#;

/// The programs outside the base system that a page may use. A block is skipped if it needs one
/// that is not installed.
const OPTIONAL_PROGRAMS: [&str; 5] = ["b3sum", "getfattr", "jq", "setfattr", "strace"];

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The name and text of the README and of each page in `docs/`.
fn pages() -> impl Iterator<Item = (String, String)> {
    let docs = names_in(&Path::new(ROOT).join("docs")).into_iter();
    let docs = docs.filter(|name| name.ends_with(".md")).map(|name| format!("docs/{name}"));
    docs.chain(["README.md".to_owned()]).map(|name| {
        let text = fs::read_to_string(Path::new(ROOT).join(&name)).unwrap();
        (name, text)
    })
}

/// Each command of a `console` block, with what it is said to print.
fn transcript(block: &str) -> Vec<(&str, String)> {
    let mut steps = Vec::new();
    for line in block.lines() {
        match line.strip_prefix("$ ") {
            Some(command) => steps.push((command, String::new())),
            None => steps.last_mut().unwrap().1.extend([line, "\n"]),
        }
    }
    steps
}

fn can_run(steps: &[(&str, String)]) -> bool {
    let words = steps.iter().flat_map(|(command, _)| command.split(|c: char| !c.is_alphanumeric()));
    has_programs(&Vec::from_iter(words.filter(|word| OPTIONAL_PROGRAMS.contains(word))))
}

/// Leaves the store that the README goes on to dump.
fn run_the_readmes_program(sandbox: &Sandbox) {
    let store = Store::builder().max_size(100 << 20).open(sandbox.path(".cache/my-tool"));
    let words = store.map_by::<String, Vec<String>>("words", Token::of_this_build());
    let text = "split only once";
    words.get_or_insert_with(text, || text.split(' ').map(Into::into).collect());
}

#[test]
fn every_page_has_an_example_that_is_tested() {
    for (name, page) in pages() {
        let has_rust = page.contains("```rust");
        let is_reference = ["docs/architecture.md", "docs/performance.md"].contains(&&*name);
        assert!(is_reference || has_rust || page.contains("```console\n"), "{name} has no example");
        let is_compiled = include_str!("../../src/lib.rs").contains(&format!("\"../{name}\""));
        assert!(is_compiled || !has_rust, "src/lib.rs does not compile the Rust in {name}");
    }
}

#[test]
fn every_transcript_shows_what_its_commands_print() {
    let search_path =
        format!("{}:{}", Path::new(MTAC).parent().unwrap().display(), env::var("PATH").unwrap());
    let mut wrong = String::new();
    for (name, page) in pages().filter(|(_, page)| page.contains("```console\n")) {
        let sandbox = Sandbox::new();
        sandbox.shell(SCENE).env("STORED", Path::new(ROOT).join("tests/stored")).ok();
        if name == "README.md" {
            run_the_readmes_program(&sandbox);
        }
        let blocks = page.split("```console\n").skip(1);
        let transcripts = blocks.map(|rest| transcript(rest.split_once("```").unwrap().0));
        for (command, shown) in transcripts.filter(|steps| can_run(steps)).flatten() {
            settle();
            let printed = sandbox
                .shell(&format!("exec 2>&1; {command}"))
                .env("PATH", &search_path)
                .run()
                .out();
            if printed != shown {
                wrong += &format!("{name}: $ {command}\n{printed}");
            }
        }
    }
    assert!(wrong.is_empty(), "these print something else:\n{wrong}");
}
