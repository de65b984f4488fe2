//! `mtac git cherry`.

use std::ffi::OsString;
use std::io::Write;

use anyhow::Result;
use mtac::git::{Cherry, Repository};
use serde_json::json;

use crate::output::Output;

#[derive(clap::Args)]
pub struct Args {
    /// Print each commit's subject too
    #[arg(short = 'v')]
    subjects: bool,

    /// Shorten ids to at least N digits, or to as many as git finds enough
    #[arg(long, value_name = "N", require_equals = true, overrides_with = "no_abbrev")]
    abbrev: Option<Option<i64>>,

    /// Print whole ids, as by default
    #[arg(long, overrides_with = "abbrev")]
    no_abbrev: bool,

    /// The branch to look for equal commits in
    #[arg(default_value = "@{upstream}")]
    upstream: OsString,

    /// The branch whose commits are listed
    #[arg(default_value = "HEAD")]
    head: OsString,

    /// Leave out the commits that this one reaches
    limit: Option<OsString>,
}

impl Args {
    pub fn run(
        self,
        repository: &Repository,
        verbose: bool,
        json: bool,
        out: &mut Output,
    ) -> Result<()> {
        let ends = repository.resolve([self.upstream, self.head].into_iter().chain(self.limit))?;
        let lines = repository.cherry(ends[0], ends[1], ends.get(2).copied())?;
        let commits = Vec::from_iter(lines.iter().map(|line| line.commit));
        let names = match self.abbrev {
            None | Some(Some(0)) => commits.iter().map(ToString::to_string).collect(),
            Some(digits) => {
                repository.abbreviate(&commits, digits.map(|n| n.clamp(0, 64) as usize))?
            }
        };
        for (Cherry { is_upstream, subject, .. }, commit) in lines.iter().zip(names) {
            if json {
                let subject = String::from_utf8_lossy(subject);
                out.line(
                    json!({ "commit": commit, "is_upstream": is_upstream, "subject": subject }),
                )?;
                continue;
            }
            let mut text =
                format!("{} {commit}", if *is_upstream { '-' } else { '+' }).into_bytes();
            // Git's long name for `-v` is `--verbose`.
            if self.subjects || verbose {
                text.extend([b" ", &subject[..]].concat());
            }
            text.push(b'\n');
            out.write_all(&text)?;
        }
        Ok(())
    }
}
