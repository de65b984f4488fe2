//! `mtac get`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use mtac::dump::{Format, Prefix};
use mtac::{Key, Status, Token, escaped};
use serde_json::json;

use crate::Answer;
use crate::args;
use crate::output::{self, Output};
use crate::stores::{self, MapName, Opened};

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  git rev-list -3 HEAD | mtac get .git/cache/generations --as u32 \\\n    --validity \"$(mtac git validity)\""
)]
pub struct Args {
    /// The MTAC table, or a store's directory
    file: PathBuf,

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
        let why_all_miss = match self.map.open(&self.file, self.format)? {
            Opened::Table(table) => match self.validity.zip(table.token()) {
                Some((expected, found)) if expected != found => {
                    Status::Stale { expected, found }.to_string()
                }
                _ => return self.print_all(out, |prefix| prefix.find(&table)),
            },
            Opened::Store(store, stats) => {
                match stores::only_map(&self.file, &stats, self.validity)? {
                    Some(map) => {
                        let map = store.encoded(map);
                        let find = |it: &Prefix| it.find_with(|key| map.get(key), || map.iter());
                        return self.print_all(out, find);
                    }
                    None => "no such map has values".to_owned(),
                }
            }
        };
        output::complain(format_args!("{}: {why_all_miss}", escaped(&self.file)));
        Ok(Answer::No)
    }

    fn print_all<V: AsRef<[u8]>>(
        &self,
        out: &mut Output,
        find: impl Fn(&Prefix) -> mtac::Result<Option<(Key, V)>>,
    ) -> Result<Answer> {
        let (file, mut found_all) = (escaped(&self.file), true);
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
        stores::check_len(self.format, &self.file, key, value)?;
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
