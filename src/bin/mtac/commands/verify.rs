//! `mtac verify`.

use anyhow::Result;
use mtac::store::Store;
use mtac::{Problem, RawCache, escaped};
use serde_json::json;

use crate::Answer;
use crate::args::{TableFile, UnreadableTable};
use crate::output::{Output, with_path};

const MAX_LISTED: usize = 100;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  mtac verify --checked ~/.cache/mtac/hashes/sha256.mtac")]
pub struct Args {
    #[command(flatten)]
    table: TableFile,

    /// The values end in a CRC-32, as in mtac's hash and history tables; check it
    #[arg(long)]
    checked: bool,

    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Answer> {
        let (path, mut listed, mut count) = (&self.table.file, Vec::new(), 0);
        let report = |problem| {
            count += 1;
            listed.extend((count <= MAX_LISTED).then_some(problem));
        };
        let verified = if path.is_dir() {
            Store::verify(path, report)
        } else {
            RawCache::verify(path, self.checked, report)
        };
        verified.map_err(UnreadableTable)?;
        if self.json {
            let describe = |problem: &Problem| {
                with_path(
                    &problem.path,
                    json!({ "offset": problem.offset, "problem": problem.kind.to_string() }),
                )
            };
            let problems: Vec<_> = listed.iter().map(describe).collect();
            out.line(with_path(
                path,
                json!({ "ok": count == 0, "count": count, "problems": problems }),
            ))?;
        } else {
            listed.iter().try_for_each(|problem| out.line(problem))?;
            match count {
                0 => out.line(format_args!("{}: ok", escaped(path)))?,
                1..=MAX_LISTED => {}
                _ => out.line(format_args!(
                    "{}: {} more problems",
                    escaped(path),
                    count - MAX_LISTED
                ))?,
            }
        }
        Ok(Answer::from_success(count == 0))
    }
}
