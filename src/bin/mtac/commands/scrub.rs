//! `mtac scrub`.

use std::collections::BTreeMap;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::Result;
use jiff::Timestamp;
use mtac::escaped;
use mtac::hash::list::Style;
use mtac::hash::{Condition, Finding, Ledger, Remembered, Scrub};
use serde_json::{Value, json};

use crate::args::{CacheDir, Reading, Walking};
use crate::output::{self, Output, with_named_path, with_path};
use crate::progress::Progress;
use crate::{Answer, stopping};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  mtac scrub --quiet --ledger /mnt/archive/.ledger /mnt/archive")]
pub struct Args {
    /// Files and directories
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,

    #[command(flatten)]
    reading: Reading,

    /// Keep the ledger in this file, with paths relative to it [default: $XDG_STATE_HOME/mtac/scrub-ledger, else ~/.local/state/mtac/scrub-ledger]
    #[arg(long, value_name = "FILE")]
    ledger: Option<PathBuf>,

    /// Remember corrupt and suspect files as they are now
    #[arg(long)]
    accept: bool,

    /// Also exit 1 for a file that is edited, moved or missing
    #[arg(long)]
    strict: bool,

    /// Print the good digests under the PATHs as a checksum list, and read no file
    #[arg(long, conflicts_with_all = ["accept", "strict", "xattr", "quiet"])]
    list: bool,

    /// Report, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,

    /// Also keep digests in each file's user.checksum.* attributes
    #[arg(long)]
    xattr: bool,

    #[command(flatten)]
    walking: Walking,

    /// Do not list the files that are ok [default at a terminal]
    #[arg(long)]
    quiet: bool,

    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self, cache_dir: &CacheDir) -> Result<Answer> {
        let former_dir = cache_dir.named().filter(|_| self.ledger.is_none());
        let mut ledger = match &self.ledger {
            Some(file) => Ledger::portable(file),
            None => Ledger::in_dir(mtac::state_dir("mtac")?),
        };
        let mut is_first = !self.dry_run && !ledger.path().exists();
        if let Some(dir) = former_dir {
            is_first &= !Ledger::in_dir(&dir).path().exists();
            ledger = ledger.taking_over(dir);
        }
        if self.list {
            return self.list(&ledger);
        }
        let mut notice = is_first.then(|| notice_for(ledger.path())).flatten();
        // A person wants the findings. In a first scrub, that a file is new is none.
        let is_for_person = io::stdout().is_terminal() && !self.json;
        let is_listed = |condition| match condition {
            Condition::Ok => !self.quiet && !is_for_person,
            Condition::New => !(is_first && is_for_person),
            _ => true,
        };
        let (hasher, walk) = (
            self.reading.builder(cache_dir).xattr(self.xattr).build(),
            self.walking.walk(&self.paths)?,
        );
        let scrub = Scrub::new(&hasher, &ledger).accept(self.accept).dry_run(self.dry_run);
        let caches = hasher.clone();
        stopping::before_stopping(move || {
            stopping::save(&caches);
            ledger.save().unwrap_or_else(output::complain);
        });

        let (mut progress, mut success) = (Progress::start(&hasher, Some(&walk), true), true);
        let mut counts = BTreeMap::<Condition, u64>::new();
        let visit = |finding: mtac::Result<Finding>| -> Result<()> {
            success &= finding.as_ref().is_ok_and(|finding| !self.fails(finding.condition));
            let finding = match finding {
                Ok(finding) => finding,
                Err(error) => return Ok(progress.complain(error)?),
            };
            notice.take().map_or(Ok(()), |notice| progress.complain(notice))?;
            *counts.entry(finding.condition).or_default() += 1;
            if is_listed(finding.condition) {
                progress.print(|out| self.print(&finding, out))?;
            }
            Ok(())
        };
        let scrubbed = scrub.run_buffered(&walk, visit, || Ok(Output::new().flush()?));
        let finished = progress.finish();
        scrubbed?;
        finished?;
        let summary =
            Vec::from_iter(counts.iter().map(|(condition, count)| format!("{condition}={count}")));
        if !self.json && !summary.is_empty() {
            output::note(summary.join(" "));
        }
        if is_for_person && counts.keys().any(|condition| condition.is_damage()) {
            output::note(
                "Restore the damaged files from a backup. If they are as you want them, scrub them with --accept.",
            );
        }
        Ok(Answer::from_success(success))
    }

    fn fails(&self, condition: Condition) -> bool {
        use Condition::{Edited, Missing, Moved};
        condition.is_damage() || self.strict && matches!(condition, Edited | Moved | Missing)
    }

    fn list(&self, ledger: &Ledger) -> Result<Answer> {
        let (usual, mut out) = (self.reading.algorithm.unwrap_or_default(), Output::new());
        let (mut success, mut tagged) = (true, 0);
        ledger.list(&self.walking.walk(&self.paths)?, |file| -> Result<()> {
            match file {
                Ok(file) if self.json => out.line(describe(&file))?,
                Ok(file) if file.is_displaced => {}
                Ok(Remembered { path, digest, .. }) => {
                    let is_unusual = digest.algorithm() != usual;
                    tagged += u64::from(is_unusual);
                    Style::new().tag(is_unusual).write_line(&digest, &path, &mut out)?;
                }
                Err(error) => {
                    success = false;
                    out.flush().map(|()| output::complain(error))?;
                }
            }
            Ok(())
        })?;
        out.flush()?;
        if tagged > 0 {
            let what = match tagged {
                1 => format!("1 digest is not {usual}, so its line names its"),
                _ => format!("{tagged} digests are not {usual}, so their lines name their"),
            };
            log::warn!("{what} algorithm; `mtac hash --check` reads all");
        }
        Ok(Answer::from_success(success))
    }

    fn print(&self, finding: &Finding, out: &mut Output) -> io::Result<()> {
        let Finding { path, condition, .. } = finding;
        if !self.json {
            return out.line(format_args!("{condition} {}", escaped(path)));
        }
        let [digest, expected] = [finding.digest, finding.expected]
            .map(|digest| digest.map(|digest| digest.to_string()));
        let object = with_path(
            path,
            json!({ "status": condition.to_string(), "digest": digest, "expected": expected }),
        );
        out.line(
            finding
                .moved_from
                .iter()
                .fold(object, |object, from| with_named_path("from", from, object)),
        )
    }
}

fn describe(file: &Remembered) -> Value {
    let state = match (file.is_missing, file.is_damaged) {
        (true, _) => "missing",
        (false, true) => "damaged",
        (false, false) => "ok",
    };
    let verified = file.verified.and_then(|time| Timestamp::try_from(time).ok());
    let object = json!({
        "algorithm": file.digest.algorithm().name(),
        "digest": file.digest.to_string(),
        "state": state,
        "verified": verified.map(|time| format!("{time:.3}")),
    });
    with_path(&file.path, object)
}

/// What to say of a ledger that is about to be started: that backups skip it, or else, to a person,
/// where it is.
fn notice_for(ledger: &Path) -> Option<String> {
    let dir = ledger.ancestors().find_map(|dir| dir.canonicalize().ok())?;
    let ledger = escaped(ledger);
    match dir.ancestors().map(|dir| dir.join("CACHEDIR.TAG")).find(|tag| tag.is_file()) {
        Some(tag) => Some(format!(
            "warning: the new ledger {ledger} lies under {}, so backups skip it; --ledger keeps it elsewhere",
            escaped(&tag)
        )),
        None => io::stderr()
            .is_terminal()
            .then(|| format!("starting the ledger {ledger}; keep it in your backups")),
    }
}
