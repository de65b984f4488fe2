//! Partial clones, of a remote in the same sandbox.

use super::merged::{TWO, scene};
use crate::support::{Run, Sandbox};

/// Twelve branches that landed amid other edits, and one each of the other kinds.
fn clone_with(filter: &str) -> Sandbox {
    let main = format!(
        "for n in 2 5 8 11 14 17 23 26 29 32 35 38; do
           git branch b$n; put f$n $n; edit f \"\\$a $n.\"; on b$n; edit f s/^$n$/y$n/; on main; git cherry-pick b$n
         done
         put list $(seq 50 70); on -b open; put never 1; on -b moved main; edit list s/^51/z/; on main; move list again; edit again s/^60/w/; squash moved
         squash topic; edit f s/x/later/; git branch old main~3
         git config uploadpack.allowFilter true; git config uploadpack.allowAnySHA1InWant true
         git clone -q --bare --filter={filter} file://$PWD partial"
    );
    scene(TWO, &main)
}

/// What a command prints in the clone, and how often it fetched.
fn fetching(sandbox: &Sandbox, words: &str) -> (String, usize) {
    let log = sandbox.write("../trace", "");
    let out = sandbox.mtac(&format!("git -C partial {words}")).env("GIT_TRACE", &log).ok();
    (out, std::fs::read_to_string(log).unwrap().matches("built-in: git fetch").count())
}

#[test]
fn merged_fetches_in_a_few_batches() {
    for (filter, most) in [("blob:none", 4), ("tree:0", 8)] {
        let sandbox = clone_with(filter);
        let (out, fetches) = fetching(&sandbox, "merged");
        assert_eq!(out, sandbox.mtac("git merged").ok());
        assert_eq!(out.matches("unmerged").count(), 1, "{out}");
        assert!((1..=most).contains(&fetches), "{filter}: {fetches}");
        assert_eq!(fetching(&sandbox, "merged"), (out, 0));
    }
}

#[test]
fn cherry_fetches_in_a_few_batches() {
    for (filter, most) in [("blob:none", 1), ("tree:0", 2)] {
        let sandbox = clone_with(filter);
        let (out, fetches) = fetching(&sandbox, "cherry main topic");
        assert_eq!(out, sandbox.shell("git cherry main topic").ok());
        assert!((1..=most).contains(&fetches), "{filter}: {fetches}");
    }
}

#[test]
fn offline_the_branches_that_can_be_judged_are() {
    let sandbox = clone_with("blob:none");
    let ask = "git -C partial merged --json b8 old open";
    let verdicts = |lines: Vec<serde_json::Value>| {
        Vec::from_iter(
            lines
                .iter()
                .map(|line| line["doubt"].as_str().or(line["status"].as_str()).unwrap().to_owned()),
        )
    };
    let forbidden = sandbox.mtac(ask).env("GIT_NO_LAZY_FETCH", "1").run().json_lines();
    assert_eq!(verdicts(forbidden), ["missing-objects", "merged", "unmerged"]);
    sandbox.shell("mv .git away").ok();
    assert_eq!(
        verdicts(sandbox.mtac(ask).run().json_lines()),
        ["missing-objects", "merged", "unmerged"]
    );
    assert_eq!(fetching(&sandbox, "merged").1, 1);
    sandbox.shell("mv away .git").ok();
    assert_eq!(verdicts(sandbox.mtac(ask).run().json_lines()), ["rebased", "merged", "unmerged"]);
}
