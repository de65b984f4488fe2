//! Saying why a command ran.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::fmt;
use std::path::{Path, PathBuf};

use crate::content::entry;
use crate::content::fingerprint::Fingerprint;
use crate::content::key::Framed;
use crate::content::manifest::Manifest;
use crate::content::shelf::LAST_RUNS;
use crate::hash::working_dir;
use crate::support::sys::bytes_of;

/// Whether a [`Run`](super::Run) is a replay, and if not, why. Shown as one line for people, which
/// starts with `hit`, `miss` or `uncached`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Explanation {
    is_hit: bool,
    text: String,
    changes: Vec<String>,
    undeclared_dirs: Vec<PathBuf>,
}

impl Explanation {
    /// Whether the output is replayed.
    pub fn is_hit(&self) -> bool {
        self.is_hit
    }

    /// On a miss, the first few files that have changed, come or gone since the command's last run,
    /// and a count of the rest, as lines for people.
    pub fn changes(&self) -> &[String] {
        &self.changes
    }

    /// The directories that arguments name, and that no input overlaps or excludes, or that one leaves
    /// out because git ignores them. Their content is not in the key. If there are some and the run
    /// has no inputs at all, it is not cached.
    pub fn undeclared_dirs(&self) -> &[PathBuf] {
        &self.undeclared_dirs
    }

    pub(super) fn with_undeclared_dirs(self, undeclared_dirs: Vec<PathBuf>) -> Self {
        Self { undeclared_dirs, ..self }
    }

    pub(super) fn uncached(why: &dyn fmt::Display) -> Self {
        Self {
            is_hit: false,
            text: format!("uncached: {why}"),
            changes: Vec::new(),
            undeclared_dirs: Vec::new(),
        }
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// The digest of each part of a key, by name. Values of variables are not kept.
type Parts = BTreeMap<String, String>;

/// Compares this run with the command's last one here, and takes its place.
pub(super) fn note_run(
    root: &Path,
    program: &OsStr,
    args: &[OsString],
    now: &Fingerprint,
    is_hit: bool,
) -> Explanation {
    let cwd = working_dir();
    let place = [bytes_of(&cwd), bytes_of(program)];
    let same_command =
        Framed::of(place.into_iter().chain([&b"with"[..]]).chain(args.iter().map(bytes_of)));
    // For a command line never seen, the last run of the same program is the nearest thing.
    let same_program = Framed::of(place);
    let read = |key| LAST_RUNS.read(root, key, entry::decode::<Parts>);

    let write = |key: &crate::content::ResultKey, text: crate::Result<Vec<u8>>| {
        if let Err(error) = text.and_then(|text| LAST_RUNS.write(root, key, &text)) {
            log::warn!("{error}");
        }
    };

    let parts: Parts =
        now.parts.iter().map(|(name, digest)| (name.clone(), digest.to_string())).collect();
    let last = read(&same_command);
    let is_news = last.as_ref() != Some(&parts);
    let manifest_key = Framed::of([&same_command.as_bytes()[..], b"manifest"]);
    let (manifest, mut changes) = (&now.entries.manifest, Vec::new());
    if is_news {
        let before = (!is_hit && last.is_some())
            .then(|| LAST_RUNS.read(root, &manifest_key, entry::decode_bytes))
            .flatten();
        changes.extend(
            before.into_iter().flat_map(|before| manifest.changes_since(&Manifest(before))),
        );
        write(&manifest_key, entry::encode_bytes(&manifest_key, &manifest.0));
    }
    let last = last.or_else(|| read(&same_program));
    for key in [&same_command, &same_program].into_iter().filter(|_| is_news) {
        write(key, entry::encode(key, &parts));
    }
    let text = match last {
        _ if is_hit => "hit: replaying the stored output".to_owned(),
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
    Explanation { is_hit, text, changes, undeclared_dirs: Vec::new() }
}
