//! `mtac git`.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use mtac::escaped;
use mtac::git::{Cherry, Repository};
use serde_json::json;

use crate::Answer;
use crate::output::{Output, with_named_path};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  mtac git -C ~/src/project generation HEAD v1.0")]
pub struct Args {
    /// Find the repository from this directory
    #[arg(short = 'C', global = true, default_value = ".", value_hint = clap::ValueHint::DirPath)]
    dir: PathBuf,

    /// Print one JSON object a line
    #[arg(long, global = true)]
    json: bool,

    #[command(subcommand)]
    question: Question,
}

#[derive(clap::Subcommand)]
enum Question {
    /// Print the token that sums up the grafts, shallow commits and replace refs
    #[command(
        after_help = "Example:\n  mtac load facts --validity \"$(mtac git validity)\" < facts.txt"
    )]
    Validity,

    /// Print `<commit> <generation>` for each revision
    ///
    /// A root commit has generation 0, and any other one more than the largest of its parents'.
    #[command(after_help = "Example:\n  mtac git generation --ancestors main")]
    Generation {
        /// Print every commit that the revisions reach, in the order of their ids
        #[arg(long)]
        ancestors: bool,

        /// Commits, named as git names them
        #[arg(value_name = "REV", default_value = "HEAD")]
        revisions: Vec<OsString>,
    },

    /// Print what `git cherry` prints, without diffing every upstream commit again
    ///
    /// Each commit of HEAD that UPSTREAM lacks gets `-` if one there makes the same change, else `+`.
    #[command(after_help = "Example:\n  mtac git cherry -v main topic")]
    Cherry {
        /// Print each commit's subject too
        #[arg(short = 'v')]
        subjects: bool,

        /// The branch to look for equal commits in
        #[arg(default_value = "@{upstream}")]
        upstream: OsString,

        /// The branch whose commits are listed
        #[arg(default_value = "HEAD")]
        head: OsString,

        /// Leave out the commits that this one reaches
        limit: Option<OsString>,
    },

    /// Print `<status> <branch>`: merged, rebased, squashed or unmerged
    ///
    /// A branch is merged if it is an ancestor, rebased if each of its commits has an equal upstream,
    /// and squashed if its whole change is one upstream commit. In any doubt it is unmerged.
    #[command(after_help = "Example:\n  mtac git merged --into origin/main")]
    Merged {
        /// The upstream
        #[arg(long, value_name = "REV", default_value = "HEAD")]
        into: OsString,

        /// Branches, or any commits [default: all local branches]
        #[arg(value_name = "BRANCH")]
        branches: Vec<OsString>,
    },
}

impl Args {
    /// With `cherry`, git's own name for `-v` is `--verbose`.
    pub fn run(self, verbose: bool, out: &mut Output) -> Result<Answer> {
        let (repository, json) = (&Repository::open(&self.dir)?, self.json);
        match self.question {
            Question::Validity => {
                let token = repository.graph_state()?.token().to_string();
                if json { out.line(json!({ "validity": token })) } else { out.line(token) }?;
            }
            Question::Generation { ancestors, revisions } => {
                generation(repository, revisions, ancestors, json, out)?
            }
            Question::Merged { into, branches } => merged(repository, &into, branches, json, out)?,
            Question::Cherry { subjects, upstream, head, limit } => {
                let commits = repository.resolve([upstream, head].into_iter().chain(limit))?;
                for line in repository.cherry(commits[0], commits[1], commits.get(2).copied())? {
                    print_cherry(&line, subjects || verbose, json, out)?;
                }
            }
        }
        Ok(Answer::Yes)
    }
}

fn generation(
    repository: &Repository,
    revisions: Vec<OsString>,
    ancestors: bool,
    json: bool,
    out: &mut Output,
) -> Result<()> {
    let commits = repository.resolve(revisions)?;
    let numbered = if ancestors {
        repository.ancestor_generations(&commits)?
    } else {
        commits.iter().copied().zip(repository.generations(&commits)?).collect()
    };
    for (commit, generation) in numbered {
        if json {
            out.line(json!({ "commit": commit.to_string(), "generation": generation }))?;
        } else {
            out.line(format_args!("{commit} {generation}"))?;
        }
    }
    Ok(())
}

fn merged(
    repository: &Repository,
    into: &OsStr,
    names: Vec<OsString>,
    json: bool,
    out: &mut Output,
) -> Result<()> {
    let local: BTreeMap<_, _> = repository.branches()?.into_iter().collect();
    let names = if names.is_empty() { local.keys().cloned().collect() } else { names };
    // Git would take a tag of the same name, but it is the branch that will be deleted.
    let revision = |name: &OsString| {
        local.get(name).map_or_else(|| name.clone(), |commit| commit.to_string().into())
    };
    let commits =
        repository.resolve([into.to_owned()].into_iter().chain(names.iter().map(revision)))?;
    let tips = &commits[1..];
    for ((name, tip), found) in names.iter().zip(tips).zip(repository.merged(commits[0], tips)?) {
        if json {
            let upstream: Vec<_> = found.upstream.iter().map(ToString::to_string).collect();
            let object = json!({ "status": found.status.to_string(), "commit": tip.to_string(), "upstream": upstream });
            out.line(with_named_path("branch", name.as_ref(), object))?;
        } else {
            out.line(format_args!("{} {}", found.status, escaped(name)))?;
        }
    }
    Ok(())
}

fn print_cherry(line: &Cherry, with_subject: bool, json: bool, out: &mut Output) -> io::Result<()> {
    let Cherry { commit, is_upstream, subject, .. } = line;
    if json {
        return out.line(json!({ "commit": commit.to_string(), "is_upstream": is_upstream, "subject": String::from_utf8_lossy(subject) }));
    }
    let mut text = format!("{} {commit}", if *is_upstream { '-' } else { '+' }).into_bytes();
    if with_subject {
        text.extend([b" ", &subject[..]].concat());
    }
    text.push(b'\n');
    out.write_all(&text)
}
