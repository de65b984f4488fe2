//! `mtac verify`.

use anyhow::Result;
use mtac::escaped;
use mtac::inspect::Damage;
use serde_json::json;

use crate::Answer;
use crate::args::{CacheDir, UnreadableTable};
use crate::output::{self, Output, with_path};
use crate::places::{Place, only_item};

const MAX_LISTED: usize = 100;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  mtac verify\n  mtac verify .git/cache")]
pub struct Args {
    #[command(flatten)]
    place: Place,

    /// Check the CRC-32 that ends each value of another program's table; mtac's own are always checked
    #[arg(long)]
    checked: bool,

    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self, cache_dir: &CacheDir, out: &mut Output) -> Result<Answer> {
        let (path, items) = self.place.find(cache_dir)?;
        let (mut listed, mut count, mut is_all_read) = (Vec::new(), 0, true);
        for item in &items {
            let (mut damages, mut unlisted) = (Vec::new(), 0);
            let verified = item.verify(self.checked, |damage| match damages.len() {
                MAX_LISTED => unlisted += 1,
                _ => damages.push(damage),
            });
            let place = escaped(&item.path);
            match verified {
                Err(error) if only_item(&path, &items).is_some() => Err(UnreadableTable(error))?,
                Err(error) => {
                    output::complain(error);
                    is_all_read = false;
                }
                Ok(()) if self.json => {}
                Ok(()) if damages.is_empty() => out.line(format_args!("{place}: ok"))?,
                Ok(()) => damages.iter().try_for_each(|damage| out.line(damage))?,
            }
            if unlisted > 0 && !self.json {
                out.line(format_args!("{place}: {unlisted} more problems"))?;
            }
            count += damages.len() + unlisted;
            listed.extend(damages);
        }
        let is_ok = count == 0 && is_all_read;
        if self.json {
            let describe = |damage: &Damage| {
                with_path(&damage.path, json!({ "offset": damage.offset, "problem": damage.what }))
            };
            let problems = Vec::from_iter(listed.iter().map(describe));
            out.line(with_path(
                &path,
                json!({ "ok": is_ok, "count": count, "problems": problems }),
            ))?;
        } else if items.is_empty() {
            out.line(format_args!("{}: nothing is stored", escaped(&path)))?;
        }
        Ok(Answer::from_success(is_ok))
    }
}
