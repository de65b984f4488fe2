//! `mtac dump`.

use anyhow::Result;
use mtac::dump::Format;
use mtac::escaped;

use crate::Answer;
use crate::args::{self, TableFile};
use crate::output::Output;
use crate::stores::{self, MapName};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  mtac dump .git/cache/generations --as u32")]
pub struct Args {
    #[command(flatten)]
    table: TableFile,

    #[command(flatten)]
    map: MapName,

    /// How to spell values
    #[arg(long = "as", default_value = "hex", value_parser = args::format())]
    format: Format,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Answer> {
        let Some((store, stats)) = self.map.open(&self.table.file)? else {
            self.format.write_table(&self.table.open_as(self.format)?, out)?;
            return Ok(Answer::Yes);
        };
        for map in &stats.maps {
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
}
