//! `mtac git tidy`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::path::Path;

use anyhow::{Context, Result, bail};
use globset::{Glob, GlobBuilder, GlobSet};
use mtac::escaped;
use mtac::git::{Deleted, Kept, LocalBranch, Repository, Target};
use serde_json::json;

use super::choose;
use super::merged::{ambiguity, as_json, find_target};
use crate::Answer;
use crate::output::{Output, complain, note};
use crate::shell::quoted;

#[derive(clap::Args)]
pub struct Args {
    /// The target [default: the remote's default branch]
    #[arg(long, value_name = "REV")]
    into: Option<OsString>,

    /// Keep the branches that match; `*` matches `/` too. Repeat it, or separate globs with spaces
    #[arg(long, value_name = "GLOB", value_delimiter = ' ')]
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
        let target = find_target(repository, self.into.as_deref(), Repository::default_target)?;
        if let Some(into) = self.into.as_ref().filter(|_| !target.ambiguous.is_empty()) {
            bail!("{}; give one of those to --into", ambiguity(into, &target));
        }
        let target_name = self.describe(repository, &target)?;
        note(format_args!("Target: {target_name}"));

        let (mut report, keep) = (Report { json, out }, self.keep(repository)?);
        let mut listed = Vec::new();
        for branch in repository.tidy_plan(&target)? {
            match (branch.kept, branch.merged.doubt) {
                (Some(Kept::Unmerged), Some(doubt)) => report.kept(&branch, doubt)?,
                (Some(Kept::Unmerged | Kept::Target), _) => {}
                (Some(reason), _) => report.kept(&branch, reason)?,
                (None, _) if keep.is_match(&branch.name) => {
                    report.kept(&branch, "it matches --keep")?
                }
                (None, _) => listed.push(branch),
            }
        }
        if listed.is_empty() {
            note("No branch to delete.");
            return Ok(Answer::Yes);
        }

        let will_ask = !self.dry_run && !self.yes && io::stdin().is_terminal();
        let rows = report.list(repository, &listed, will_ask)?;
        let chosen = match will_ask {
            true => choose::ask(&rows)?,
            false if self.yes && !self.dry_run => (0..listed.len()).collect(),
            false => Vec::new(),
        };
        if chosen.is_empty() {
            if !self.dry_run {
                let advice =
                    if will_ask { "" } else { ": there is no terminal to ask on, so give --yes" };
                complain(format_args!("nothing was deleted{advice}"));
            }
            listed.iter().try_for_each(|branch| report.object(branch, "listed", None))?;
            return Ok(Answer::from_success(self.dry_run));
        }
        let mut doomed = Vec::new();
        for (position, branch) in listed.into_iter().enumerate() {
            match chosen.binary_search(&position) {
                Ok(_) => doomed.push(branch),
                Err(_) => report.object(&branch, "listed", None)?,
            }
        }

        // A branch's reflog goes with it, so the way back is on the disk before anything is deleted.
        let mut undo = format!("# {:.0}, target {target_name}\n", jiff::Timestamp::now());
        for (branch, settings) in doomed.iter().zip(repository.branch_settings(&doomed)?) {
            undo += &(undo_command(branch, &settings, Path::new(".")) + "\n");
        }
        let undo_file = repository.save_undo_commands(&undo).context("nothing was deleted")?;

        let mut is_done = true;
        for (branch, outcome) in doomed.iter().zip(repository.delete_branches(&doomed)?) {
            is_done &= outcome.as_ref().is_ok_and(|deleted| deleted.trouble.is_none());
            match outcome {
                Ok(deleted) if deleted.was_gone => {
                    note(format_args!("{} has gone already.", escaped(&branch.name)));
                    report.object(branch, "gone", None)?
                }
                Ok(deleted) => report.deleted(branch, &deleted, dir)?,
                Err(error) => report.kept(branch, error)?,
            }
        }
        if io::stderr().is_terminal() {
            note(format_args!("The undo commands are also in {}", escaped(&undo_file)));
        }
        Ok(Answer::from_success(is_done))
    }

    /// The target's ref without its prefix, or else what was given, and its commit.
    fn describe(&self, repository: &Repository, target: &Target) -> Result<String> {
        let name = target.reference.as_ref().or(self.into.as_ref());
        let name = name.map_or("HEAD".to_owned(), |name| escaped(name).to_string());
        let short = name.strip_prefix("refs/heads/").or(name.strip_prefix("refs/remotes/"));
        let commit = repository.abbreviate(&[target.commit], None)?.concat();
        Ok(format!("{} at {commit}", short.unwrap_or(&name)))
    }

    fn keep(&self, repository: &Repository) -> Result<GlobSet> {
        let mut set = GlobSet::builder();
        for glob in &self.keep {
            set.add(
                GlobBuilder::new(glob.glob()).case_insensitive(repository.ignores_case).build()?,
            );
        }
        Ok(set.build()?)
    }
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

    /// Prints the branches that can go. A person also gets the date and subject of each one's last
    /// commit, in rows that are returned.
    fn list(
        &mut self,
        repository: &Repository,
        branches: &[LocalBranch],
        will_ask: bool,
    ) -> Result<Vec<String>> {
        let landings = Vec::from_iter(branches.iter().filter_map(|branch| branch.merged.landed));
        let line = |(branch, landed): (&LocalBranch, String)| {
            format!("{} {} at {landed}", branch.merged.status, escaped(&branch.name))
        };
        let lines = branches.iter().zip(repository.abbreviate(&landings, None)?).map(line);
        let lines = Vec::from_iter(lines);
        let width = lines.iter().map(|line| line.chars().count()).max().unwrap_or_default();
        let tips = Vec::from_iter(branches.iter().map(|branch| branch.commit));
        let mut rows = Vec::new();
        for (line, last_commit) in lines.iter().zip(repository.dates_and_subjects(&tips)?) {
            let row = format!("{line:width$}  {}", escaped(&last_commit));
            if !self.json {
                self.out.line(if self.out.is_terminal { &row } else { line })?;
            }
            // Whoever is asked must see the list, even if standard output goes elsewhere.
            if will_ask && (self.json || !self.out.is_terminal) {
                note(&row);
            }
            rows.push(row);
        }
        self.out.flush()?;
        Ok(rows)
    }

    fn deleted(&mut self, branch: &LocalBranch, deleted: &Deleted, dir: &Path) -> io::Result<()> {
        let settings = if deleted.trouble.is_none() { &deleted.settings[..] } else { &[] };
        let (name, command) = (escaped(&branch.name), undo_command(branch, settings, dir));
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
fn undo_command(branch: &LocalBranch, settings: &[(OsString, OsString)], dir: &Path) -> String {
    let git = if dir == Path::new(".") {
        "git".to_owned()
    } else {
        format!("git -C {}", quoted(dir.as_ref()))
    };
    // `git branch` refuses these names. The empty old value keeps `update-ref` from overwriting.
    let is_odd = branch.name == "HEAD" || branch.name.as_encoded_bytes().starts_with(b"-");
    let (name, commit) = (quoted(&branch.name), branch.commit);
    let mut command = match is_odd {
        true => format!("{git} update-ref refs/heads/{name} {commit} ''"),
        false => format!("{git} branch {name} {commit}"),
    };
    for (name, value) in settings {
        command += &format!(" && {git} config --add {} {}", quoted(name), quoted(value));
    }
    command
}
