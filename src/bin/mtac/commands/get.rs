//! `mtac get`.

use std::io::{self, Write};

use anyhow::{Result, anyhow};
use mtac::dump::{Format, Prefix};
use mtac::{RawCache, Status, Token, escaped};
use serde_json::json;

use crate::Answer;
use crate::args::{self, TableFile};
use crate::output::{self, Output};

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  git rev-list -3 HEAD | mtac get .git/cache/generations --as u32 \\\n    --validity \"$(mtac git validity)\""
)]
pub struct Args {
    #[command(flatten)]
    table: TableFile,

    /// Keys in hex, or unique prefixes of them [default: one a line from standard input]
    #[arg(value_name = "KEY")]
    keys: Vec<Prefix>,

    /// How to spell values
    #[arg(long = "as", default_value = "hex", value_parser = args::format())]
    format: Format,

    /// Take every key as absent unless the table has this token
    #[arg(long, value_name = "HEX")]
    validity: Option<Token>,

    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Answer> {
        let (cache, mut found_all) = (self.table.open_as(self.format)?, true);
        if let Some((expected, found)) = self.validity.zip(cache.token()).filter(|(a, b)| a != b) {
            output::complain(format_args!(
                "{}: {}",
                escaped(&self.table.file),
                Status::Stale { expected, found }
            ));
            return Ok(Answer::No);
        }
        for prefix in &self.keys {
            found_all &= self.print(&cache, prefix, out)?;
        }
        if self.keys.is_empty() {
            let in_stdin = |error| anyhow!("standard input: {error}");
            for prefix in Prefix::read_all(io::stdin().lock()).map_err(in_stdin)? {
                found_all &= self.print(&cache, &prefix.map_err(in_stdin)?, out)?;
            }
        }
        Ok(Answer::from_success(found_all))
    }

    fn print(&self, cache: &RawCache, prefix: &Prefix, out: &mut Output) -> Result<bool> {
        let file = escaped(&self.table.file);
        let Some((key, value)) = prefix.find(cache).map_err(|error| anyhow!("{file}: {error}"))?
        else {
            out.flush()?;
            output::complain(format_args!("{file}: {prefix}: not found"));
            return Ok(false);
        };
        if self.json {
            let number = || value.iter().fold(0_u64, |number, &byte| number << 8 | u64::from(byte));
            let value = if self.format == Format::Hex {
                json!(output::hex(value))
            } else {
                json!(number())
            };
            out.line(json!({ "key": key.to_string(), "value": value }))?;
        } else {
            self.format.write_record(&key, value, out)?;
        }
        Ok(true)
    }
}
