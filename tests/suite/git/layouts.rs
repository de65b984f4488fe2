//! Kinds of repository, and state that changes between runs.

use std::fs;

use mtac::Cache;
use mtac::git::Repository;

use super::history::History;
use crate::support::{Run, Sandbox, key, names_in};

#[test]
fn a_linked_worktree_shares_the_cache_and_the_grafts() {
    let history = History::new("");
    history.graft();
    history.git("worktree add -q --detach linked");
    assert_eq!(history.agrees_with_git("linked", &[]), 7);
    assert_eq!(names_in(&history.sandbox.path(".git/cache")), ["generations", "generations.crc32"]);
    assert!(!history.sandbox.path(".git/worktrees/linked/cache").exists());
}

#[test]
fn a_bare_repository_works() {
    let mut history = History::new("--bare");
    history.replace();
    assert_eq!(history.agrees_with_git(".", &[]), 8);
    assert!(history.sandbox.path("cache/generations").exists());
}

#[test]
fn a_sha256_repository_works() {
    let mut history = History::new("--object-format=sha256");
    history.graft();
    history.replace();
    assert_eq!(history.agrees_with_git(".", &[]), 7);
    let line = history
        .sandbox
        .mtac(&format!("get .git/cache/generations --as u32 {}", history.id("k")))
        .ok();
    assert_eq!(line, format!("{} 7\n", &history.id("k")[..40]));
}

#[test]
fn a_reftable_repository_works() {
    if !Sandbox::new()
        .command("git")
        .args(["init", "--ref-format=reftable"])
        .run()
        .0
        .status
        .success()
    {
        return crate::support::skip("reftable needs git 2.45");
    }
    let mut history = History::new("--ref-format=reftable");
    history.replace();
    assert_eq!(history.agrees_with_git(".", &[]), 8);
    assert_eq!(
        history.sandbox.mtac("git validity").ok(),
        "bb4c5f67baa8d02d8b3a0ec7a4455b6d52682c50\n"
    );
}

#[test]
fn deepening_a_shallow_clone_changes_the_answers() {
    let history = History::new("");
    history.git(&format!("clone -q --depth 2 file://{} clone", history.sandbox.dir().display()));
    assert_eq!(history.agrees_with_git("clone", &[]), 1);

    let repository = Repository::open(history.sandbox.path("clone")).unwrap();
    let mut facts = Cache::open(repository.cache_path("facts"), repository.validity());
    facts.insert(key(1), 1_u8);
    history.git("-C clone fetch -q --unshallow");
    facts.flush().unwrap();
    assert!(!repository.cache_path("facts").exists(), "a fact about the shallow history was saved");
    assert_eq!(history.agrees_with_git("clone", &[]), 8);
}

#[test]
fn gits_variables_and_settings_apply() {
    let mut history = History::new("");
    history.commit("short", &["a"]);
    let [j, h, g, short] = ["j", "h", "g", "short"].map(|name| history.id(name));
    history.git(&format!("update-ref refs/replace/{j} {short}"));
    history.git(&format!("update-ref refs/other/{h} {short}"));
    history.sandbox.write("my-grafts", format!("junk\n{g}\n{g} {short}\n"));
    history.sandbox.write("sub/dir/file", "");
    let off = ("GIT_NO_REPLACE_OBJECTS", "");
    for (variables, generation) in [
        (&[][..], 2),
        (&[off], 8),
        (&[("GIT_REPLACE_REF_BASE", "refs/other/")], 4),
        (&[off, ("GIT_GRAFT_FILE", "my-grafts")], 4),
    ] {
        assert_eq!(history.agrees_with_git("sub/dir", variables), generation, "{variables:?}");
    }
    history.git("config core.useReplaceRefs false");
    assert_eq!(history.agrees_with_git(".", &[]), 8);
}

#[test]
fn a_read_only_repository_still_answers() {
    let history = History::new("");
    let sandbox = &history.sandbox;
    sandbox.shell("git config --global safe.directory '*'; chmod -R a+rX,a-w . ../.gitconfig").ok();
    let ran = sandbox.unprivileged_mtac("git generation").run();
    assert_eq!((ran.ok(), ran.err()), (format!("{} 8\n", history.id("k")), String::new()));
    assert!(!sandbox.path(".git/cache").exists());
}

#[test]
fn only_commits_that_are_not_cached_are_read() {
    let mut history = History::new("");
    history.sandbox.mtac("git generation").ok();
    history.commit("new", &["k", "e"]);
    for name in ["a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k"] {
        let (dir, file) = history.id(name).split_at(2);
        fs::remove_file(history.sandbox.path(format!(".git/objects/{dir}/{file}"))).unwrap();
    }
    let new = history.id("new");
    assert_eq!(history.sandbox.mtac(&format!("git generation {new}")).ok(), format!("{new} 9\n"));
}

#[test]
fn a_cycle_made_by_grafts_is_an_error() {
    let history = History::new("");
    history.sandbox.write(".git/info/grafts", format!("{} {}\n", history.id("b"), history.id("h")));
    history.sandbox.mtac("git generation").run().exits(2).says("cycle");
    assert!(!history.sandbox.path(".git/cache/generations").exists());
}

#[test]
fn a_revision_is_never_an_option() {
    let history = History::new("");
    let sandbox = &history.sandbox;
    for revision in ["--all", "--output=written", "-n1", "HEAD\nHEAD", "a..b", ""] {
        let ran = sandbox.mtac("git generation --").arg(revision).run();
        assert_eq!(ran.exits(2).says("is not a known revision").out(), "");
    }
    assert_eq!(names_in(&sandbox.dir()), [".git"]);

    history.git(&format!("update-ref refs/heads/-odd {}", history.id("c")));
    history.git(&format!("tag -a -m tagged v1 {}", history.id("c")));
    assert_eq!(
        sandbox.mtac("git generation -- -odd v1").ok(),
        format!("{} 2\n", history.id("c")).repeat(2)
    );
    sandbox.mtac("git generation HEAD^{tree}").run().exits(2).says("is not a commit");
    Sandbox::new().mtac("git validity").run().exits(2).says("not a git repository");
}

#[test]
fn git_config_does_not_change_the_token() {
    let mut history = History::new("");
    history.replace();
    history.sandbox.write("other", "[core]\nuseReplaceRefs = false\n");
    let token = |variables: &[(&str, &str)]| {
        history.sandbox.mtac("git validity").envs(variables.iter().copied()).ok()
    };
    assert_eq!(token(&[("GIT_CONFIG", "other")]), token(&[]));
    history.agrees_with_git(".", &[("GIT_CONFIG", "other")]);
}

#[cfg(unix)]
#[test]
fn the_cache_gets_the_access_that_git_gives_its_own_files() {
    for sharing in ["false", "", "group", "all", "0640"] {
        let history = History::new("");
        let access =
            |paths| history.sandbox.shell(&format!("cd .git; stat -c '%a %u' {paths}")).ok();
        history.sandbox.command("git").args(["config", "core.sharedRepository", sharing]).ok();
        history
            .sandbox
            .shell("umask 077; git update-ref refs/new/a HEAD; $MTAC git generation")
            .ok();
        history.sandbox.shell("umask 077; $MTAC git merged main~").ok();
        for ours in ["cache cache/generations", "cache/mtac cache/generations.crc32"] {
            assert_eq!(access(ours), access("refs/new refs/new/a"), "{sharing}");
        }
        if crate::support::is_root() {
            history
                .sandbox
                .shell("rm -r .git/cache; chown -R 65534 .; SUDO_UID=65534 $MTAC git generation")
                .ok();
            history.sandbox.shell("SUDO_UID=65534 $MTAC git merged main~").ok();
            assert_eq!(access("cache cache/generations* cache/mtac").matches(" 65534").count(), 4);
        } else {
            crate::support::skip("another user's repository, which needs root");
        }
    }
}
