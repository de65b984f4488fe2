//! `mtac git merged`.

use super::patches::{Edit, Import};
use crate::support::{Run, Sandbox, rounds};

/// The status of `topic`, after a script in which `put FILE TEXT…` commits those lines.
fn status_after(topic: &str, main: &str) -> String {
    let sandbox = Sandbox::new();
    let script = format!(
        r#"put() {{ f=$1; shift; printf '%b\n' "$@" > $f; git add $f; git commit -qm "$(git branch --show-current) $f"; }}
           edit() {{ sed -i "$2" $1; git commit -qam "$(git branch --show-current) $2"; }}
           git init -q -b main; put f $(seq 40); put twice $(seq 9) $(seq 9); put bin '\0' $(seq 20)
           git branch topic; put other moved on; git checkout -q topic; {topic}; git checkout -q main; {main}"#
    );
    sandbox.shell(&script).ok();
    let objects = sandbox.shell("git count-objects").ok();
    let [cold, warm] = [0; 2].map(|_| sandbox.mtac("git merged topic").ok());
    assert_eq!((&cold, objects), (&warm, sandbox.shell("git count-objects").ok()));
    cold.strip_suffix(" topic\n").unwrap().to_owned()
}

#[test]
fn work_that_has_arrived_is_recognised() {
    let (two, squash) =
        ("edit f s/^20/x/; put new 1", "git merge -q --squash topic; git commit -qm squash");
    let merges_main = "edit f s/^20/x/; git checkout -q main; edit f s/^5/y/; git checkout -q topic; git merge -q main -m sync";
    for (topic, main, expected) in [
        (":", ":", "merged"),
        (two, "git merge -q topic -m merge", "merged"),
        (two, "edit f 1d; git cherry-pick topic~2..topic; edit f s/x/later/", "rebased"),
        ("git mv bin moved; chmod +x f; git commit -qam mv", "git cherry-pick topic", "rebased"),
        (merges_main, "git cherry-pick topic~1", "rebased"),
        (two, &format!("edit f 1d; {squash}; edit f s/x/later/"), "squashed"),
        (&format!("{merges_main}; put new 1"), squash, "squashed"),
    ] {
        assert_eq!(status_after(topic, main), expected, "{topic}; {main}");
    }
}

#[test]
fn any_doubt_is_unmerged() {
    let pick = "git cherry-pick topic~1";
    for (topic, main) in [
        ("edit f s/^20/x/; put new 1", pick),
        ("edit f 's/^20/ x/'", "edit f s/^20/x/"),
        (r"edit f 's/^20/x\r/'", "edit f s/^20/x/"),
        ("printf x >> f; git commit -qam x", "echo x >> f; git commit -qam x"),
        ("edit twice 5s/5/x/", "edit twice 14s/5/x/"),
        ("edit bin s/^15/x/", "edit bin s/^2$/y/; edit bin s/^15/x/"),
        ("chmod +x f; edit f s/^20/x/", "edit f s/^20/x/"),
        ("put ab 1", "echo 1 > 'a b'; git add .; git commit -qm x"),
        (
            "edit f s/^20/x/; edit f s/x/20/; edit f s/^20/x/; put new 1",
            "edit f s/^20/x/; edit f s/x/20/; put new 1",
        ),
        ("put new 1; git rm -q new; git commit -qm undo", "git commit -q --allow-empty -m nothing"),
        (
            "edit f s/^20/x/; git merge -q --no-commit main; echo evil > new; git add new; git commit -qm m",
            pick,
        ),
        ("edit f s/^20/x/; git merge -q -s ours main -m m", pick),
        ("git checkout -q --orphan new; git commit -qm root; git branch -M topic", ":"),
    ] {
        assert_eq!(status_after(topic, main), "unmerged", "{topic}; {main}");
    }
}

#[test]
fn every_branch_is_listed_and_a_tag_never_stands_in_for_one() {
    let mut import = Import::new();
    let edit = [Edit::Remove("ab")];
    import.edit("picked", 1, &edit);
    import.edit("é/open", 1, &[Edit::Remove("-x")]);
    import.edit("main", 1, &edit);
    let sandbox = import.finish("--bare");
    sandbox.shell("git tag é/open main").ok();
    assert_eq!(sandbox.mtac("git merged").ok(), "merged main\nrebased picked\nunmerged é/open\n");
    assert_eq!(
        sandbox.mtac("git merged --into picked é/open main~").ok(),
        "unmerged é/open\nmerged main~\n"
    );
    let found = &sandbox.mtac("git merged --json picked").run().json_lines()[0];
    assert_eq!(found["upstream"][0], sandbox.shell("git rev-parse main").ok().trim());
    sandbox.mtac("git merged nothing").run().exits(2).says("'nothing' is not a known revision");
}

/// The model knows what was done with each branch, and `git cherry` must not be stricter than we are.
#[test]
fn random_branches_have_arrived_only_if_their_edits_have() {
    let mut statuses = String::new();
    for seed in 0..rounds(6, 200) {
        let (mut random, mut import, mut main) =
            (fastrand::Rng::with_seed(seed.into()), Import::new(), 1);
        let mut expected = Vec::new();
        for number in 0..8 {
            let mut edits = Vec::from_iter((0..3).map(|_| Edit::random(&mut random, true)));
            edits.push(Edit::Insert("a", 0, format!("only {number}")));
            let tip = edits
                .chunks(1)
                .fold(main, |tip, edit| import.edit(&format!("b{number}"), tip, edit));
            main = import.edit("main", main, &[Edit::Nothing]);
            let status = ["merged", "rebased", "squashed", "unmerged"][random.usize(..4)];
            if status == "unmerged" {
                edits[3] = edits[3].respaced();
            }
            main = match status {
                "merged" => import.commit("main", &[main, tip], import.trees[tip - 1].clone()),
                "squashed" => import.edit("main", main, &edits),
                _ => edits.chunks(1).fold(main, |tip, edit| import.edit("main", tip, edit)),
            };
            expected.push(status);
        }
        let sandbox = import.finish(["", "--object-format=sha256"][seed as usize % 2]);
        let found = sandbox.mtac("git merged").ok();
        for ((number, line), expected) in found.lines().enumerate().zip(expected) {
            let is_rebased = line.starts_with("rebased");
            // A squash of one real edit is also a pick of it.
            assert!(
                line.starts_with(expected) || (is_rebased && expected == "squashed"),
                "seed {seed}: {line}"
            );
            assert!(
                !is_rebased
                    || !sandbox.shell(&format!("git cherry main b{number}")).ok().contains('+')
            );
        }
        statuses += &found;
    }
    assert!(["rebased", "squashed", "unmerged"].iter().all(|status| statuses.contains(status)));
}
