//! Checksums kept in a file's own extended attributes, where other tools can use them.
//!
//! `user.checksum.<algorithm>` holds a digest in lower-case hex, and `user.checksum.mtime` the
//! file's mtime in whole seconds when it was hashed. A [`Hasher`](super::Hasher) writes them if
//! built with [`xattr`](super::HasherBuilder::xattr).

use std::fs::File;
use std::io;
use std::path::Path;

use super::algorithm::MAX_DIGEST_LEN;
use super::{Algorithm, Digest};
use crate::Result;
use crate::error::AtPath;
use crate::support::faults::{self, Step};
use crate::support::stat::{NANOS_PER_SECOND, StatData};
use crate::support::sys::{self, Links, LockKind};

const PREFIX: &str = "user.checksum.";
const MTIME: &str = "user.checksum.mtime";

/// A digest found in a file's attributes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tag {
    /// The digest.
    pub digest: Digest,
    /// The file's mtime when it was hashed, in seconds since the Unix epoch.
    pub mtime: i64,
    /// Whether the file still has that mtime.
    pub is_current: bool,
}

/// The file's digest for `algorithm`. `None` if an attribute is absent or malformed, or the file
/// system has no attributes.
///
/// # Errors
/// If the file is missing or unreadable.
pub fn read(path: impl AsRef<Path>, algorithm: Algorithm) -> Result<Option<Tag>> {
    let path = path.as_ref();
    read_tag(path, algorithm, sys::stat(path).at(path)?.data).at(path)
}

/// Removes every `user.checksum.*` attribute of the file.
///
/// # Errors
/// If the file is missing, or has such attributes and cannot be changed.
pub fn clear(path: impl AsRef<Path>) -> Result<()> {
    let path = path.as_ref();
    sys::open_regular(path, Links::Follow).and_then(|(file, _)| remove_all(&file)).at(path)
}

fn name_of(algorithm: Algorithm) -> String {
    format!("{PREFIX}{algorithm}")
}

/// Rounds towards zero, as other implementations do for times before 1970.
pub(crate) fn seconds_of(stat_data: StatData) -> i64 {
    stat_data.mtime / NANOS_PER_SECOND
}

/// Only the one spelling that a writer produces is accepted.
fn parse_mtime(text: &[u8]) -> Option<i64> {
    let text = str::from_utf8(text).ok()?;
    text.parse().ok().filter(|seconds: &i64| seconds.to_string() == text)
}

fn parse_digest(algorithm: Algorithm, text: &[u8]) -> Option<Digest> {
    Digest::from_hex(algorithm, text).ok().filter(|_| !text.iter().any(u8::is_ascii_uppercase))
}

pub(crate) fn read_tag(
    path: &Path,
    algorithm: Algorithm,
    stat_data: StatData,
) -> io::Result<Option<Tag>> {
    read_with(|name, buffer| sys::get_xattr(path, name, buffer), algorithm, stat_data)
}

pub(crate) fn read_open_tag(
    file: &File,
    algorithm: Algorithm,
    stat_data: StatData,
) -> io::Result<Option<Tag>> {
    read_with(|name, buffer| sys::get_open_xattr(file, name, buffer), algorithm, stat_data)
}

/// The tag in the `preferred` algorithm, or else in any other.
pub(crate) fn any_open_tag(file: &File, preferred: Algorithm, stat_data: StatData) -> Option<Tag> {
    // Most files have none, which this one call shows.
    sys::get_open_xattr(file, MTIME, &mut [0; 2 * MAX_DIGEST_LEN]).ok()??;
    let mut algorithms = [preferred].into_iter().chain(Algorithm::ALL.iter().copied());
    algorithms.find_map(|algorithm| read_open_tag(file, algorithm, stat_data).ok()?)
}

fn read_with(
    get: impl for<'a> Fn(&str, &'a mut [u8]) -> io::Result<Option<&'a [u8]>>,
    algorithm: Algorithm,
    stat_data: StatData,
) -> io::Result<Option<Tag>> {
    // The mtime is written last and read first, so it never vouches for an older digest.
    let mut buffer = [0; 2 * MAX_DIGEST_LEN];
    let Some(mtime) = get(MTIME, &mut buffer)?.and_then(parse_mtime) else { return Ok(None) };
    let digest =
        get(&name_of(algorithm), &mut buffer)?.and_then(|text| parse_digest(algorithm, text));
    Ok(digest.map(|digest| Tag { digest, mtime, is_current: mtime == seconds_of(stat_data) }))
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Tagging {
    Done,
    /// Someone else holds the file's lock, or the file has changed since it was read.
    NotNow,
    Impossible,
}

/// What becomes of the digests that a file has under its present mtime.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Earlier {
    Stay,
    /// They go if the one in the new digest's algorithm differs.
    Yield,
    /// They are known to be of other content.
    Go,
}

/// Stores the digest of the content that `file` had under `stat_data`.
pub(crate) fn write_tag(
    file: &File,
    stat_data: StatData,
    digest: &Digest,
    earlier: Earlier,
) -> Tagging {
    // Without the lock, a slow tagger could put an old digest under a quick one's new mtime.
    if matches!(sys::try_lock(file, LockKind::Exclusive), Ok(false)) {
        return Tagging::NotNow;
    }
    let outcome = write_locked(file, stat_data, digest, earlier).unwrap_or_else(|cause| {
        log::debug!("cannot write checksum attributes: {cause}");
        Tagging::Impossible
    });
    sys::unlock(file);
    outcome
}

/// After each step, the attributes are a miss or right.
fn write_locked(
    file: &File,
    stat_data: StatData,
    digest: &Digest,
    earlier: Earlier,
) -> io::Result<Tagging> {
    if sys::fstat(file)?.data != stat_data {
        return Ok(Tagging::NotNow);
    }
    let (name, hex, seconds) =
        (name_of(digest.algorithm()), digest.to_string(), seconds_of(stat_data));
    let mut buffer = [0; 2 * MAX_DIGEST_LEN];
    let same_mtime =
        sys::get_open_xattr(file, MTIME, &mut buffer)?.and_then(parse_mtime) == Some(seconds);
    let stored = sys::get_open_xattr(file, &name, &mut buffer)?
        .and_then(|text| parse_digest(digest.algorithm(), text));
    if same_mtime && stored == Some(*digest) {
        return Ok(Tagging::Done);
    }
    // The file may have rotted, and this be the only record of what it held.
    if same_mtime && stored.is_some() && earlier == Earlier::Stay {
        return Ok(Tagging::Impossible);
    }
    // Other algorithms' digests are of this content only if nothing says that it has changed.
    let siblings_hold = same_mtime && stored.is_none() && earlier != Earlier::Go;
    if !siblings_hold {
        remove_all(file)?;
    }
    set(file, &name, &hex)?;
    if !siblings_hold {
        set(file, MTIME, &seconds.to_string())?;
    }
    // A tagger that takes no lock may have written a newer mtime, which must not cover our digest.
    let after = sys::fstat(file)?.data;
    if (after.size, after.mtime) != (stat_data.size, stat_data.mtime) {
        return remove_all(file).map(|()| Tagging::NotNow);
    }
    Ok(Tagging::Done)
}

fn set(file: &File, name: &str, value: &str) -> io::Result<()> {
    faults::before(Step::Write)?;
    sys::set_xattr(file, name, value.as_bytes())
}

/// Removes the mtime first, which invalidates every digest at once.
fn remove_all(file: &File) -> io::Result<()> {
    let list = sys::list_xattrs(file)?;
    let mut names: Vec<_> =
        list.split(|&byte| byte == 0).filter(|name| name.starts_with(PREFIX.as_bytes())).collect();
    names.sort_by_key(|name| *name != MTIME.as_bytes());
    names.into_iter().try_for_each(|name| {
        faults::before(Step::Remove).and_then(|()| sys::remove_xattr(file, name))
    })
}
