//! Lists the files that a repository's commits change most often. A second run reads no diff.
//!
//! Usage: `changed_paths [REPOSITORY]`

use std::collections::HashMap;
use std::error::Error;
use std::io::{self, BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::{env, thread};

use mtac::store::Store;
use mtac::{Key, Token};

fn git(words: &str) -> Command {
    let mut git = Command::new("git");
    git.args(words.split(' '));
    git
}

fn output_of(words: &str) -> Result<String, Box<dyn Error>> {
    let output = git(words).stderr(Stdio::inherit()).output()?;
    output.status.success().then_some(()).ok_or("git failed")?;
    Ok(String::from_utf8(output.stdout)?)
}

fn main() -> Result<(), Box<dyn Error>> {
    env::args_os().nth(1).map_or(Ok(()), env::set_current_dir)?;
    let store = Store::open(output_of("rev-parse --git-path cache/changed-paths")?.trim_end());
    let token = Token::builder().part("changed paths 1").build();
    let changed = store.map::<Vec<String>>("changed paths", token);

    let mut counts = HashMap::<String, u32>::new();
    let mut count = |paths: Vec<String>| {
        paths.into_iter().for_each(|path| *counts.entry(path).or_default() += 1)
    };
    // A line is a commit and its parent. With both in the key, a graft cannot make a value wrong.
    let lines = output_of("rev-list --no-merges --parents HEAD")?;
    let mut unknown = Vec::new();
    for line in lines.lines() {
        match changed.get(&Key::from_name(line)) {
            Some(paths) => count(paths),
            None => unknown.push(line),
        }
    }
    if !unknown.is_empty() {
        read_diffs(&unknown, |line, paths| {
            changed.insert(Key::from_name(line), &paths);
            count(paths);
        })?;
    }

    let mut counts = Vec::from_iter(counts);
    counts.sort_by(|a, b| b.1.cmp(&a.1).then(a.0.cmp(&b.0)));
    counts.iter().take(5).for_each(|(path, count)| println!("{count} {}", mtac::escaped(path)));
    eprintln!("{} commits, {} diffs read", lines.lines().count(), unknown.len());
    Ok(())
}

/// Calls `found` with each line and its paths, as soon as git has given them all.
fn read_diffs(
    lines: &[&str],
    mut found: impl FnMut(&str, Vec<String>),
) -> Result<(), Box<dyn Error>> {
    let mut git = git("diff-tree --stdin --always --root --no-renames --raw -r -z");
    let mut git = git.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    let (mut input, output) = git.stdin.take().zip(git.stdout.take()).ok_or("no pipes")?;
    let (mut commits, mut current) = (lines.iter(), None::<(&str, Vec<String>)>);
    thread::scope(|scope| {
        scope.spawn(move || lines.iter().try_for_each(|line| writeln!(input, "{line}")));
        let mut fields = BufReader::new(output).split(0);
        while let Some(field) = fields.next().transpose()? {
            if let (Some((_, paths)), true) = (&mut current, field.starts_with(b":")) {
                let path = fields.next().transpose()?.unwrap_or_default();
                paths.push(String::from_utf8_lossy(&path).into_owned());
            } else if let Some((line, paths)) =
                std::mem::replace(&mut current, commits.next().map(|line| (*line, Vec::new())))
            {
                found(line, paths);
            }
        }
        io::Result::Ok(())
    })?;
    git.wait()?.success().then_some(()).ok_or("git failed")?;
    current.into_iter().for_each(|(line, paths)| found(line, paths));
    Ok(())
}
