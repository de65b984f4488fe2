//! Arguments that several commands take.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fmt};

use anyhow::{Result, anyhow};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueHint};
use jiff::{Span, SpanRelativeTo};
use mtac::dump::Format;
use mtac::escaped;
use mtac::hash::list::List;
use mtac::hash::{Algorithm, Hasher, HasherBuilder, Patterns, Trust, Walk};

use crate::platform;

#[derive(Args)]
pub struct CacheDir {
    /// Where to cache [default: $MTAC_CACHE_DIR, else $XDG_CACHE_HOME/mtac, else ~/.cache/mtac]
    #[arg(long, global = true, value_name = "DIR", value_hint = ValueHint::DirPath, help_heading = "Global options")]
    cache_dir: Option<PathBuf>,
}

impl CacheDir {
    /// The directory that the user has named, if any.
    pub fn named(&self) -> Option<PathBuf> {
        let variable =
            || env::var_os("MTAC_CACHE_DIR").filter(|dir| !dir.is_empty()).map(PathBuf::from);
        self.cache_dir.clone().or_else(variable)
    }

    pub fn require(&self) -> mtac::Result<PathBuf> {
        self.named().map_or_else(|| mtac::cache_dir("mtac"), Ok)
    }

    /// For work that can go on without a cache.
    pub fn find(&self) -> Option<PathBuf> {
        self.require().inspect_err(|error| log::warn!("{error}")).ok()
    }
}

/// A table or store that cannot be read. It gives exit status 1, as damage does, and not 2.
#[derive(Debug)]
pub struct UnreadableTable(pub mtac::Error);

impl fmt::Display for UnreadableTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for UnreadableTable {}

pub fn format() -> impl TypedValueParser<Value = Format> {
    PossibleValuesParser::new(["hex", "u32", "u64"]).try_map(|name| name.parse::<Format>())
}

#[derive(Args)]
pub struct Trusting {
    /// Trust size and mtime alone, for restored workspaces and for mounts that are read every time
    #[arg(long)]
    trust_mtime: bool,
}

impl Trusting {
    pub fn trust(&self) -> Trust {
        if self.trust_mtime { Trust::SizeAndMtime } else { Trust::Strict }
    }
}

#[derive(Args)]
pub struct Reading {
    /// The hash function [default: sha256]
    #[arg(short, long, value_name = "ALGO", ignore_case = true)]
    #[arg(value_parser = PossibleValuesParser::new(Algorithm::ALL.iter().map(|algorithm| algorithm.name())).try_map(|name| name.parse::<Algorithm>()))]
    pub algorithm: Option<Algorithm>,

    /// Read files on this many threads [default: one a processor]
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    jobs: Option<u16>,
}

impl Reading {
    pub fn builder(&self, cache_dir: &CacheDir) -> HasherBuilder {
        let builder = Hasher::builder()
            .algorithm(self.algorithm.unwrap_or_default())
            .jobs(self.jobs.map_or(0, usize::from));
        match cache_dir.find() {
            Some(dir) => builder.cache_dir(dir),
            None => builder,
        }
    }
}

// `Reading`, for a command that may take a digest from the cache.
#[derive(Args)]
pub struct Hashing {
    #[command(flatten)]
    pub reading: Reading,

    #[command(flatten)]
    trusting: Trusting,
}

impl Hashing {
    pub fn builder(&self, cache_dir: &CacheDir) -> HasherBuilder {
        self.reading.builder(cache_dir).trust(self.trusting.trust())
    }
}

#[derive(Args)]
pub struct Exclude {
    /// Leave out what matches inside directories, as in .gitignore; can be repeated
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,

    /// Leave out .git and what git ignores
    #[arg(long)]
    pub gitignore: bool,
}

impl Exclude {
    pub fn is_given(&self) -> bool {
        self.gitignore || !self.exclude.is_empty()
    }

    pub fn patterns(&self) -> mtac::Result<Patterns> {
        Patterns::new(&self.exclude)
    }
}

#[derive(Args)]
pub struct Walking {
    #[command(flatten)]
    exclude: Exclude,

    /// Follow symbolic links inside directories
    #[arg(short = 'L', long)]
    follow: bool,

    /// Do not enter directories on other file systems
    #[arg(short = 'x', long)]
    one_file_system: bool,
}

impl Walking {
    pub fn walk(&self, roots: &[PathBuf]) -> mtac::Result<Walk> {
        let walk = platform::file_of(io::stdout()).iter().fold(Walk::many(roots), Walk::skip_file);
        Ok(walk
            .exclude(self.exclude.patterns()?)
            .gitignore(self.exclude.gitignore)
            .follow(self.follow)
            .one_file_system(self.one_file_system))
    }
}

pub fn is_stdin(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// Opens a checksum list; `-` is standard input.
pub fn open_list(path: &Path, algorithm: Option<Algorithm>) -> Result<List<'static>> {
    let input: Box<dyn Read> = if is_stdin(path) {
        Box::new(io::stdin())
    } else {
        Box::new(
            File::open(path)
                .map_err(|cause| anyhow!("{}: {}", escaped(path), mtac::Error::from(cause)))?,
        )
    };
    let list = List::new(input, input_name(path))?;
    Ok(match algorithm {
        Some(algorithm) => list.algorithm(algorithm),
        None => list,
    })
}

pub fn input_name(path: &Path) -> &Path {
    if is_stdin(path) { Path::new("standard input") } else { path }
}

pub fn duration(text: &str) -> Result<Duration, &'static str> {
    let span = if text == "0" { Some(Span::new()) } else { text.parse().ok() };
    let duration = span.and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()).ok());
    duration
        .and_then(|duration| duration.try_into().ok())
        .ok_or("expected a time such as 500ms, 30s, 5m, 12h or 30d")
}

/// `K`, `KiB` and so on are powers of 1024, and `KB` and so on powers of 1000, as in coreutils.
pub fn size(text: &str) -> Result<u64, &'static str> {
    let parse = || {
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let unit = unit.to_ascii_uppercase();
        let factor = match unit.as_bytes() {
            [] | b"B" => 1.0,
            [letter, rest @ ..] => {
                let power = b"KMGT".iter().position(|known| known == letter)? as i32 + 1;
                [(&b""[..], 1024.0_f64), (b"IB", 1024.0), (b"B", 1000.0)]
                    .iter()
                    .find(|(suffix, _)| *suffix == rest)?
                    .1
                    .powi(power)
            }
        };
        let bytes = number.trim().parse::<f64>().ok()? * factor;
        (0.0..u64::MAX as f64).contains(&bytes).then_some(bytes as u64)
    };
    parse().ok_or("expected a size such as 4096, 500M or 1.5GiB")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_need_a_unit() {
        for (text, millis) in [
            ("0", 0),
            ("500ms", 500),
            ("0.5s", 500),
            ("5m", 300_000),
            ("1h30m", 5_400_000),
            ("2d", 172_800_000),
        ] {
            assert_eq!(duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["", "30", "-1s", "1mo", "soon"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_follow_coreutils() {
        for (text, bytes) in [
            ("0", 0),
            ("12B", 12),
            ("1k", 1024),
            ("1KB", 1000),
            ("1.5GiB", 3 << 29),
            ("2 M", 2 << 20),
        ] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["", "M", "-1", "1X", "1e3", "NaN", "99999999999T"] {
            assert!(size(text).is_err(), "{text}");
        }
    }
}
