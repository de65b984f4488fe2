//! Hashing directories.

use std::fs;

use mtac::hash::{Hasher, Walk};

#[cfg(unix)]
use crate::support::set_mode;
use crate::support::{Ran, Run, Sandbox, settle};

fn paths(ran: &Ran) -> String {
    ran.out().lines().map(|line| &line[66..]).collect::<Vec<_>>().join(" ")
}

#[cfg(unix)]
#[test]
fn a_tree_comes_in_the_order_of_find_and_sort() {
    let sandbox = Sandbox::new();
    let mut random = fastrand::Rng::with_seed(5);
    let mut name = || {
        String::from_iter(
            (0..2).map(|_| random.choice(['a', '-', 'B', '0', ' ', '.', 'é']).unwrap()),
        )
    };
    for number in 0..1500 {
        sandbox.write(
            format!("t/d{}/f{}{}", name(), name(), ["", "d/x", "d.x"][number % 3]),
            number.to_string(),
        );
    }
    let expected = sandbox.shell("find t -type f -print0 | sort -z | xargs -0 sha256sum").ok();
    for jobs in [1, 2, 16] {
        assert_eq!(sandbox.mtac(&format!("hash --jobs {jobs} t")).ok(), expected);
    }
}

#[test]
fn exclusions_work_as_in_gitignore() {
    let sandbox = Sandbox::new();
    for name in ["t/a.log", "t/b", "t/build/c", "t/sub/a.log", "t/sub/b", "t/sub/build"] {
        sandbox.write(name, "");
    }
    for (pattern, left) in [
        ("*.log", "t/b t/build/c t/sub/b t/sub/build"),
        ("build/", "t/a.log t/b t/sub/a.log t/sub/b t/sub/build"),
        ("/b", "t/a.log t/build/c t/sub/a.log t/sub/b t/sub/build"),
        ("sub/b*", "t/a.log t/b t/build/c t/sub/a.log"),
    ] {
        assert_eq!(
            paths(&sandbox.mtac(&format!("hash t --exclude {pattern}")).run()),
            left,
            "{pattern}"
        );
    }
    sandbox.mtac("hash t --exclude [").run().exits(2).says("bad pattern '['");
}

#[cfg(unix)]
#[test]
fn nothing_in_a_tree_hangs_or_ends_the_walk() {
    let sandbox = Sandbox::new();
    for name in ["t/a", "t/closed/x", "t/secret", "t/z"] {
        sandbox.write(name, "");
    }
    sandbox
        .shell(
            "cd t; mkfifo fifo; ln -s . up; ln -s self self; ln -s nowhere dangling; ln -s a link",
        )
        .ok();
    for name in ["t/closed", "t/secret"] {
        set_mode(&sandbox.path(name), 0o000);
    }

    let ran = sandbox.unprivileged_mtac("hash t").run();
    assert_eq!(paths(ran.exits(1)), "t/a t/z");
    assert_eq!(ran.err(), "mtac: t/closed: Permission denied\nmtac: t/secret: Permission denied\n");
    let ran = sandbox.unprivileged_mtac("hash --follow t").run();
    assert_eq!(
        paths(ran.exits(1).says("t/up: symbolic link loop").says("t/self: symbolic link loop")),
        "t/a t/link t/z"
    );
}

#[test]
fn a_file_that_vanishes_during_the_walk_is_an_error_of_its_own() {
    let sandbox = Sandbox::new();
    let [_, _, doomed, _] = ["a", "b", "c", "d"].map(|name| sandbox.write(name, ""));
    let mut outcomes = Vec::new();
    let visit = |_: &_, file: mtac::Result<_>| {
        outcomes.push(file.is_ok());
        if outcomes.len() == 1 { fs::remove_file(&doomed) } else { Ok(()) }
    };
    Hasher::builder().jobs(1).build().hash_all(&Walk::new(sandbox.dir()), visit).unwrap();
    assert_eq!(outcomes, [true, true, false, true]);
}

#[cfg(unix)]
#[test]
fn other_file_systems_and_the_cache_are_left_out() {
    let sandbox = Sandbox::new();
    sandbox.write("a", "");
    sandbox.shell("ln -s /proc/sys/kernel/random other").ok();
    settle();
    assert!(paths(&sandbox.mtac("hash --follow .").run()).contains("./other/boot_id"));
    for _ in 0..2 {
        assert_eq!(
            paths(&sandbox.mtac("hash --follow --one-file-system --cache-dir inside .").run()),
            "./a"
        );
    }
    assert!(sandbox.path("inside/hashes/sha256.mtac").exists());
}

#[cfg(unix)]
#[test]
fn a_tree_digest_follows_the_content_and_not_the_place() {
    let sandbox = Sandbox::new();
    sandbox.shell("mkdir -p t/d; echo one > t/a; echo two > t/d/b; ln -s a t/link").ok();
    let digest = |script: &str| {
        sandbox
            .shell(&format!("rm -rf copy; cp -r t copy; cd copy; {script}; $MTAC hash --tree ."))
            .ok()[..64]
            .to_owned()
    };
    let by_definition = r#"cd t; sum() { sha256sum | cut -c-64; }
        printf 'f %s a\0f %s d/b\0l %s link\0' $(sum < a) $(sum < d/b) $(printf a | sum) | sum"#;
    let original = sandbox.shell(by_definition).ok().trim_end().to_owned();
    assert_eq!(sandbox.mtac("hash --tree t").ok(), format!("{original}  t\n"));
    assert_eq!(digest("mkdir empty; touch a; chmod +x a"), original);
    for change in ["echo 1 > a", "mv d/b d/c", "touch new", "ln -sf d/b link", "rm a"] {
        assert_ne!(digest(change), original, "{change}");
    }
    set_mode(&sandbox.path("t/d"), 0o000);
    assert_eq!(sandbox.unprivileged_mtac("hash --tree t").run().exits(1).says("t/d").out(), "");
}

#[cfg(unix)]
#[test]
fn a_list_does_not_name_itself() {
    let sandbox = Sandbox::new();
    sandbox.write("a", "");
    assert_eq!(sandbox.shell("$MTAC hash . > SUMS; $MTAC hash -c SUMS").ok(), "./a: OK\n");
    assert_eq!(sandbox.shell("$MTAC hash * > SUMS; $MTAC hash -c SUMS").ok(), "a: OK\n");
}

#[test]
fn no_wildcard_stands_for_the_root_or_what_is_above_it() {
    let sandbox = Sandbox::new();
    for name in ["build/p/a", "build/p/build/b", "build/p/gen/c"] {
        sandbox.write(name, "");
    }
    let absolute = sandbox.path("build/p").display().to_string();
    for (root, pattern, left) in [
        (&*absolute, "**/build/**", "a gen/c"),
        ("build", "**/build/**", "p/a p/gen/c"),
        ("build/p", "*/p/a", "a build/b gen/c"),
        ("build/p", "build/**", "a gen/c"),
        ("build/p", "build/p/gen", "a build/b"),
        ("./build/p/", "./build/p/*/*", "a"),
        ("build/p", "**/build/p/gen/", "a build/b"),
        ("build/p", "build/{p,q}/a", "build/b gen/c"),
        (&absolute, &format!("{absolute}/**/c"), "a build/b"),
    ] {
        let found = paths(&sandbox.mtac("hash").args([root, "--exclude", pattern]).run());
        let prefix = format!("{}/", root.trim_end_matches('/')).replace('\\', "/");
        let below = found.split(' ').map(|path| path.strip_prefix(&prefix).unwrap());
        assert_eq!(Vec::from_iter(below).join(" "), left, "{pattern} under {root}");
    }
}

#[cfg(unix)]
#[test]
fn wide_deep_and_flat_trees_need_few_descriptors() {
    let sandbox = Sandbox::new();
    for number in 0..600 {
        for name in [
            format!("wide/{number}/f"),
            format!("deep/{}f", "d/".repeat(number)),
            format!("flat/{number}a"),
            format!("flat/{number}b"),
        ] {
            sandbox.write(name, "");
        }
    }
    let expected = sandbox.shell("find . -type f -print0 | sort -z | xargs -0 sha256sum").ok();
    for jobs in [1, 16] {
        assert!(sandbox.shell(&format!("ulimit -n 64; $MTAC hash -j {jobs} .")).ok() == expected);
    }
}

#[cfg(unix)]
#[test]
fn doubled_links_are_keyed_once_or_refused() {
    let sandbox = Sandbox::new();
    let double =
        "for n in $(seq 0 21); do mkdir $n; ln -s ../$((n+1)) $n/a; ln -s ../$((n+1)) $n/b; done";
    sandbox.write("22/leaf", "");
    sandbox.shell(double).ok();
    let leaf = format!("0/{}leaf", "b/".repeat(22));
    let run = |options: &str| {
        let script = format!("echo >> runs; cat {leaf}");
        sandbox.mtac(&format!("run --input 0 {options} -- sh -c")).arg(script).run()
    };
    for (content, runs) in [(Some("1"), 1), (None, 1), (Some("2"), 2)] {
        content.map(|content| sandbox.write("22/leaf", content));
        assert_eq!(run("--exclude *.o").ok().as_bytes(), sandbox.read("22/leaf"));
        assert_eq!(sandbox.read("runs").len(), runs);
    }
    sandbox.shell("mkdir other; echo 3 > other/leaf; ln -sfn ../other 21/b").ok();
    assert_eq!(run("--exclude *.o").ok(), "3\n");

    // What one path leaves out, the other must still cover.
    for content in ["4", "5"] {
        sandbox.write("22/leaf", content);
        assert_eq!(sandbox.mtac("run -i 20 --exclude a/a/leaf cat 20/b/a/leaf").ok(), content);
    }
    sandbox.mtac("hash --follow 0").run().exits(1).says("0: symbolic links multiply");
    assert_eq!(sandbox.mtac("hash --follow 17").ok().lines().count(), 32);
}

#[cfg(unix)]
#[test]
fn many_links_to_one_directory_are_all_followed() {
    let sandbox = Sandbox::new();
    sandbox.write("end/file", "");
    sandbox.shell("mkdir farm shared; ln -s ../end shared/next").ok();
    for number in 0..1200 {
        std::os::unix::fs::symlink("../shared", sandbox.path(format!("farm/{number}"))).unwrap();
    }
    assert_eq!(sandbox.mtac("hash --follow farm").ok().lines().count(), 1200);
}

#[test]
fn files_that_share_the_cache_directory_are_listed() {
    for name in ["build/mine", "build/CACHEDIR.TAG"] {
        let sandbox = Sandbox::new();
        sandbox.write(name, "Signature: 8a477f597d28d172789f06886806bc55\n");
        crate::support::settle();
        let expected = sandbox.mtac(&format!("hash --no-cache ./{name}")).ok();
        for _ in 0..2 {
            assert_eq!(sandbox.mtac("hash --cache-dir build .").ok(), expected);
        }
        assert!(sandbox.path("build/hashes").is_dir());
    }
}
