//! `mtac git tidy`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use globset::{Glob, GlobSet, GlobSetBuilder};
use mtac::git::{Deleted, Kept, LocalBranch, Repository, Target};
use mtac::{ErrorKind, escaped};
use serde_json::json;

use super::merged::{ambiguity, as_json};
use crate::Answer;
use crate::output::{Output, complain, note};
use crate::shell::quoted;

#[derive(clap::Args)]
pub struct Args {
    /// The target [default: the remote's default branch]
    #[arg(long, value_name = "REV")]
    into: Option<OsString>,

    /// Keep the branches that match; `*` matches `/` too. May be repeated
    #[arg(long, value_name = "GLOB")]
    keep: Vec<Glob>,

    /// Delete without asking
    #[arg(short, long)]
    yes: bool,

    /// Only list what would be deleted
    #[arg(short = 'n', long)]
    dry_run: bool,
}

impl Args {
    pub fn run(
        self,
        repository: &Repository,
        dir: &Path,
        json: bool,
        out: &mut Output,
    ) -> Result<Answer> {
        let (target, keep) = (self.target(repository)?, self.keep()?);
        let mut report = Report { json, out };
        let mut doomed = Vec::new();
        for branch in repository.tidy_plan(&target)? {
            match (branch.kept, branch.merged.doubt) {
                (Some(Kept::Unmerged), Some(doubt)) => report.kept(&branch, doubt)?,
                (Some(Kept::Unmerged | Kept::Target), _) => {}
                (Some(reason), _) => report.kept(&branch, reason)?,
                (None, _) if keep.is_match(&branch.name) => {
                    report.kept(&branch, "it matches --keep")?
                }
                (None, _) => doomed.push(branch),
            }
        }
        if doomed.is_empty() {
            note("No branch to delete.");
            return Ok(Answer::Yes);
        }

        let will_ask = !self.dry_run && !self.yes && io::stdin().is_terminal();
        report.list(repository, &doomed, will_ask)?;
        if self.dry_run || !(self.yes || will_ask && confirm(doomed.len())?) {
            if !self.dry_run {
                let advice =
                    if will_ask { "" } else { ": there is no terminal to ask on, so give --yes" };
                complain(format_args!("nothing was deleted{advice}"));
            }
            doomed.iter().try_for_each(|branch| report.object(branch, "listed", None))?;
            return Ok(Answer::from_success(self.dry_run));
        }

        let outcomes = repository.delete_branches(&doomed)?;
        let mut is_done = true;
        for (branch, outcome) in doomed.iter().zip(outcomes) {
            is_done &= outcome.as_ref().is_ok_and(|deleted| deleted.trouble.is_none());
            match outcome {
                Ok(deleted) => report.deleted(branch, &deleted, dir)?,
                Err(error) => report.kept(branch, error)?,
            }
        }
        Ok(Answer::from_success(is_done))
    }

    fn target(&self, repository: &Repository) -> Result<Target> {
        let Some(into) = &self.into else {
            return repository.default_target().map_err(|error| match error.kind() {
                ErrorKind::InvalidInput => anyhow!("{error}; give --into BRANCH"),
                _ => error.into(),
            });
        };
        let target = repository.target(into)?;
        if !target.ambiguous.is_empty() {
            bail!("{}; give one of those to --into", ambiguity(into, &target));
        }
        Ok(target)
    }

    fn keep(&self) -> Result<GlobSet> {
        let mut set = GlobSetBuilder::new();
        self.keep.iter().for_each(|glob| _ = set.add(glob.clone()));
        Ok(set.build()?)
    }
}

fn confirm(count: usize) -> io::Result<bool> {
    let what =
        if count == 1 { "this branch".to_owned() } else { format!("these {count} branches") };
    write!(io::stderr(), "Delete {what}? [y/N] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}

/// As text, a branch has a line in the list and another when it is deleted. As JSON it has one object.
struct Report<'a> {
    json: bool,
    out: &'a mut Output,
}

impl Report<'_> {
    fn object(
        &mut self,
        branch: &LocalBranch,
        action: &str,
        more: Option<(&str, String)>,
    ) -> io::Result<()> {
        if !self.json {
            return Ok(());
        }
        let mut object = as_json(&branch.name, branch.commit, &branch.merged);
        object["action"] = json!(action);
        more.into_iter().for_each(|(field, text)| object[field] = json!(text));
        self.out.line(object)
    }

    fn kept(&mut self, branch: &LocalBranch, reason: impl ToString) -> io::Result<()> {
        self.out.flush()?;
        note(format_args!("Keeping {}: {}", escaped(&branch.name), reason.to_string()));
        self.object(branch, "kept", Some(("reason", reason.to_string())))
    }

    fn list(
        &mut self,
        repository: &Repository,
        branches: &[LocalBranch],
        will_ask: bool,
    ) -> Result<()> {
        let landings = Vec::from_iter(branches.iter().filter_map(|branch| branch.merged.landed));
        for (branch, landed) in branches.iter().zip(repository.abbreviate(&landings, None)?) {
            let line = format!("{} {} at {landed}", branch.merged.status, escaped(&branch.name));
            if !self.json {
                self.out.line(&line)?;
            }
            // Nobody is asked about a list that went elsewhere.
            if will_ask && (self.json || !self.out.is_terminal) {
                note(line);
            }
        }
        Ok(self.out.flush()?)
    }

    fn deleted(&mut self, branch: &LocalBranch, deleted: &Deleted, dir: &Path) -> io::Result<()> {
        let (name, command) = (escaped(&branch.name), restoring(branch, deleted, dir));
        if let Some(error) = &deleted.trouble {
            complain(format_args!("the settings of {name} are still there: {error}"));
        }
        let written = if self.json {
            self.object(branch, "deleted", Some(("restore", command.clone())))
        } else {
            self.out.line(format_args!("Deleted {name}. To undo: {command}"))
        };
        // The branch is gone, so the way back must not be lost with standard output.
        if written.and_then(|()| self.out.flush()).is_err() {
            note(format_args!("Deleted {name}. To undo: {command}"));
        }
        Ok(())
    }
}

/// The shell command that brings a branch and its settings back.
fn restoring(branch: &LocalBranch, deleted: &Deleted, dir: &Path) -> String {
    let git = if dir == Path::new(".") {
        "git".to_owned()
    } else {
        format!("git -C {}", quoted(dir.as_ref()))
    };
    // `git branch` refuses these names.
    let is_odd = branch.name == "HEAD" || branch.name.as_encoded_bytes().starts_with(b"-");
    let how = if is_odd { "update-ref refs/heads/" } else { "branch " };
    let mut command = format!("{git} {how}{} {}", quoted(&branch.name), branch.commit);
    for (name, value) in deleted.settings.iter().filter(|_| deleted.trouble.is_none()) {
        command += &format!(" && {git} config --add {} {}", quoted(name), quoted(value));
    }
    command
}
