//! `merged` on random histories, against a judge that merges every branch into every commit.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::merged::VERBS;
use crate::support::{Run, Sandbox, rounds};

const BRANCHES: usize = 7;

/// Whatever git cannot do without a conflict is left out, so subjects say what really happened.
const PREAMBLE: &str = r#"git init -q -b main; git config gc.auto 0; git config maintenance.auto false
    for f in 0 1 2; do seq -f "$f.%g" 36 > f$f; done; git add .; git commit -qm start
    try() { ( eval "$1" ) > /dev/null 2>&1 || { git cherry-pick --quit; git reset -q --hard; on main; }; }
    reverse() { git revert -n $(git log -1 --first-parent --format='%H' --grep="^$1") && git commit -qm "$2" -m "$3"; }
    last() { git log -1 --first-parent --format=%H --grep="^$1"; }"#;

fn script(seed: u32) -> String {
    let random = &mut fastrand::Rng::with_seed(seed.into());
    let mut lines = Vec::from_iter((0..3).flat_map(|file| (1..=36).map(move |line| (file, line))));
    random.shuffle(&mut lines);
    let mut edit = |random: &mut fastrand::Rng, text: &str| {
        let (file, line) = lines.pop().unwrap();
        let what = [format!("c {text}"), format!("a {text}"), "d".to_owned()];
        format!("edit f{file}* '/^{file}\\.{line}$/{}'", what[random.usize(..3)])
    };
    // For each branch: its number of commits, and how far along it is.
    let (mut script, mut branches) = (format!("{VERBS}; {PREAMBLE}\n"), Vec::<(usize, u8)>::new());
    for turn in 0..60 {
        let b = random.usize(..BRANCHES).min(branches.len());
        let Some((commits, stage)) = branches.get_mut(b) else {
            let commits = random.usize(1..4);
            writeln!(script, "on -b b{b}").unwrap();
            for k in 0..commits {
                match random.u8(..8) {
                    0 => writeln!(script, "put new{b}{k} b{b}.{k}"),
                    _ => writeln!(script, "{}", edit(random, &format!("b{b}.{k}"))),
                }
                .unwrap();
            }
            script += "on main\n";
            branches.push((commits, 0));
            continue;
        };
        let (all, file) = (format!("b{b}~{commits}..b{b}"), random.usize(..3));
        let announce = |what: &str, random: &mut fastrand::Rng| match random.bool() {
            true => format!("\"This reverts commit $(last '{what}').\""),
            false => "why".to_owned(),
        };
        let step = match (*stage, random.u8(..12)) {
            (_, 0..3) => edit(random, &format!("main.{turn}")),
            (_, 3) => format!("move f{file}* f{file}-{turn}"),
            (0, 4) => format!(
                "on -B side && git cherry-pick {all} && on main && git merge --no-ff -s ours side -m ours"
            ),
            (0, 5) => format!(
                "on -B side && git cherry-pick {all} && on main && git merge --no-ff side -m merge"
            ),
            (0, 6..9) => format!(
                "for c in $(git rev-list --reverse {all}); do git cherry-pick -n $c && git commit -qm 'land b{b}' || exit; done"
            ),
            (0, _) => format!("git merge --squash b{b} && git commit -qm 'land b{b}'"),
            (_, 4) => format!("sed -i 's/^b{b}.0/reworded &/' * && git commit -qam reword"),
            (1, 5) => format!("on b{b} && git merge main -m back && on main"),
            (1, _) => format!(
                "reverse 'land b{b}' 'undo b{b}' {}",
                announce(&format!("land b{b}"), random)
            ),
            (2, _) => format!(
                "reverse 'undo b{b}' 'redo b{b}' {}",
                announce(&format!("undo b{b}"), random)
            ),
            _ => format!(
                "reverse 'redo b{b}' 'undo b{b}' {}",
                announce(&format!("redo b{b}"), random)
            ),
        };
        *stage = match *stage {
            0 if step.contains("land b") || step.contains("-m merge") => 1,
            1 | 3 if step.starts_with("reverse") => 2,
            2 if step.starts_with("reverse") => 3,
            stage => stage,
        };
        // Each branch is judged as it was before any merge back, too.
        let step = step.replace(&format!("on b{b} &&"), &format!("on -B back{b} b{b} &&"));
        writeln!(script, "try '{}'", step.replace('\'', r"'\''")).unwrap();
    }
    script
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Truth {
    Open,
    Landed,
    Undone,
    /// Its undo was taken back, but it has been edited too much for a merge to tell.
    Redone,
}

/// The truth about `branch` at each commit, and whether merging it there changes nothing.
fn judge(sandbox: &Sandbox, log: &[Vec<&str>], branch: &str) -> Vec<(Truth, bool)> {
    let requests = String::from_iter(log.iter().map(|commit| format!("{} {branch}\n", commit[0])));
    let merges =
        sandbox.shell("git merge-tree --stdin --name-only --no-messages").fed(requests).ok();
    let (mut truth, mut has_landed) = (Truth::Open, false);
    let verdict = |(commit, merge): (&Vec<&str>, &str)| {
        let changes_nothing = merge == format!("1\0{}", commit[1]);
        has_landed |= changes_nothing;
        truth = match commit[2].strip_suffix(branch) {
            _ if changes_nothing => Truth::Landed,
            Some("undo ") if has_landed => Truth::Undone,
            Some("redo ") if has_landed => Truth::Redone,
            _ => truth,
        };
        (truth, changes_nothing)
    };
    log.iter().zip(merges.split("\0\0")).map(verdict).collect()
}

#[test]
fn every_verdict_along_a_random_history_is_the_slow_judges() {
    let mut seen = BTreeMap::<Truth, usize>::new();
    for seed in 0..rounds(3, 60) {
        let sandbox = Sandbox::new();
        sandbox.shell(&script(seed)).ok();
        let log = sandbox.shell("git log --first-parent --reverse --format='%H %T %s' main").ok();
        let log = Vec::from_iter(log.lines().map(|line| Vec::from_iter(line.splitn(3, ' '))));
        let names = sandbox.shell("git branch --format='%(refname:short)' --list 'b?'").ok();
        let truths = Vec::from_iter(names.lines().map(|name| judge(&sandbox, &log, name)));
        let ask = |commit: &str| {
            sandbox.mtac(&format!("git merged --json --into {commit} {names}")).run().json_lines()
        };

        // Each verdict but the first is carried over from the one before, if it can be.
        let carried = Vec::from_iter(log.iter().map(|commit| ask(commit[0])));
        for (at, verdicts) in carried.iter().enumerate() {
            assert_eq!(verdicts.len(), truths.len());
            for (found, truths) in verdicts.iter().zip(&truths) {
                let landed = log.iter().position(|commit| found["landed"] == commit[0]);
                let context = format!("seed {seed}, at {:?}: {found}", log[at]);
                assert!(landed.is_none_or(|landed| truths[landed].1), "{context}");
                match truths[at].0 {
                    Truth::Open => {
                        assert!(landed.is_none() && found["doubt"].is_null(), "{context}")
                    }
                    Truth::Landed => assert!(landed.is_some(), "{context}"),
                    Truth::Undone => assert_eq!(found["doubt"], "reverted", "{context}"),
                    Truth::Redone => {}
                }
                *seen.entry(truths[at].0).or_default() += 1;
            }
            if at % 6 == 5 {
                std::fs::remove_dir_all(sandbox.path(".git/cache")).unwrap();
                assert_eq!(&ask(log[at][0]), verdicts, "seed {seed}, cold at {:?}", log[at]);
            }
        }
        // Merging the target back does not change whether the work has landed.
        for found in sandbox.mtac("git merged --json").run().json_lines() {
            if let Some(number) = found["branch"].as_str().unwrap().strip_prefix("back") {
                let truth = truths[number.parse::<usize>().unwrap()].last().unwrap().0;
                assert!(
                    truth != Truth::Undone || found["status"] == "unmerged",
                    "seed {seed}: {found}"
                );
            }
        }
    }
    assert!(
        [Truth::Open, Truth::Landed, Truth::Undone].iter().all(|truth| seen[truth] > 20),
        "{seen:?}"
    );
}
