//! What the arguments of `mtac run` declare by themselves.

use super::run::{ANY_INPUT, counted, runs};
use crate::support::{Run, Sandbox};

#[test]
fn a_file_that_an_argument_names_is_an_input() {
    for (name, spellings) in [
        ("s", "s --script=s @s s::test_a s::Class::test[a:b] s:12 s:12:5 -fs -rnfs -d@s"),
        ("s", "--at=s:3 -fs:3 --data=@s --set=key=s lib.jar:s a,s,b"),
        ("s", "s#/part file:s?mode=ro s[0] -fs[1:2] --config=~/work/s @~/work/s"),
        ("s", "+s +s:3 +incdir+s -0fs -Wl,-Ts --flags=-fs"),
        ("[id].py", "[id].py [id].py::test [id].py:lib.jar"),
        ("d/a:b.py", "d/a:b.py d/a:b.py::test -fd/a:b.py:7"),
    ] {
        spellings.split(' ').for_each(|argument| assert_is_input(name, argument));
    }
}

#[test]
fn so_is_one_among_options_that_share_an_argument() {
    for argument in ["-f s", " --file\ts ", "-v -fs", "-a=b -f s:3", "-f a s", "--flags=-f 's'"] {
        assert_is_input("s", argument);
    }
    assert_is_input("my file", "-f my file");
    assert_is_input("my file", "-f \"my file\"");
}

fn assert_is_input(name: &str, argument: &str) {
    let sandbox = Sandbox::new();
    let run =
        || counted(&sandbox, ANY_INPUT, "sh \"$SCRIPT\"").env("SCRIPT", name).arg(argument).run();
    sandbox.write(name, "exit 0");
    assert_eq!([run().exits(0).err(), run().exits(0).err()], ["", ""], "{argument}");
    sandbox.write(name, "exit 3");
    assert_eq!((run().0.status.code(), runs(&sandbox)), (Some(3), 2), "{argument}");
}

#[test]
fn a_directory_that_no_input_covers_is_not_stored_and_the_advice_works() {
    for (argument, advice) in [
        ("src", "src"),
        ("src/", "src/"),
        (".", "."),
        ("--root=src", "src"),
        ("-Isrc", "src"),
        ("-vIsrc", "src"),
        ("-rnvxIsrc", "src"),
        ("-vI.", "."),
        ("-I src", "src"),
        ("--flags=-v -I .", "."),
        ("-Wl,-Lsrc", "src"),
        ("+src", "src"),
        ("+incdir+src", "src"),
        ("a.jar:src", "src"),
        ("a.jar:src/*", "src"),
        ("a.jar,src/*.jar", "src"),
        ("./a/...,src/...", "src"),
        ("--set=root=src", "src"),
        ("src::test", "src"),
        ("./...", "."),
        ("src/**/*.js", "src"),
        ("**/*.js", "."),
        ("--files={src,lib}/**/*.js", "."),
        ("src/{a,b}", "src"),
        ("src/[ab]", "src"),
        ("src/?", "src"),
        ("it's $(here)", r"'it'\''s $(here)'"),
    ] {
        let sandbox = Sandbox::new();
        sandbox.shell("mkdir src; echo 1 > src/a; ln -s src \"it's \\$(here)\"").ok();
        let said = counted(&sandbox, ANY_INPUT, "cat src/a")
            .arg(argument)
            .run()
            .says("nothing is stored")
            .err();
        assert!(said.ends_with(&format!("give --input {advice}\n")), "{said}");
        assert!(!sandbox.cache().join("v1").exists());
        assert_eq!(counted(&sandbox, "--no-cache", "").arg(argument).run().err(), "");

        let script = format!(
            "$MTAC run --input {advice} sh -c 'printf . >> ../runs; cat src/a' \"$0\" 2>&1"
        );
        let advised = || sandbox.shell(&script).arg(argument).ok();
        assert_eq!([advised(), advised()], ["1\n"; 2]);
        sandbox.write("src/a", "2");
        assert_eq!((advised().as_str(), runs(&sandbox)), ("2", 4), "{argument}");
    }
}

#[test]
fn the_advice_names_the_directory_whatever_is_in_its_name() {
    for name in ["back\\slash", "tab\there", "-dash", "caf\u{e9}"] {
        let sandbox = Sandbox::new();
        sandbox.write(format!("{name}/a"), "");
        let said = counted(&sandbox, ANY_INPUT, "").arg(name).run().err();
        let (_, word) = said.split_once("give --input ").unwrap();
        assert_eq!(sandbox.shell(&format!("ls {word}")).ok(), "a\n", "{said}");
    }
}

#[test]
fn text_that_only_contains_a_directory_is_cached_in_silence() {
    let sandbox = Sandbox::new();
    let long = "a:".repeat(60_000);
    let words = ["https://host/", "s:/:.:", "-Inone/tmp", "/usr/bin/ls *", "", "-", "*", &long];
    let unmatched = [r#"{"a":"b/c"}"#, "/[0-9]x/p", "https://host/?a", "{", &"[{?".repeat(1000)];
    for _ in 0..2 {
        assert_eq!(
            counted(&sandbox, ANY_INPUT, "").args(words).args(unmatched).run().exits(0).err(),
            ""
        );
    }
    assert_eq!(runs(&sandbox), 1);

    sandbox.write("src/a", "");
    let prose = ["--title=Look in src .", "-- src . /", "- src", "see: a,src", "a,.,~,.."];
    for _ in 0..2 {
        assert_eq!(counted(&sandbox, ANY_INPUT, "").args(prose).run().exits(0).err(), "");
    }
    assert_eq!(runs(&sandbox), 2);
}

#[test]
fn a_directory_that_the_command_makes_is_not_stored_either() {
    let sandbox = Sandbox::new();
    for _ in 0..2 {
        sandbox
            .shell("$MTAC run --explain -i /bin/sh mkdir out; rmdir out")
            .run()
            .exits(0)
            .says("directory that appeared");
    }
}

#[test]
fn an_input_covers_the_directories_inside_it_and_not_those_around_it() {
    let sandbox = Sandbox::new();
    sandbox.shell("mkdir -p src/deep tests far; ln -s ../far src/link; : > ../runs").ok();
    let is_stored = |options: &str, dir: &str| {
        let before = runs(&sandbox);
        let said = [(); 2].map(|()| counted(&sandbox, options, "").arg(dir).run().exits(0).err());
        let is_stored = runs(&sandbox) == before + 1;
        assert_eq!(said.map(|said| said.ends_with(&format!("--input {dir}\n"))), [!is_stored; 2]);
        is_stored
    };
    for dir in ["tests", "."] {
        assert!(!is_stored("-i src", dir), "{dir}");
    }
    assert!(is_stored("-i src --exclude tests/", "./tests"));
    for dir in ["src/deep", "src/link", "../work/src"] {
        assert!(is_stored("-i src", dir), "{dir}");
    }
}

#[test]
fn it_counts_where_a_linked_directory_leads_among_the_inputs() {
    let sandbox = Sandbox::new();
    sandbox.shell("mkdir -p all/1 all/2; echo 1 > all/1/a; echo 2 > all/2/a").ok();
    let point_at = |version| sandbox.shell(&format!("ln -sfn all/{version} current")).ok();
    let run = |script| counted(&sandbox, "-i all", script).arg("current/").ok();
    for version in [1, 2, 1] {
        point_at(version);
        assert_eq!(run("cat current/a"), format!("{version}\n"));
    }
    assert_eq!(runs(&sandbox), 2);
    for _ in 0..2 {
        point_at(1);
        run("ln -sfn all/2 current");
    }
    assert_eq!(runs(&sandbox), 4);
}

#[test]
fn a_directory_that_git_ignores_is_not_covered() {
    let sandbox = Sandbox::new();
    let script = "git init -q; mkdir -p src gen data empty/too logs/day ../far/sub ../near
                  touch src/a gen/a data/a logs/day/a.log ../far/sub/a ../near/a
                  ln -s ../far far; ln -s ../near near
                  printf 'gen/\\n/data/*\\n*.log\\nfar\\n' > .gitignore";
    sandbox.shell(script).ok();
    let said = |options: &str, dir: &str| {
        let [_, said] =
            [(); 2].map(|()| counted(&sandbox, options, "").arg(dir).run().exits(0).err());
        said
    };
    for (argument, dir) in [
        ("gen", "gen"),
        ("gen/*.py", "gen"),
        ("./data", "./data"),
        ("logs", "logs"),
        ("far", "far"),
        ("far/sub", "far/sub"),
    ] {
        assert!(said("--gitignore", argument).contains(&format!("give --input {dir}\n")), "{dir}");
    }
    for dir in ["src", "empty", "near", "."] {
        assert_eq!(said("--gitignore", dir), "", "{dir}");
    }
    for options in ["--gitignore -i . -i gen", "--gitignore --exclude gen"] {
        assert_eq!(said(options, "gen"), "", "{options}");
    }
}

#[test]
fn an_input_in_which_git_ignores_every_file_counts_whole() {
    let sandbox = Sandbox::new();
    sandbox.shell("git init -q; echo '*.csv' > .gitignore; mkdir -p data/day").ok();
    for content in ["1", "1", "2"] {
        sandbox.write("data/day/a.csv", content);
        let ran = counted(&sandbox, "--gitignore -i data", "cat data/day/a.csv").arg("data").run();
        assert_eq!([ran.out(), ran.err()], [content, ""]);
    }
    assert_eq!(runs(&sandbox), 2);
}

#[test]
fn leaving_files_out_declares_the_working_directory() {
    for option in ["--gitignore", "--exclude *.log"] {
        let sandbox = Sandbox::new();
        sandbox.shell("git init -q; echo '*.log' > .gitignore; echo 1 > a; echo 1 > b.log").ok();
        let run = || counted(&sandbox, option, "cat a").ok();
        run();
        sandbox.write("b.log", "2");
        assert_eq!((run().as_str(), runs(&sandbox)), ("1\n", 1));
        sandbox.write("a", "2");
        assert_eq!(run(), "2");
    }
}

#[test]
fn an_argument_that_is_a_pipe_or_a_descriptor_is_never_cached() {
    if !crate::support::has_programs(&["bash"]) {
        return;
    }
    let sandbox = Sandbox::new();
    let script = "mkfifo fifo; for word in one two; do
                    echo $word > file; echo $word > fifo &
                    $MTAC run -i /bin/sh cat fifo; $MTAC run -i /bin/sh cat <(echo $word); $MTAC run -i /bin/sh cat /dev/fd/3 3< file
                  done";
    let ran = sandbox.command("bash").args(["-ec", script]).env("MTAC", crate::support::MTAC).ok();
    assert_eq!(ran, "one\n".repeat(3) + &"two\n".repeat(3));
}
