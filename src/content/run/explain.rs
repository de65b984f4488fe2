//! Saying whether a command is replayed, and if not, why.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use super::transcript::Transcript;
use crate::content::entry_dir::LAST_RUNS;
use crate::content::fingerprint::Fingerprint;
use crate::content::key::KeyHasher;
use crate::content::manifest::Manifest;
use crate::content::{ResultCache, ResultKey, entry};
use crate::hash::working_dir;
use crate::support::sys::bytes_of;

/// Whether a [`Run`](super::Run) is a replay, and if not, why. Shown as one line for people, which
/// starts with `hit`, `miss` or `uncached`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Explanation {
    text: String,
    age_and_run_time: Option<(Duration, Duration)>,
    changes: Vec<String>,
    /// Whether it is uncached because no input is declared.
    #[doc(hidden)]
    pub lacks_input: bool,
    /// Whether it is uncached because standard input is redirected and not declared.
    #[doc(hidden)]
    pub lacks_stdin: bool,
    undeclared_dirs: Vec<PathBuf>,
}

impl Explanation {
    /// Whether the output is replayed.
    pub fn is_hit(&self) -> bool {
        self.age_and_run_time.is_some()
    }

    /// On a hit, how long ago the stored run started, and how long it took.
    pub fn age_and_run_time(&self) -> Option<(Duration, Duration)> {
        self.age_and_run_time
    }

    /// On a miss, the first few files that have changed, come or gone since the command's last run,
    /// and a count of the rest, as lines for people.
    pub fn changes(&self) -> &[String] {
        &self.changes
    }

    /// Why the run is neither looked up nor stored, if that is so.
    pub fn why_uncached(&self) -> Option<&str> {
        self.text.strip_prefix("uncached: ")
    }

    /// The directories that arguments name and that the inputs neither cover nor exclude. If there are
    /// any, the run is uncached.
    pub fn undeclared_dirs(&self) -> &[PathBuf] {
        &self.undeclared_dirs
    }

    pub(super) fn uncached(why: impl fmt::Display) -> Self {
        Self { text: format!("uncached: {why}"), ..Self::default() }
    }

    pub(super) fn undeclared(lacks_input: bool, lacks_stdin: bool, dirs: Vec<PathBuf>) -> Self {
        let why = match (lacks_input, lacks_stdin) {
            (true, true) => "no input is declared, and standard input is redirected",
            (true, false) => "no input is declared",
            (false, true) => "standard input is redirected",
            (false, false) => "the command is given a directory that the inputs do not cover",
        };
        Self { lacks_input, lacks_stdin, undeclared_dirs: dirs, ..Self::uncached(why) }
    }

    pub(super) fn discarded(is_forced: bool) -> Self {
        let why = if is_forced { "the run is forced" } else { "the stored result is too old" };
        Self { text: format!("miss: {why}"), ..Self::default() }
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// The digest of each part of a key, by name. Values of variables are not kept.
type Parts = BTreeMap<String, String>;

/// Compares this run with the command's last one in this directory, and records it as the last. The
/// manifest has an entry of its own, so that a repeated hit need not read it.
pub(super) fn compare_and_record(
    cache: &ResultCache,
    program: &OsStr,
    args: &[OsString],
    now: &Fingerprint,
    replayed: &Option<Transcript>,
) -> Explanation {
    let cwd = working_dir();
    let program_here = [bytes_of(&cwd), bytes_of(program)];
    let args = [&b"with"[..]].into_iter().chain(args.iter().map(bytes_of));
    let command_key = KeyHasher::of(program_here.into_iter().chain(args));
    let manifest_key = KeyHasher::of([&command_key.as_bytes()[..], b"manifest"]);
    // A command line that was never seen is compared with the last run of the same program.
    let program_key = KeyHasher::of(program_here);
    let read = |key| LAST_RUNS.read(cache.dir(), key, entry::decode::<Parts>);
    let write = |key: &ResultKey, text: crate::Result<Vec<u8>>| {
        if let Err(error) = text.and_then(|text| cache.write(LAST_RUNS, key, &text)) {
            log::warn!("{error}");
        }
    };

    let parts: Parts =
        now.parts.iter().map(|(name, digest)| (name.clone(), digest.to_string())).collect();
    let (mut last, mut changes) = (read(&command_key), Vec::new());
    if last.as_ref() != Some(&parts) {
        if replayed.is_none()
            && let Some(before) = LAST_RUNS.read(cache.dir(), &manifest_key, entry::decode_bytes)
        {
            changes = now.manifest().changes_since(&Manifest(before));
        }
        last = last.or_else(|| read(&program_key));
        write(&manifest_key, entry::encode_bytes(&manifest_key, &now.manifest().0));
        for key in [&command_key, &program_key] {
            write(key, entry::encode(key, &parts));
        }
    }
    let text = match last {
        _ if replayed.is_some() => "hit: replaying the stored output".to_owned(),
        None => "miss: no earlier run of this command in this working directory".to_owned(),
        Some(last) if last == parts => {
            "miss: same inputs as the last run, which left no result".to_owned()
        }
        Some(last) => {
            let names =
                last.keys().chain(parts.keys()).filter(|name| last.get(*name) != parts.get(*name));
            let names: BTreeSet<&str> = names.map(String::as_str).collect();
            format!("miss: changed since the last run: {}", Vec::from_iter(names).join(", "))
        }
    };
    let age_and_run_time =
        replayed.as_ref().map(|it| (it.age().unwrap_or_default(), it.run_time()));
    Explanation { text, age_and_run_time, changes, ..Explanation::default() }
}
