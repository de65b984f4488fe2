//! Leaving out what git ignores.
//!
//! Git says which files are tracked and where its patterns are, and gitoxide's matcher, which is
//! tested against git's, reads them. A directory is judged by where it really is, not by the path
//! that led to it. Where the answer is uncertain, the file is kept.

mod checkout;
mod file;
mod tracked;

use std::path::Path;
use std::sync::Arc;

use gix_ignore::glob::{Pattern, wildmatch};

pub(super) use self::checkout::Checkouts;
use self::checkout::{Checkout, is_top};
use self::file::read_patterns;
use crate::support::sys::{self, Links, bytes_of};

/// A name that only a catch-all pattern such as `*` matches, to test whether all of a directory is ignored.
const ANY_NAME: &[u8] = b"\x01\x02\x03\x04\x05\x06\x07\x08";

/// What is ignored in one directory.
#[derive(Clone)]
pub(super) struct Rules {
    /// The directory's path from the outermost checkout, with a slash after each name.
    prefix: Vec<u8>,
    /// This list and the next run from the outermost directory to the innermost. Each item has the length
    /// of its own directory's prefix.
    checkouts: Vec<(usize, Arc<Checkout>)>,
    files: Vec<(usize, Arc<[Pattern]>)>,
    /// The directory is ignored, and is entered only for what git tracks in it.
    is_ignored: bool,
}

impl Rules {
    /// The rules in a directory that was asked for: a root, or where a followed link leads.
    pub(super) fn of_named(dir: &Path, known: &Checkouts) -> Self {
        let none = Self {
            prefix: Vec::new(),
            checkouts: Vec::new(),
            files: Vec::new(),
            is_ignored: false,
        };
        let Ok(dir) = sys::resolve(dir) else { return none };
        let dirs: Vec<&Path> = dir.ancestors().collect();
        let rules = match dirs.iter().position(|dir| is_top(dir)) {
            // A checkout may well ignore everything but what it lists.
            Some(0) => return none.in_checkout(&dir, known),
            Some(top) => {
                let enter = |rules: Self, dir: &&Path| rules.enter(dir, |_| true, known);
                dirs[..top].iter().rev().fold(none.in_checkout(dirs[top], known), enter)
            }
            // It may be a work tree whose repository is elsewhere, and tracks what the patterns match.
            None if std::env::var_os("GIT_DIR").is_some() => return none.in_checkout(&dir, known),
            None => none.with_file_of(&dir),
        };
        // Whoever names a directory that is ignored, or whose whole content is, wants what is in it.
        if rules.is_ignored || rules.matches(&[&rules.prefix, ANY_NAME].concat(), false) {
            return Self { files: Vec::new(), is_ignored: false, ..rules };
        }
        rules
    }

    /// The rules in the subdirectory at `dir`. `holds` says whether it may have a name in it.
    pub(super) fn enter(
        &self,
        dir: &Path,
        holds: impl Fn(&[u8]) -> bool,
        known: &Checkouts,
    ) -> Self {
        let name = dir.file_name().map_or(&[][..], bytes_of);
        let prefix = [&self.prefix, name, b"/"].concat();
        let is_ignored = self.is_ignored || self.matches(&prefix[..prefix.len() - 1], true);
        let rules = Self { prefix, is_ignored, ..self.clone() };
        if holds(b".git") && is_top(dir) {
            rules.in_checkout(dir, known)
        } else if holds(b".gitignore") && !is_ignored {
            rules.with_file_of(dir)
        } else {
            rules
        }
    }

    /// Patterns start afresh, but what the checkouts around this one track still counts.
    fn in_checkout(mut self, top: &Path, known: &Checkouts) -> Self {
        let (checkout, start) = (known.at(top), self.prefix.len());
        self.files = checkout.patterns.iter().map(|file| (start, Arc::clone(file))).collect();
        self.checkouts.push((start, checkout));
        Self { is_ignored: false, ..self }.with_file_of(top)
    }

    fn with_file_of(mut self, dir: &Path) -> Self {
        let patterns = read_patterns(&dir.join(".gitignore"), Links::Refuse);
        self.files.extend(patterns.map(|patterns| (self.prefix.len(), patterns)));
        self
    }

    pub(super) fn ignore(&self, name: &[u8], is_dir: bool) -> bool {
        let path = [&self.prefix, name].concat();
        let may_track =
            |(start, checkout): &(_, Arc<Checkout>)| checkout.may_track(&path[*start..]);
        name == b".git"
            || ((self.is_ignored || self.matches(&path, is_dir))
                && !self.checkouts.iter().any(may_track))
    }

    /// The last pattern that matches decides.
    fn matches(&self, path: &[u8], is_dir: bool) -> bool {
        let case = self.checkouts.last().map(|(_, checkout)| checkout.case).unwrap_or_default();
        let last_match = self.files.iter().rev().find_map(|(start, patterns)| {
            let path = &path[*start..];
            let name = path.iter().rposition(|&byte| byte == b'/').map(|slash| slash + 1);
            let mode = wildmatch::Mode::NO_MATCH_SLASH_LITERAL;
            patterns.iter().rfind(|pattern| {
                pattern.matches_repo_relative_path(path.into(), name, Some(is_dir), case, mode)
            })
        });
        last_match.is_some_and(|pattern| !pattern.is_negative())
    }
}
