//! Running whole programs.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::measure::seconds;

/// A program and its arguments, which may be of different types.
macro_rules! command {
    ($program:expr $(, $arg:expr)* $(,)?) => {{
        let mut command = std::process::Command::new($program);
        $(command.arg($arg);)*
        command
    }};
}

pub(crate) use command;

/// Builds the `mtac` command as `cargo install` would, and gives its path.
pub fn build_mtac() -> Result<PathBuf> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let target = root.join("target");
    output(
        command!(env!("CARGO"), "build", "--release", "--target-dir", &target).current_dir(root),
    )?;
    Ok(target.join("release/mtac").canonicalize()?)
}

/// Where `PATH` has a program, so that no contender pays for the search.
pub fn find(program: &str) -> Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut candidates = std::env::split_paths(&path).map(|dir| dir.join(program));
    candidates
        .find(|path| path.is_file())
        .with_context(|| format!("this benchmark needs {program}"))
}

pub fn time(command: &mut Command) -> Result<f64> {
    seconds(|| {
        let status = command.stdin(Stdio::null()).stdout(Stdio::null()).status();
        ensure!(status.with_context(|| format!("{command:?}"))?.success(), "{command:?} failed");
        Ok(())
    })
}

/// Standard output, then standard error.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("{command:?}"))?;
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    ensure!(output.status.success(), "{command:?} failed: {text}");
    Ok(text)
}

/// The most memory that was resident at once, mapped files included, in bytes.
pub fn peak_memory(command: &Command) -> Result<f64> {
    let mut timed = command!(find("time")?, "--format=%M", command.get_program());
    timed.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
    let text = output(timed.args(command.get_args()).stdout(Stdio::null()))?;
    // The command's own warnings come before it.
    Ok(text.lines().next_back().unwrap_or_default().parse::<f64>()? * 1024.0)
}

/// Copies a tree, and waits until the copy is on disk and old enough to be cached.
pub fn copy_tree(from: &Path, to: impl AsRef<OsStr>) -> Result<()> {
    output(&mut command!("cp", "-a", from.join("."), to))?;
    settle()
}

pub fn settle() -> Result<()> {
    output(&mut command!("sync"))?;
    std::thread::sleep(std::time::Duration::from_millis(2100));
    Ok(())
}

/// A number from a file in a process's directory of /proc.
pub fn counter(process: &str, file: &str, label: &str) -> Result<f64> {
    let text = std::fs::read_to_string(format!("/proc/{process}/{file}"))?;
    let number = text.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next());
    Ok(number.with_context(|| format!("no {label}"))?.parse()?)
}

/// Makes `dirs` directories of `files` small files.
pub fn small_files(root: &Path, dirs: usize, files: usize) -> Result<()> {
    for dir in (0..dirs).map(|dir| root.join(dir.to_string())) {
        std::fs::create_dir_all(&dir)?;
        for file in (0..files).map(|file| dir.join(file.to_string())) {
            std::fs::write(&file, file.as_os_str().as_encoded_bytes())?;
        }
    }
    Ok(())
}
