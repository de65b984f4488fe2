//! Turning inputs into a key, and telling whether they stayed as they were.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, thread};

use super::inputs::Part;
use super::key::Framed;
use super::manifest::{self, Manifest};
use super::route::Route;
use super::{Inputs, ResultCache, ResultKey};
use crate::error::AtPath;
use crate::hash::{Entry, Examined, Found, Hasher, Kind, Walk, vouches_from};
use crate::support::clock;
use crate::support::stat::{FileKind, Stat, Version};
use crate::support::sys::{self, bytes_of};
use crate::{Error, Result, escaped};

/// The state of some inputs at one moment.
pub(super) struct Fingerprint {
    pub(super) key: ResultKey,
    pub(super) parts: Vec<(String, ResultKey)>,
    pub(super) entries: Entries,
    route: Route,
}

#[derive(Default)]
pub(super) struct Entries {
    pub(super) manifest: Manifest,
    /// For each entry, and not part of the key. A file's stat data shows a change that was undone, and a
    /// directory's a file that came and went.
    versions: Vec<(Version, Kind)>,
    /// From when any further change would move one of those stat data.
    settles_at: i64,
    /// The roots and the links, whose paths can lead outside the walks.
    ends: Vec<PathBuf>,
}

impl Fingerprint {
    pub(super) fn take(inputs: &Inputs, cache: &ResultCache) -> Result<Self> {
        let hasher = cache.hasher();
        let mut parts = vec![("the caching program".to_owned(), cache.executable.digest(hasher)?)];
        let (mut key, mut entries) = (Framed::default(), Entries::default());
        key.add("mtac result key 1");
        key.add(parts[0].1.as_bytes());
        for (name, part) in &inputs.parts {
            let (kind, digest) = match part {
                Part::Bytes(digest) => ("bytes", *digest),
                Part::Files(walk) => ("files", entries.add(walk, hasher)?),
            };
            [kind.as_bytes(), name.as_bytes(), digest.as_bytes()]
                .iter()
                .for_each(|piece| key.add(piece));
            parts.push((name.clone(), digest));
        }
        Ok(Self { key: key.finish(), parts, entries, route: Route::default() })
    }

    /// Gets ready to tell a disturbance. It waits for the tick of the newest stat data to pass, or a change
    /// within it would not show.
    pub(super) fn stand_guard(&mut self) {
        self.route = Route::to(&self.entries.ends);
        let settles_at = self.entries.settles_at.max(self.route.settles_at());
        let wait = clock::duration(settles_at.saturating_sub(clock::now()));
        // Longer means a clock that is out of step, which no wait mends.
        if wait < Duration::from_secs(3) {
            thread::sleep(wait);
        }
    }

    /// What has happened to the inputs since, in words. `None` if nothing has.
    pub(super) fn disturbance(&self, inputs: &Inputs, cache: &ResultCache) -> Option<String> {
        let now = match Self::take(inputs, cache) {
            Ok(now) => now,
            Err(error) => return Some(error.to_string()),
        };
        if (now.key, &now.entries.versions) == (self.key, &self.entries.versions) {
            let step = escaped(self.route.switched()?);
            return Some(format!("the path to an input was switched during the run: {step}"));
        }
        let mut changes = now.entries.manifest.changes_since(&self.entries.manifest);
        if changes.is_empty() {
            let versions = now.entries.versions.iter().zip(&self.entries.versions);
            let moved = now
                .entries
                .manifest
                .entries()
                .zip(versions)
                .filter(|(_, (now, before))| now != before);
            let what = |kind| {
                if kind == Kind::Dir {
                    "files, perhaps excluded ones, came or went in"
                } else {
                    "rewritten"
                }
            };
            changes = manifest::describe(moved.map(|((path, _), (now, _))| (what(now.1), path)));
        }
        Some(format!("inputs changed during the run: {}", changes.join("; ")))
    }
}

impl Entries {
    /// Adds the entries of a walk, and gives their digest.
    fn add(&mut self, walk: &Walk, hasher: &Hasher) -> Result<ResultKey> {
        let (mut digest, mut content) = (Framed::default(), Vec::new());
        let mut bare_roots = Vec::<PathBuf>::new();
        hasher.examine_all(walk.entries(hasher), |entry| {
            let (is_root, root_len) = (entry.is_root(), entry.root().len());
            let Entry { path, found, .. } = entry;
            let (found, examined) = found?;
            if found.kind != Kind::Dir {
                bare_roots.pop_if(|root| bytes_of(root) == &bytes_of(&path)[..root_len]);
            } else if is_root && walk.gitignore && sys::lstat(&path.join(".git")).is_err() {
                bare_roots.push(path.clone());
            }
            self.ends.extend((is_root || found.is_link).then(|| path.clone()));
            content.clear();
            let stat = describe(&path, is_root, found, examined, &mut content)?;
            digest.add(bytes_of(&path));
            digest.add(&content);
            self.manifest.push(
                BuildHasherDefault::<DefaultHasher>::default().hash_one(&content),
                bytes_of(&path),
            );
            self.versions.push((stat.as_ref().map(Stat::version).unwrap_or_default(), found.kind));
            self.settles_at = self.settles_at.max(stat.map_or(0, |stat| vouches_from(stat.data)));
            Ok::<(), Error>(())
        })?;
        // Whoever declares a directory in which git happens to ignore every file means those files.
        if !bare_roots.is_empty() {
            let mut whole = walk.clone().gitignore(false);
            whole.roots = bare_roots;
            digest.add(self.add(&whole, hasher)?.as_bytes());
        }
        Ok(digest.finish())
    }
}

/// Writes what counts of an entry to `content`, and gives its metadata if a change would show there.
fn describe(
    path: &Path,
    is_root: bool,
    found: Found,
    examined: Option<Examined>,
    content: &mut Vec<u8>,
) -> Result<Option<Stat>> {
    let mut stat = Some(found.stat);
    match (found.kind, examined) {
        (_, Some(file)) => {
            content.extend([b'f', (found.stat.mode & 0o111) as u8]);
            content.extend(file.hash.digest.as_bytes());
            stat = file.stat;
        }
        (Kind::Dir, _) => content.push(b'd'),
        (Kind::Link | Kind::Loop, _) => content.push(b'l'),
        // Reading a pipe would take its content from the computation.
        _ if is_root => return Err(Error::invalid("not a regular file or a directory").at(path)),
        _ => {
            content.push(b's');
            stat = None;
        }
    }
    // A walk follows its root without saying whether that is a link.
    let link = (found.is_link || is_root).then(|| sys::lstat(path)).transpose().at(path)?;
    if let Some(link) = link.filter(|link| link.kind == FileKind::Link) {
        let (text, target) =
            (fs::read_link(sys::exact(path)).at(path)?, sys::resolve(path).unwrap_or_default());
        content.extend([bytes_of(&text), b"\0", bytes_of(&target)].concat());
        let stat_data = &mut stat.get_or_insert(link).data;
        stat_data.ctime = stat_data.ctime.max(link.data.ctime);
    }
    Ok(stat)
}
