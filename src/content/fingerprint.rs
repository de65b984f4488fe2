//! Turning inputs into a key, and telling whether they stayed as they were.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::Duration;
use std::{env, fs, thread};

use super::ancestors::Ancestors;
use super::checkout::GitState;
use super::inputs::Part;
use super::key::KeyHasher;
use super::manifest::{self, Manifest};
use super::{Inputs, ResultKey};
use crate::error::AtPath;
use crate::hash::{Entry, Examined, Found, Hasher, Kind, NamedFile, Walk, vouches_from};
use crate::support::clock;
use crate::support::stat::{FileKind, Stat, Version};
use crate::support::sys::{self, Image, bytes_of, path_of};
use crate::{Error, Result, Token, escaped};

/// The state of some inputs at one moment.
pub(super) struct Fingerprint {
    pub(super) key: ResultKey,
    pub(super) parts: Vec<(String, ResultKey)>,
    scan: Scan,
    ancestors: Ancestors,
}

/// What the walks of the inputs found.
#[derive(Default)]
struct Scan {
    manifest: Manifest,
    /// One for each entry of the manifest, and not part of the key. A file's stat data shows a change
    /// that was undone, and a directory's shows a file that came and went.
    versions: Vec<(Version, Kind)>,
    /// The time from which any further change gives one of those entries a new timestamp.
    settles_at: i64,
    /// The paths that can lead outside the walks.
    roots_and_links: Vec<PathBuf>,
    /// The tools' caches and git directories that were found in a checkout, and not entered.
    left_out: BTreeMap<PathBuf, Stat>,
    /// Each `.git` below a checkout's top.
    nested_repositories: Vec<PathBuf>,
}

impl Fingerprint {
    pub(super) fn take(inputs: &Inputs, hasher: &Hasher) -> Result<Self> {
        let mut parts = vec![("the caching program".to_owned(), digest_of_this_program(hasher)?)];
        let (mut key, mut scan) = (KeyHasher::default(), Scan::default());
        key.add("mtac result key 1");
        key.add(parts[0].1.as_bytes());
        for (name, part) in &inputs.parts {
            let (kind, digest) = match part {
                Part::Bytes(digest) => ("bytes", *digest),
                Part::Files(walk) => ("files", scan.add_files(walk, hasher)?),
                Part::Checkout(walk) => ("checkout", scan.add_checkout(walk, hasher)?),
            };
            [kind.as_bytes(), name.as_bytes(), digest.as_bytes()]
                .iter()
                .for_each(|piece| key.add(piece));
            parts.push((name.clone(), digest));
        }
        Ok(Self { key: key.finish(), parts, scan, ancestors: Ancestors::default() })
    }

    pub(super) fn manifest(&self) -> &Manifest {
        &self.scan.manifest
    }

    /// Must come before the computation, for [`Self::change_during_run`] to see every change. It waits
    /// for the file system's clock to pass the newest timestamp, since a write in the same tick of that
    /// clock would leave the timestamp as it is.
    pub(super) fn prepare_for_run(&mut self) {
        self.ancestors = Ancestors::of(&self.scan.roots_and_links);
        let settles_at = self.scan.settles_at.max(self.ancestors.settles_at());
        let wait = clock::duration(settles_at.saturating_sub(clock::now()));
        // A longer wait means that the file system's clock is ahead of ours, and waiting would not help.
        if wait < Duration::from_secs(3) {
            thread::sleep(wait);
        }
    }

    /// What has happened to the inputs since the fingerprint was taken, in words. `None` if nothing has.
    pub(super) fn change_during_run(&self, inputs: &Inputs, hasher: &Hasher) -> Option<String> {
        let now = match Self::take(inputs, hasher) {
            Ok(now) => now,
            Err(error) => return Some(error.to_string()),
        };
        let changes = match now.key == self.key {
            true => now.scan.touched_since(&self.scan),
            false => now.manifest().changes_since(self.manifest()),
        };
        if now.key != self.key || !changes.is_empty() {
            return Some(format!("inputs changed during the run: {}", changes.join("; ")));
        }
        let path = escaped(self.ancestors.first_replaced()?);
        Some(format!("the path to an input was switched during the run: {path}"))
    }
}

impl Scan {
    /// Describes the entries that have the same content as `before`, and yet were written to.
    fn touched_since(&self, before: &Self) -> Vec<String> {
        let entries = self.manifest.entries().zip(self.versions.iter().zip(&before.versions));
        manifest::describe(entries.filter_map(|((path, _), (now, then))| match now.1 {
            _ if now == then => None,
            Kind::Dir if self.last_gained_a_cache(&path_of(path), before) => None,
            Kind::Dir => Some(("files, perhaps excluded ones, came or went in", path)),
            _ => Some(("rewritten", path)),
        }))
    }

    /// Whether a tool has made its cache in `dir` since `before`, and `dir` has not changed after that
    /// cache last did. The new cache then accounts for the directory's new timestamps.
    fn last_gained_a_cache(&self, dir: &Path, before: &Self) -> bool {
        let Ok(now) = sys::stat(dir) else { return false };
        self.left_out.iter().any(|(cache, stat)| {
            cache.parent() == Some(dir)
                && !before.left_out.contains_key(cache)
                && now.data.ctime <= vouches_from(stat.data)
        })
    }

    /// Adds a checkout's files, and HEAD and the index of each repository in it, and gives their digest.
    fn add_checkout(&mut self, walk: &Walk, hasher: &Hasher) -> Result<ResultKey> {
        self.nested_repositories.clear();
        let mut digest = KeyHasher::default();
        digest.add(self.add_files(walk, hasher)?.as_bytes());
        let own = walk.roots[0].join(".git");
        let nested = std::mem::take(&mut self.nested_repositories);
        for git_dir in nested.iter().filter(|it| **it != own).chain([&own]) {
            let state = GitState::read(git_dir, *git_dir != own)?;
            for (name, part) in [("HEAD", &state.head), ("index", &state.index)] {
                let content = KeyHasher::of([part]);
                self.add_entry(
                    &git_dir.join(name),
                    content.as_bytes(),
                    Kind::File,
                    None,
                    &mut digest,
                );
            }
            // What git tracks is the project's own, even in a directory that looks like a cache.
            let tracked = Walk::many(state.tracked_files_in(self.left_out.keys())).follow(true);
            digest.add(self.add_files(&tracked, hasher)?.as_bytes());
        }
        Ok(digest.finish())
    }

    /// Adds the entries of a walk, and gives their digest.
    fn add_files(&mut self, walk: &Walk, hasher: &Hasher) -> Result<ResultKey> {
        let (mut digest, mut content) = (KeyHasher::default(), Vec::new());
        // The roots in which git ignores every file seen so far.
        let mut ignored_roots = Vec::<PathBuf>::new();
        hasher.examine_all(walk.entries(hasher), |entry| {
            let (is_root, root_len) = (entry.is_root(), entry.root().len());
            let Entry { path, found, .. } = entry;
            let (found, examined) = found?;
            if path.ends_with(".git") {
                self.nested_repositories.push(path.clone());
            }
            if (found.kind, found.stat.kind) == (Kind::Special, FileKind::Dir) {
                self.left_out.insert(path, found.stat);
                return Ok(());
            }
            if found.kind != Kind::Dir {
                ignored_roots.pop_if(|root| bytes_of(root) == &bytes_of(&path)[..root_len]);
            } else if is_root && walk.gitignore && sys::lstat(&path.join(".git")).is_err() {
                ignored_roots.push(path.clone());
            }
            self.roots_and_links.extend((is_root || found.is_link).then(|| path.clone()));
            content.clear();
            let stat = encode_content(&path, is_root, found, examined, &mut content)?;
            self.add_entry(&path, &content, found.kind, stat, &mut digest);
            Ok::<(), Error>(())
        })?;
        // Whoever declares a directory in which git happens to ignore every file means those files.
        if !ignored_roots.is_empty() {
            let mut whole = walk.clone().gitignore(false);
            whole.roots = ignored_roots;
            digest.add(self.add_files(&whole, hasher)?.as_bytes());
        }
        Ok(digest.finish())
    }

    fn add_entry(
        &mut self,
        path: &Path,
        content: &[u8],
        kind: Kind,
        stat: Option<Stat>,
        digest: &mut KeyHasher,
    ) {
        digest.add(bytes_of(path));
        digest.add(content);
        let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(content);
        self.manifest.push(hash, bytes_of(path));
        self.versions.push((stat.as_ref().map(Stat::version).unwrap_or_default(), kind));
        self.settles_at = self.settles_at.max(stat.map_or(0, |stat| vouches_from(stat.data)));
    }
}

/// Taken only once, because an upgrade replaces the file while the old program runs on.
fn digest_of_this_program(hasher: &Hasher) -> Result<ResultKey> {
    static DIGEST: OnceLock<ResultKey> = OnceLock::new();
    if let Some(digest) = DIGEST.get() {
        return Ok(*digest);
    }
    let (name, path) =
        env::current_exe()
            .and_then(|name| Ok((name, sys::running_executable()?)))
            .map_err(|cause| Error::from(cause).context("cannot find the running executable"))?;
    let file = hasher.examine(NamedFile::aliased(&name, &path, sys::stat(&path).at(&path)?))?;
    // The file may be only the host of this code, or outside Linux already a later version.
    let loaded = match sys::loaded_image() {
        Image::Identified(id) => id,
        Image::Unknown if cfg!(target_os = "linux") => Token::of_this_build().as_bytes().to_vec(),
        Image::Executable | Image::Unknown => Vec::new(),
    };
    Ok(*DIGEST.get_or_init(|| KeyHasher::of([file.hash.digest.as_bytes(), &loaded])))
}

/// Writes to `content` what the key covers of an entry. Gives its metadata, unless that changes for no reason
/// that matters, as a socket's does.
fn encode_content(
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
