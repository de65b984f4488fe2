//! The token of the running build.

use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::{env, fs};

use mtac::Token;

use crate::support::{Run, Sandbox, child_dir, set_mtime};

#[test]
fn a_build_has_one_token_and_shares_it_with_no_other() {
    let program = env::current_exe().unwrap();
    if let Some(dir) = child_dir() {
        if dir.join("next").exists() {
            fs::rename(&program, dir.join("previous")).unwrap();
            fs::rename(dir.join("next"), &program).unwrap();
            // Windows cannot remove a running program.
            assert!(fs::remove_file(dir.join("previous")).is_ok() || cfg!(windows));
        }
        return fs::write(dir.join("token"), Token::of_this_build().to_string()).unwrap();
    }
    let sandbox = Sandbox::new();
    let install = |name: &str, suffix: &[u8]| {
        let path = sandbox.path(name);
        fs::copy(&program, &path).unwrap();
        fs::File::options().append(true).open(&path).unwrap().write_all(suffix).unwrap();
        set_mtime(&path, std::time::UNIX_EPOCH + std::time::Duration::from_secs(1_600_000_000));
        path
    };
    let token_of = |path: &Path| {
        let test = sandbox.this_test();
        let variables = test.get_envs().filter_map(|(name, value)| Some((name, value?)));
        Command::new(path).args(test.get_args()).envs(variables).ok();
        sandbox.read("token")
    };
    let tool = install("tool.exe", b"");
    let first = token_of(&tool);
    assert_eq!(token_of(&tool), first);

    install("next", b"another build");
    let while_replaced = token_of(&tool);
    let second = token_of(&tool);
    assert_ne!(second, first);
    // Elsewhere only the linker's id tells these apart, and both files are from one link.
    if cfg!(target_os = "linux") {
        assert_ne!(while_replaced, second);
    }
}
