//! What is kept in `.git/cache`.

use std::fs;
use std::path::{Path, PathBuf};

use mtac::store::Store;
use mtac::{RawCache, Table};

use super::history::History;
use super::merged::{TWO, VERBS, scene};
use crate::support::{Run, Sandbox, names_in};

#[test]
fn a_verdict_is_cached_while_the_target_only_grows() {
    let sandbox = scene(
        TWO,
        "on -b open; edit f s/^30/y/; on main; squash topic; for n in $(seq 17); do put a $n; done",
    );
    let mut runs = 0;
    let mut ask = |script: &str| {
        runs += 1;
        sandbox.shell(&format!("{VERBS}; {script}")).ok();
        let log = sandbox.path(format!("../trace-{runs}"));
        let statuses = sandbox.mtac("git merged open topic").env("GIT_TRACE", &log).ok();
        let log = fs::read_to_string(log).unwrap();
        (statuses, log.matches("git rev-list --parents").count())
    };
    let same = "unmerged open\nsquashed topic\n".to_owned();
    assert_eq!(
        [ask(":"), ask(":"), ask("edit f 1d; put c 1")],
        [1, 0, 1].map(|walks| (same.clone(), walks))
    );
    assert_eq!(ask("squash open").0, "rebased open\nsquashed topic\n");
    assert_eq!(ask("git reset -q --hard HEAD~2").0, same);
    assert_eq!(ask("git reset -q --hard HEAD~19; put d 1").0, "unmerged open\nunmerged topic\n");
    // A damaged record is a miss.
    sandbox.shell("find .git/cache/mtac -type f -exec sed -i s/./x/g {} +").ok();
    assert_eq!(ask(":"), ("unmerged open\nunmerged topic\n".to_owned(), 1));
}

#[test]
fn a_landing_is_in_doubt_while_a_later_version_of_its_file_is_missing() {
    let sandbox = scene(TWO, "squash topic; edit f s/^30/later/");
    let blob = ".git/objects/$(git rev-parse main:f | sed 's,..,&/,')";
    sandbox.shell(&format!("mv {blob} ../blob")).ok();
    let ask = || sandbox.mtac("git merged topic").run();
    assert_eq!(ask().says("topic: objects are missing").ok(), "unmerged topic\n");
    // The doubt was not cached.
    sandbox.shell(&format!("mv ../blob {blob}")).ok();
    assert_eq!(ask().ok(), "squashed topic\n");
}

fn stored(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored").join(name)
}

/// Runs a sample's recipe up to the line that needs the tables which the store has replaced.
fn follow_recipe(sample: &str, until: &str) -> Sandbox {
    let (sandbox, recipe) = (Sandbox::new(), stored(sample).join("recipe.sh"));
    sandbox.shell(fs::read_to_string(recipe).unwrap().split_once(until).unwrap().0).ok();
    sandbox
}

#[test]
fn the_old_tables_are_removed_and_the_answers_stay() {
    let sandbox = follow_recipe("verdicts-1", "$MTAC git merged");
    for table in [
        "verdicts-1/verdicts",
        "verdicts-1/commit-paths",
        "side-tables-1/patch-ids",
        "side-tables-1/patch-shapes",
    ] {
        let name = table.split_once('/').unwrap().1;
        sandbox.write(format!(".git/cache/{name}"), fs::read(stored(table)).unwrap());
    }
    sandbox.write(".git/cache/patch-ids.mtac-delta", "");
    sandbox.write(".git/cache/another-tools", "");
    let expected = "unmerged open\nrebased picked\nunmerged undone\n";
    assert_eq!(sandbox.mtac("git merged").ok(), expected);
    assert_eq!(names_in(&sandbox.path(".git/cache")), ["another-tools", "mtac"]);
    // Only the store can answer now.
    sandbox.shell("rm .git/objects/$(git rev-parse main~ | sed 's,..,&/,')").ok();
    assert_eq!(sandbox.mtac("git merged --verbose").run().says("undone: reverted").ok(), expected);
}

/// Values that are computed in a new way need a new token, or old and new ones would be compared.
#[test]
fn facts_about_commits_are_computed_as_in_the_samples() {
    let verdicts = follow_recipe("verdicts-1", "$MTAC compact");
    let patches = follow_recipe("side-tables-1", "cd ..");
    patches.mtac("git -C repository cherry main topic").ok();
    for (git_dir, sample, name) in [
        (verdicts.path(".git"), "verdicts-1", "commit-paths"),
        (patches.path("repository/.git"), "side-tables-1", "patch-shapes"),
        (patches.path("repository/.git"), "side-tables-1", "patch-ids"),
    ] {
        let table = Table::new(fs::read(stored(sample).join(name)).unwrap()).unwrap();
        let store = Store::open_existing(git_dir.join("cache/mtac")).unwrap();
        // The token of the patch ids has git's version in it.
        let stats = store.stats();
        let token = stats.maps.iter().find(|map| map.name == name).unwrap().token;
        assert!(name == "patch-ids" || token == table.token());
        assert!(!table.is_empty());
        for (key, checked) in table.iter() {
            let value = store.bytes(name, token).get(&key);
            assert_eq!(value.as_deref(), Some(&checked[..checked.len() - 4]), "{name}");
        }
    }
}

#[test]
fn no_flipped_bit_changes_a_generation() {
    let mut history = History::new("");
    history.sandbox.mtac("git generation").ok();
    let files = [".git/cache/generations", ".git/cache/generations.crc32"];
    let [table, checksum] = files.map(|name| history.sandbox.read(name));
    assert_eq!(checksum, format!("{:08x}\n", crc32fast::hash(&table[32..])).as_bytes());
    history.commit("new", &["k"]);
    let (sandbox, new) = (&history.sandbox, history.id("new"));
    let ask = || sandbox.mtac(&format!("git generation --ancestors {new}")).ok();
    let expected = ask();
    let healthy = files.map(|name| sandbox.read(name));
    for at in (0..table.len()).filter(|at| at % 24 == 7 || at % 37 == 0) {
        let mut damaged = table.clone();
        damaged[at] ^= 0x10;
        sandbox.write(files[0], damaged);
        sandbox.write(files[1], &checksum);
        // A table from the original implementation has no checksum.
        if at % 48 == 7 {
            fs::remove_file(sandbox.path(files[1])).unwrap();
        }
        assert_eq!(ask(), expected, "byte {at}");
        assert_eq!(files.map(|name| sandbox.read(name)), healthy, "byte {at}");
    }
    assert_eq!(RawCache::open_existing(sandbox.path(files[0])).unwrap().iter().count(), 11);
}
