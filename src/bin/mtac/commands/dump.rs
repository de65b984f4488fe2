//! `mtac dump`.

use std::path::PathBuf;

use anyhow::{Result, bail};
use mtac::dump::Format;
use mtac::escaped;
use mtac::inspect::{self, Kind};

use crate::Answer;
use crate::args::{self, UnreadableTable};
use crate::output::Output;
use crate::places::only_item;
use crate::stores::{self, MapName, Opened};

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  mtac dump --decode .git/cache/generations\n  mtac dump --decode ~/.cache/my-tool"
)]
pub struct Args {
    /// The MTAC table, or a store's directory
    file: PathBuf,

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
        let path = &self.file;
        let items = inspect::find(path).map_err(UnreadableTable)?;
        let refuse = |why| bail!("{}: {why}", escaped(path));
        let Some(item) = only_item(path, &items) else {
            return refuse("this is a whole cache; dump a table or a store that `mtac info` lists");
        };
        match item.kind {
            Kind::Ledger => return refuse("this is a ledger; `mtac scrub --list` prints it"),
            Kind::Results | Kind::LastRuns => return refuse("results are JSON already"),
            _ => {}
        }
        let (store, stats) = match self.map.open(path, self.format)? {
            Opened::Store(store, stats) => (store, stats),
            Opened::Table(_) if self.decode => {
                return item.decode(|line| Ok(out.line(line)?)).map(Answer::from_success);
            }
            Opened::Table(table) => {
                return Ok(self.format.write_table(&table, out).map(|()| Answer::Yes)?);
            }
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
                stores::check_len(self.format, path, &key, &value)?;
                self.format.write_record(&key, &value, &mut *out)?;
            }
        }
        Ok(Answer::Yes)
    }
}
