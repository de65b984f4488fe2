//! `mtac dump`.

use anyhow::{Result, bail};
use mtac::dump::Format;
use mtac::escaped;
use mtac::inspect::{self, Kind};

use crate::Answer;
use crate::args::{self, TableFile, UnreadableTable};
use crate::output::Output;
use crate::places::only_item;
use crate::stores::{self, MapName};

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  mtac dump --decode .git/cache/generations\n  mtac dump --decode ~/.cache/my-tool"
)]
pub struct Args {
    #[command(flatten)]
    table: TableFile,

    #[command(flatten)]
    map: MapName,

    /// How to spell values
    #[arg(long = "as", default_value = "hex", value_parser = args::format())]
    format: Format,

    /// Print one JSON object a line, with named fields for mtac's own records, and a store's real keys and values
    #[arg(long, conflicts_with = "format")]
    decode: bool,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Answer> {
        let path = &self.table.file;
        if inspect::find(path).is_ok_and(|items| only_item(path, &items).is_none()) {
            bail!(
                "{}: this is a whole cache; dump one of the places that `mtac info` lists",
                escaped(path)
            );
        }
        let Some((store, stats)) = self.map.open(&self.table.file)? else {
            if self.decode {
                return self.decode_table(out);
            }
            self.format.write_table(&self.table.open_as(self.format)?, out)?;
            return Ok(Answer::Yes);
        };
        for map in &stats.maps {
            if self.decode {
                inspect::decode_map(&store, map).try_for_each(|line| out.line(line))?;
                continue;
            }
            out.line(format_args!("# map {}\n# validity {}", escaped(&map.name), map.token))?;
            let mut records = Vec::from_iter(store.encoded(map).iter());
            records.sort_unstable_by_key(|(key, _)| *key);
            for (key, value) in records {
                stores::check_len(self.format, &self.table.file, &key, &value)?;
                self.format.write_record(&key, &value, &mut *out)?;
            }
        }
        Ok(Answer::Yes)
    }

    fn decode_table(&self, out: &mut Output) -> Result<Answer> {
        let mut is_intact = true;
        for item in inspect::find(&self.table.file).map_err(UnreadableTable)? {
            if item.kind == Kind::Ledger {
                bail!("{}: this is a ledger; `mtac scrub --list` prints it", escaped(&item.path));
            }
            self.table.open()?;
            is_intact &= item.decode(|line| anyhow::Ok(out.line(line)?))?;
        }
        Ok(Answer::from_success(is_intact))
    }
}
