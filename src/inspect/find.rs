//! Telling what is at a path.

use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::{Item, Kind};
use crate::engine::Header;
use crate::error::AtPath;
use crate::hash::list::{Line, List};
use crate::hash::{self, Algorithm};
use crate::store::Store;
use crate::support::sys::{self, Links, bytes_of};
use crate::support::{cache_tag, publish};
use crate::{Error, ErrorKind, Result, Token, content, monitor, scrub};

/// The items at `path`: one for a file, a store or a directory of results, and any number for a cache
/// directory or a repository's `.git/cache`.
///
/// # Errors
/// If `path` is missing, is some other directory, or cannot be listed.
pub fn find(path: impl AsRef<Path>) -> Result<Vec<Item>> {
    let path = path.as_ref();
    let only = |kind| Ok(vec![Item { kind, path: path.to_owned() }]);
    let metadata = fs::metadata(path).map_err(|cause| {
        let is_missing =
            cause.kind() == std::io::ErrorKind::NotFound || sys::is_name_too_long(&cause);
        if is_missing { Error::missing(path) } else { Error::io(path, cause) }
    })?;
    if !metadata.is_dir() {
        return only(kind_of_file(path).or_else(|| kind_of_entries(path)).unwrap_or(Kind::Table));
    }
    if let Some(kind) = kind_of_dir(path) {
        return only(kind);
    }
    let items = find_in_cache(path)?;
    let is_cache = items.iter().any(|item| !matches!(item.kind, Kind::Store | Kind::Table))
        || path.join(cache_tag::NAME).exists()
        || (path.join("../HEAD").exists()
            && sys::resolve(path).is_ok_and(|it| it.ends_with("cache")));
    let why = "Is a directory, and holds no store, cache or ledger";
    is_cache.then_some(items).ok_or_else(|| Error::new(ErrorKind::Incompatible, why).at(path))
}

/// The items in a directory that is known to be a cache directory or a state directory. One that does
/// not exist yet has none.
///
/// # Errors
/// If it cannot be listed.
pub fn find_in_cache(dir: impl AsRef<Path>) -> Result<Vec<Item>> {
    let (dir, mut items) = (dir.as_ref(), Vec::new());
    for path in [&hash::hashes_dir(dir), &monitor::history_dir(dir), dir].map(children) {
        for path in path? {
            let kind = match path.file_name().map(bytes_of).unwrap_or_default() {
                name if name.ends_with(b".mtac-delta") || publish::is_temp_file_name(name) => None,
                _ if path.is_dir() => kind_of_dir(&path),
                _ => kind_of_file(&path),
            };
            items.extend(kind.map(|kind| Item { kind, path }));
        }
    }
    Ok(items)
}

/// Whether the file starts as a list of checksums does.
#[doc(hidden)]
pub fn is_checksum_list(path: impl AsRef<Path>) -> bool {
    let Ok((file, _)) = sys::open_regular(path.as_ref(), Links::Follow) else { return false };
    List::new(file.take(64 << 10), path)
        .is_ok_and(|list| list.take(10).any(|line| matches!(line, Ok(Line::Entry(..)))))
}

/// The token of a kind of table whose values end in a checksum.
pub(super) fn token_of(kind: Kind) -> Option<Token> {
    match kind {
        Kind::Digests(algorithm) => Some(hash::records_token(algorithm)),
        Kind::DamagedFiles => Some(hash::damage_token()),
        Kind::History => Some(monitor::history_token()),
        _ => None,
    }
}

fn kind_of_dir(path: &Path) -> Option<Kind> {
    match Store::open_existing(path) {
        Ok(_) => Some(Kind::Store),
        // One that cannot be read is listed too, so that its error is seen.
        Err(error) => kind_of_entries(path)
            .or((error.kind() != ErrorKind::Incompatible).then_some(Kind::Store)),
    }
}

/// For a directory of results or of last runs, or for one of their files.
fn kind_of_entries(path: &Path) -> Option<Kind> {
    let kinds = [(Kind::Results, content::RESULTS), (Kind::LastRuns, content::LAST_RUNS)];
    let (kind, _) = kinds.into_iter().find(|(_, dir)| {
        path.ends_with(dir.name)
            || (path.is_file() && bytes_of(path).ends_with(dir.suffix.as_bytes()))
    })?;
    // Such names are common, so it must also have entries or be in a cache directory.
    let has_no_entries = || content::list_entries(path).is_ok_and(|entries| entries.is_empty());
    let is_in_cache = path.is_dir() && path.join("..").join(cache_tag::NAME).exists();
    (is_in_cache || !has_no_entries()).then_some(kind)
}

/// Goes by the first bytes, so that a copy is known too, and else by the name, so that a file whose
/// first bytes are damaged is not passed over.
fn kind_of_file(path: &Path) -> Option<Kind> {
    let mut start = Vec::new();
    let _ = sys::open_regular(path, Links::Follow)
        .and_then(|(file, _)| file.take(Header::LEN as u64).read_to_end(&mut start));
    let token = Header::parse(&start).ok().map(|header| header.token);
    let digests = Algorithm::ALL.iter().map(|&it| (Kind::Digests(it), format!("hashes/{it}.mtac")));
    let others = [
        (Kind::DamagedFiles, "hashes/damaged.mtac"),
        (Kind::History, "history/versions.mtac"),
        // Its token follows the repository's grafts, and users' own tables share it.
        (Kind::Generations, "cache/generations"),
        (Kind::Ledger, scrub::LEDGER_NAME),
    ];
    let known = Vec::from_iter(digests.chain(others.map(|(kind, name)| (kind, name.to_owned()))));
    let absolute = std::path::absolute(path).ok()?;
    let by_token = known.iter().find(|(kind, _)| token.is_some() && token == token_of(*kind));
    let by_name = || known.iter().find(|(_, name)| absolute.ends_with(name));
    (scrub::is_ledger(&start).then_some(Kind::Ledger))
        .or(by_token.or_else(by_name).map(|(kind, _)| *kind))
        .or(token.map(|_| Kind::Table))
}

/// In the order of their names.
fn children(dir: &Path) -> Result<Vec<PathBuf>> {
    let entries = match fs::read_dir(dir) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.at(dir)?,
    };
    let paths = entries.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>();
    let mut paths = paths.at(dir)?;
    paths.sort();
    Ok(paths)
}
