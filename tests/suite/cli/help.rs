//! Help, completions and manual pages.

use crate::support::{Run, Sandbox, names_in};

/// Every command under `parent`, as its help lists them.
fn commands(sandbox: &Sandbox, parent: &str) -> Vec<String> {
    let help = sandbox.mtac(&format!("{parent} --help")).ok();
    let is_heading = |line: &&str| line.ends_with(':') && !line.starts_with(' ');
    let sections = help.lines().skip_while(|line| !is_heading(line));
    let listed = sections.take_while(|line| !["Options:", "Arguments:"].contains(line));
    let names = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let names =
        names.filter(|name| !matches!(*name, "" | "help")).map(|name| format!("{parent} {name}"));
    names
        .flat_map(|name| commands(sandbox, &name).into_iter().chain([name.trim().to_owned()]))
        .collect()
}

#[test]
fn every_command_has_an_example_and_a_manual_page() {
    let sandbox = Sandbox::new();
    let commands = commands(&sandbox, "");
    assert_eq!(commands.len(), 20, "{commands:?}");
    sandbox.mtac("man pages").ok();
    for command in commands.iter().map(String::as_str).chain([""]) {
        let help = sandbox.mtac(&format!("{command} --help")).ok();
        let (_, example) = help.split_once("\nExample").unwrap_or_else(|| panic!("{help}"));
        assert!(example.contains(&format!("mtac {command}")), "{help}");

        let name = format!("mtac {command}").trim().replace(' ', "-");
        let page =
            String::from_utf8(sandbox.read(format!("pages/{name}.1"))).unwrap().replace("\\-", "-");
        let options = help
            .lines()
            .filter_map(|line| line.get(6..)?.strip_prefix("--")?.split([' ', '[']).next());
        for option in options.chain(["help"]) {
            assert!(page.contains(&format!("--{option}")), "{name} lacks --{option}");
        }
        assert!(page.contains("Example"), "{name}");
    }
    assert_eq!(names_in(&sandbox.path("pages")).len(), commands.len() + 1);
}

#[test]
fn the_help_groups_the_commands_by_job_and_fits_a_narrow_terminal() {
    let help = Sandbox::new().mtac("--help").ok();
    let (_, groups) = help.split_once("\nSkip work that was already done:\n  run ").unwrap();
    let (groups, rest) = groups.split_once("\nOptions:\n").unwrap();
    assert!(groups.contains("\nSee and clean what is stored:\n  info "), "{help}");
    assert!(groups.lines().all(|line| line.len() <= 80), "{help}");
    assert!(rest.contains("--cache-dir") && rest.contains("mtac run --checkout -- pytest"));
}

#[cfg(unix)]
#[test]
fn completions_know_the_options_of_subcommands() {
    let sandbox = Sandbox::new();
    for shell in ["bash", "zsh", "fish", "elvish", "powershell"] {
        let script = sandbox.mtac(&format!("completions {shell}")).ok();
        assert!(script.contains("one-file-system") && script.contains("ancestors"), "{shell}");
    }
    if !crate::support::has_programs(&["bash"]) {
        return;
    }
    let complete = "source <($MTAC completions bash); COMP_WORDS=(mtac gc --dry); COMP_CWORD=2; \
                    _mtac mtac --dry gc; echo $COMPREPLY";
    assert_eq!(
        sandbox.command("bash").args(["-c", complete]).env("MTAC", crate::support::MTAC).ok(),
        "--dry-run\n"
    );
}

#[test]
fn a_usage_error_exits_with_2_and_prints_no_result() {
    for words in ["", "frobnicate", "dump", "hash -a crc", "gc --older-than 3", "get t xyz", "run"]
    {
        assert_eq!(Sandbox::new().mtac(words).run().exits(2).out(), "", "{words}");
    }
}

#[test]
fn hash_takes_options_as_coreutils_does() {
    let sandbox = Sandbox::new();
    assert!(sandbox.mtac("hash --version").ok().contains(env!("CARGO_PKG_VERSION")));
    sandbox.write("a", "");
    let list = sandbox.mtac("hash --bin a").ok();
    assert_eq!(sandbox.mtac("hash --che --qui --ignore-m").fed(list).ok(), "");
    sandbox.mtac("hash --t a").run().exits(2);
}
