//! Verdicts in `cache/verdicts`.

use super::merged::{TWO, VERBS, scene};
use crate::support::{Run, Sandbox};

#[test]
fn a_verdict_is_remembered_while_the_target_only_grows() {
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
        let log = std::fs::read_to_string(log).unwrap();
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
    let mut table = sandbox.read(".git/cache/verdicts");
    table.iter_mut().skip(72).step_by(152).for_each(|byte| *byte ^= 1);
    sandbox.write(".git/cache/verdicts", table);
    assert_eq!(ask(":"), ("unmerged open\nunmerged topic\n".to_owned(), 1));
}

/// The verdicts' token has git's version in it, so the sample is given today's.
#[test]
fn stored_verdicts_are_hits_and_are_written_as_they_were() {
    let stored = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/verdicts-1");
    let sample = |name: &str| std::fs::read(stored.join(name)).unwrap();
    let sandbox = Sandbox::new();
    sandbox.shell(std::str::from_utf8(&sample("recipe.sh")).unwrap()).ok();
    assert_eq!(sandbox.read(".git/cache/commit-paths"), sample("commit-paths"));
    let today = sandbox.read(".git/cache/verdicts");
    let table = [&today[..32], &sample("verdicts")[32..]].concat();
    assert_eq!(today, table);
    // Only the table can answer now.
    sandbox.shell("rm .git/objects/$(git rev-parse main~ | sed 's,..,&/,')").ok();
    let expected = "merged main\nunmerged open\nrebased picked\nunmerged undone\n";
    assert_eq!(sandbox.mtac("git merged --verbose").run().says("undone: reverted").ok(), expected);
}
