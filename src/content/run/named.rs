//! The files and directories that a command's arguments name.
//!
//! No rule tells a name from other text, so every reading that programs commonly make is tried. One
//! too many costs a miss at most.

use std::collections::HashSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use crate::hash::Walk;
use crate::support::stamp::FileKind;
use crate::support::sys::{self, bytes_of, path_of};
use crate::{Error, Result};

/// Linux's limit on a path. It keeps a script or a document in one argument from costing much.
const MAX_NAME_LEN: usize = 4096;

/// The most one-letter options before an attached value, as in `-rnfFILE`.
const MAX_CLUSTER_LEN: usize = 8;

#[derive(Default)]
pub(super) struct Named {
    pub(super) files: Vec<PathBuf>,
    pub(super) dirs: Vec<PathBuf>,
}

impl Named {
    /// # Errors
    /// If an argument names a pipe or a descriptor, whose content cannot be known without taking it.
    pub(super) fn by(args: &[OsString], has_stdin: bool) -> Result<Self> {
        let (args, mut named, mut seen) =
            (args.iter().map(bytes_of), Self::default(), HashSet::new());
        let likely = args.clone().flat_map(likely_names).map(|name| (name, true));
        for (name, is_likely) in
            likely.chain(args.flat_map(possible_names).map(|name| (name, false)))
        {
            let is_declared_stdin = has_stdin && matches!(name, b"/dev/stdin" | b"/dev/fd/0");
            if name.is_empty() || is_declared_stdin || !seen.insert(name) {
                continue;
            }
            let is_descriptor = ["/dev/fd/", "/dev/std", "/proc/self/fd/"]
                .iter()
                .any(|start| name.starts_with(start.as_bytes()));
            let path = path_of(name);
            match sys::stat(&path).map(|stat| stat.kind) {
                Ok(kind) if kind == FileKind::Pipe || is_descriptor => {
                    return Err(Error::invalid("this argument is a pipe or a descriptor").at(&path));
                }
                Ok(FileKind::File) => named.files.push(path.into_owned()),
                Ok(FileKind::Dir) if is_likely => named.dirs.push(path.into_owned()),
                _ => {}
            }
        }
        Ok(named)
    }

    /// The directories that the inputs say nothing of: none is in one, holds one or excludes it.
    pub(super) fn undeclared_dirs(&self, inputs: &[Walk]) -> Vec<PathBuf> {
        let is_undeclared = |dir: &&PathBuf| !inputs.iter().any(|walk| speaks_of(walk, dir));
        self.dirs.iter().filter(is_undeclared).cloned().collect()
    }
}

fn speaks_of(input: &Walk, dir: &Path) -> bool {
    let (here, relative) = (Path::new("."), dir.strip_prefix(".").unwrap_or(dir));
    // Links are followed, so the directory is in an input if one on the way to it is.
    let way = dir.ancestors().take_while(|_| !dir.iter().any(|name| name == "..")).chain([dir]);
    let overlaps = |root: PathBuf| {
        sys::resolve(dir).is_ok_and(|dir| root.starts_with(dir))
            || way
                .clone()
                .any(|dir| sys::resolve(&here.join(dir)).is_ok_and(|dir| dir.starts_with(&root)))
    };
    input.exclude.under(here).covers(here, &relative.join("any file"))
        || input.roots.iter().filter_map(|root| sys::resolve(root).ok()).any(overlaps)
}

/// `NAME`, `--option=NAME` and `-xNAME`, each also with what [`names_in`] takes off.
fn likely_names(arg: &[u8]) -> impl Iterator<Item = &[u8]> {
    let value = arg.iter().position(|&byte| byte == b'=').map(|sign| &arg[sign + 1..]);
    [arg].into_iter().chain(value).chain(attached_values(arg).take(1)).flat_map(names_in)
}

/// `-abcFILE`, and the items of a list such as `a.jar:b.jar`. These count only as files, since
/// scraps of ordinary text are too often `.`, `/` or `/lib`.
fn possible_names(arg: &[u8]) -> impl Iterator<Item = &[u8]> {
    attached_values(arg).flat_map(names_in).chain(arg.split(|byte| b"=@:;,".contains(byte)))
}

/// What follows each of the letters after a single dash.
fn attached_values(arg: &[u8]) -> impl Iterator<Item = &[u8]> {
    let rest = arg.strip_prefix(b"-").unwrap_or_default();
    let letters = rest.iter().take(MAX_CLUSTER_LEN).take_while(|byte| byte.is_ascii_alphabetic());
    (1..=letters.count()).map(|len| &rest[len..])
}

/// The text itself, and the name in `@NAME`, `NAME::test`, `NAME:LINE` or `NAME/**/*.js`.
fn names_in(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    [text].into_iter().chain(text.strip_prefix(b"@")).flat_map(|text| {
        let colons = (0..text.len().min(MAX_NAME_LEN)).filter(|&at| text[at] == b':');
        [text].into_iter().chain(colons.map(|at| &text[..at])).chain(searched_dir(text))
    })
}

/// Where a program that expands a pattern itself starts. Go spells its wildcard `...`.
fn searched_dir(pattern: &[u8]) -> Option<&[u8]> {
    let is_wildcard = |at: &usize| pattern[*at] == b'*' || &pattern[*at..] == b"...";
    let fixed = &pattern[..(0..pattern.len()).find(is_wildcard)?];
    let is_script = pattern.iter().any(u8::is_ascii_whitespace);
    match fixed.iter().rposition(|&byte| std::path::is_separator(byte.into())) {
        Some(end) => (!is_script).then(|| &pattern[..end]),
        None => pattern.starts_with(b"**/").then_some(b"."),
    }
}
