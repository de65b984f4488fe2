//! `mtac get`.

use std::io::{self, Write};

use anyhow::{Result, anyhow};
use mtac::dump::{Format, Prefix};
use mtac::{Key, Status, Token, escaped};
use serde_json::json;

use crate::Answer;
use crate::args::{self, TableFile};
use crate::output::{self, Output};
use crate::stores::{self, MapName};

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  git rev-list -3 HEAD | mtac get .git/cache/generations --as u32 \\\n    --validity \"$(mtac git validity)\""
)]
pub struct Args {
    #[command(flatten)]
    table: TableFile,

    #[command(flatten)]
    map: MapName,

    /// Keys in hex, or unique prefixes of them [default: one a line from standard input]
    #[arg(value_name = "KEY")]
    keys: Vec<Prefix>,

    /// How to spell values
    #[arg(long = "as", default_value = "hex", value_parser = args::format())]
    format: Format,

    /// Take every key as absent unless the table or map has this token
    #[arg(long, value_name = "HEX")]
    validity: Option<Token>,

    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Answer> {
        let file = escaped(&self.table.file);
        if let Some((store, stats)) = self.map.open(&self.table.file)? {
            let Some(map) = stores::only_map(&self.table.file, &stats, self.validity)? else {
                output::complain(format_args!("{file}: no such map has values"));
                return Ok(Answer::No);
            };
            let map = store.encoded(map);
            return self.print_all(out, |prefix| stores::find(&map, prefix));
        }
        let cache = self.table.open_as(self.format)?;
        if let Some((expected, found)) = self.validity.zip(cache.token()).filter(|(a, b)| a != b) {
            output::complain(format_args!("{file}: {}", Status::Stale { expected, found }));
            return Ok(Answer::No);
        }
        self.print_all(out, |prefix| Ok(prefix.find(&cache)?))
    }

    fn print_all<V: AsRef<[u8]>>(
        &self,
        out: &mut Output,
        find: impl Fn(&Prefix) -> Result<Option<(Key, V)>>,
    ) -> Result<Answer> {
        let (file, mut found_all) = (escaped(&self.table.file), true);
        let mut print = |prefix: &Prefix| {
            match find(prefix).map_err(|error| anyhow!("{file}: {error}"))? {
                Some((key, value)) => self.print(&key, value.as_ref(), out)?,
                None => {
                    out.flush()?;
                    output::complain(format_args!("{file}: {prefix}: not found"));
                    found_all = false;
                }
            }
            anyhow::Ok(())
        };
        self.keys.iter().try_for_each(&mut print)?;
        if self.keys.is_empty() {
            let in_stdin = |error| anyhow!("standard input: {error}");
            for prefix in Prefix::read_all(io::stdin().lock()).map_err(in_stdin)? {
                print(&prefix.map_err(in_stdin)?)?;
            }
        }
        Ok(Answer::from_success(found_all))
    }

    fn print(&self, key: &Key, value: &[u8], out: &mut Output) -> Result<()> {
        stores::check_len(self.format, &self.table.file, key, value)?;
        if self.json {
            let number = || value.iter().fold(0_u64, |number, &byte| number << 8 | u64::from(byte));
            let value = if self.format == Format::Hex {
                json!(output::hex(value))
            } else {
                json!(number())
            };
            out.line(json!({ "key": key.to_string(), "value": value }))?;
        } else {
            self.format.write_record(key, value, out)?;
        }
        Ok(())
    }
}
