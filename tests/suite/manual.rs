//! The transcripts in the docs, run as a reader would type them.

use std::path::Path;
use std::{env, fs};

use crate::support::{MTAC, Run, Sandbox, names_in, settle};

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

/// Each command of the page's `console` blocks, with what it is said to print.
fn transcript(page: &str) -> Vec<(&str, String)> {
    let mut steps = Vec::new();
    let blocks = page.split("```console\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    for line in blocks.flat_map(str::lines) {
        match line.strip_prefix("$ ") {
            Some(command) => steps.push((command, String::new())),
            None => steps.last_mut().unwrap().1.extend([line, "\n"]),
        }
    }
    steps
}

#[test]
fn every_transcript_shows_what_its_commands_print() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let pages = names_in(&root.join("docs")).into_iter().map(|name| format!("docs/{name}"));
    let search_path =
        format!("{}:{}", Path::new(MTAC).parent().unwrap().display(), env::var("PATH").unwrap());
    let mut wrong = String::new();
    for name in pages.chain(["README.md".to_owned()]) {
        let page = fs::read_to_string(root.join(&name)).unwrap();
        let (steps, sandbox) = (transcript(&page), Sandbox::new());
        let is_reference = ["docs/architecture.md", "docs/performance.md"].contains(&&*name);
        assert_eq!(steps.is_empty(), is_reference, "{name}");
        sandbox.shell(SCENE).env("STORED", root.join("tests/stored")).ok();
        for (command, shown) in steps {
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
