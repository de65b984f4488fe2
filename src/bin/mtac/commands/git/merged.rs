//! `mtac git merged`.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::Write;

use anyhow::Result;
use mtac::escaped;
use mtac::git::{Doubt, Merged, ObjectId, Repository, Target};
use serde_json::{Value, json};

use crate::output::{Output, complain, with_named_path};

#[derive(clap::Args)]
pub struct Args {
    /// The target [default: HEAD]
    #[arg(long, value_name = "REV")]
    into: Option<OsString>,

    /// Branches, or any commits [default: all local branches]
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
        let into = self.into.as_deref().unwrap_or("HEAD".as_ref());
        let target = repository.target(into)?;
        if let Some(taken) = target.ambiguous.first() {
            complain(format_args!(
                "warning: {}; taking {}",
                ambiguity(into, &target),
                escaped(taken)
            ));
        }
        if self.into.is_none() {
            warn_unless_default(repository, &target)?;
        }

        let mut commits: BTreeMap<_, _> = repository.branches()?.into_iter().collect();
        let names = if self.branches.is_empty() {
            commits.keys().cloned().collect()
        } else {
            self.branches
        };
        // Git would take a tag of a branch's name, but it is the branch that will be deleted.
        let others =
            Vec::from_iter(names.iter().filter(|name| !commits.contains_key(*name)).cloned());
        if !others.is_empty() {
            let resolved = repository.resolve(&others)?;
            commits.extend(others.into_iter().zip(resolved));
        }
        let tips = Vec::from_iter(names.iter().map(|name| commits[name]));
        for (name, found) in names.iter().zip(repository.merged(target.commit, &tips)?) {
            if json {
                out.line(as_json(name, commits[name], &found))?;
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
}

fn warn_unless_default(repository: &Repository, head: &Target) -> Result<()> {
    let Some(default) = repository.default_branch()? else { return Ok(()) };
    let mut full_name = OsString::from("refs/heads/");
    full_name.push(&default);
    if head.reference != Some(full_name) {
        complain(format_args!(
            "warning: the target is HEAD, which is not the default branch, {}; give --into, or see `mtac git tidy`",
            escaped(&default)
        ));
    }
    Ok(())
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
