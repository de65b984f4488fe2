//! `mtac git merged`.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::Write;

use anyhow::{Result, anyhow};
use mtac::git::{Doubt, Merged, ObjectId, Repository, Target};
use mtac::{ErrorKind, escaped};
use serde_json::{Value, json};

use crate::output::{Output, complain, with_named_path};

#[derive(clap::Args)]
pub struct Args {
    /// The target [default: the remote's default branch, or HEAD if there is no remote]
    #[arg(long, value_name = "REV")]
    into: Option<OsString>,

    /// Branches, or any commits [default: the local branches, but for the target, its local
    /// counterpart, the default branch and the current branch]
    #[arg(value_name = "BRANCH")]
    branches: Vec<OsString>,
}

impl Args {
    pub fn run(
        self,
        repository: &Repository,
        verbose: bool,
        json: bool,
        out: &mut Output,
    ) -> Result<()> {
        let target =
            find_target(repository, self.into.as_deref(), Repository::default_target_or_head)?;
        if let Some((into, taken)) = self.into.as_ref().zip(target.ambiguous.first()) {
            let taken = escaped(taken);
            complain(format_args!("warning: {}; taking {taken}", ambiguity(into, &target)));
        }
        for (name, commit, found) in self.judge(repository, &target)? {
            let name = &name;
            if json {
                out.line(as_json(name, commit, &found))?;
                continue;
            }
            out.line(format_args!("{} {}", found.status, escaped(name)))?;
            // Scripts read standard output, with or without --verbose.
            let remark = match (found.landed, found.doubt) {
                (_, Some(doubt)) if verbose || doubt == Doubt::MissingObjects => doubt.to_string(),
                (Some(landed), _) if verbose => format!("landed at {landed}"),
                _ => continue,
            };
            out.flush()?;
            complain(format_args!("{}: {remark}", escaped(name)));
        }
        Ok(())
    }

    /// The name, the commit and the verdict of each branch that was asked for.
    fn judge(
        self,
        repository: &Repository,
        target: &Target,
    ) -> Result<Vec<(OsString, ObjectId, Merged)>> {
        let names = self.branches;
        if names.is_empty() {
            let branches = repository.merged_branches(target)?.into_iter();
            return Ok(branches
                .map(|branch| (branch.name, branch.commit, branch.merged))
                .collect());
        }
        // Git would take a tag of a branch's name, but it is the branch that will be deleted.
        let mut commits: BTreeMap<_, _> = repository.branches()?.into_iter().collect();
        let others = Vec::from_iter(names.iter().filter(|name| !commits.contains_key(*name)));
        if !others.is_empty() {
            let resolved = repository.resolve(&others)?;
            commits.extend(others.into_iter().cloned().zip(resolved));
        }
        let tips = Vec::from_iter(names.iter().map(|name| commits[name]));
        let verdicts = repository.merged(target.commit, &tips)?.into_iter().zip(tips);
        Ok(names.into_iter().zip(verdicts).map(|(name, (found, tip))| (name, tip, found)).collect())
    }
}

/// The target that `--into` names, or else the `default` one.
pub fn find_target(
    repository: &Repository,
    into: Option<&OsStr>,
    default: fn(&Repository) -> mtac::Result<Target>,
) -> Result<Target> {
    match into {
        Some(into) => Ok(repository.target(into)?),
        None => default(repository).map_err(|error| match error.kind() {
            ErrorKind::InvalidInput => anyhow!("{error}; give --into BRANCH"),
            _ => error.into(),
        }),
    }
}

pub fn ambiguity(name: &OsStr, target: &Target) -> String {
    let refs = Vec::from_iter(target.ambiguous.iter().map(|name| escaped(name).to_string()));
    format!("'{}' is ambiguous: it may be {}", escaped(name), refs.join(" or "))
}

pub fn as_json(name: &OsStr, commit: ObjectId, found: &Merged) -> Value {
    let mut object = json!({
        "status": found.status.to_string(),
        "commit": commit.to_string(),
        "upstream": Vec::from_iter(found.upstream.iter().map(ToString::to_string)),
        "landed": found.landed.map(|landed| landed.to_string()),
        "doubt": found.doubt.map(|doubt| match doubt {
            Doubt::Reverted(_) => "reverted",
            Doubt::Shallow => "shallow",
            Doubt::MissingObjects => "missing-objects",
            _ => "other",
        }),
    });
    if let Some(Doubt::Reverted(commit)) = found.doubt {
        object["reverted"] = json!(commit.to_string());
    }
    with_named_path("branch", name.as_ref(), object)
}
