//! The files and directories that a command's arguments name.
//!
//! No rule tells a name from other text, so every reading that programs commonly make is tried. One
//! too many costs a miss at most.

use std::collections::HashSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::{env, fs};

use globset::{Glob, GlobSetBuilder};

use crate::content::manifest::Manifest;
use crate::hash::Walk;
use crate::support::stat::FileKind;
use crate::support::sys::{self, bytes_of, path_of};
use crate::{Error, Result};

/// Linux's limit on a path. It keeps a script or a document in one argument from costing much.
const MAX_NAME_LEN: usize = 4096;

/// The most one-letter options before an attached value, as in `-rnfFILE`.
const MAX_CLUSTER_LEN: usize = 8;

/// After more of them, as in `-Ibuild/lib`, a slash or a dot is taken for the middle of a value.
const SHORT_CLUSTER_LEN: usize = 3;

#[derive(Default)]
pub(super) struct Named {
    pub(super) files: Vec<PathBuf>,
    pub(super) dirs: Vec<PathBuf>,
    /// Where each of the directories really is. An input may hold all that a link can lead to.
    pub(super) places: Vec<PathBuf>,
}

impl Named {
    /// # Errors
    /// If an argument names a pipe or a descriptor, whose content cannot be known without taking it.
    pub(super) fn by(args: &[OsString], has_stdin: bool) -> Result<Self> {
        let words = Vec::from_iter(args.iter().map(bytes_of).flat_map(words_in));
        let words = || words.iter().copied();
        // Scraps of ordinary text are too often `.`, `/` or `/lib`, so those count only as files.
        let telling = words().filter(|word| !word.iter().any(u8::is_ascii_whitespace));
        let searched = telling.clone().flat_map(items_in).filter_map(searched_dir);
        let telling = telling.flat_map(possible_names).filter(|name| is_relative_name(name));
        let any_kind =
            words().flat_map(likely_names).chain(telling).chain(searched).map(|name| (name, true));
        let only_files = words().flat_map(possible_names).map(|name| (name, false));
        let (mut named, mut seen, mut dirs) = (Self::default(), HashSet::new(), HashSet::new());
        for (name, may_be_dir) in any_kind.chain(only_files) {
            let is_declared_stdin = has_stdin && matches!(name, b"/dev/stdin" | b"/dev/fd/0");
            if name.is_empty() || is_declared_stdin || !seen.insert(name) {
                continue;
            }
            let is_descriptor = ["/dev/fd/", "/dev/std", "/proc/self/fd/"]
                .iter()
                .any(|start| name.starts_with(start.as_bytes()));
            for path in paths_for(name) {
                match sys::stat(&path).map(|stat| stat.kind) {
                    Ok(kind) if kind == FileKind::Pipe || is_descriptor => {
                        let why = "this argument is a pipe or a descriptor";
                        return Err(Error::invalid(why).at(&path));
                    }
                    Ok(FileKind::File) => named.files.push(path),
                    // As paths, `src` and `src/` are equal.
                    Ok(FileKind::Dir) if may_be_dir && dirs.insert(path.clone()) => {
                        named.places.push(sys::resolve(&path).unwrap_or_default());
                        named.dirs.push(path);
                    }
                    _ => {}
                }
            }
        }
        Ok(named)
    }

    /// The directories that the inputs say nothing of: none is in one, holds one or excludes it.
    /// `found` is what their walks gave.
    pub(super) fn undeclared_dirs(&self, inputs: &[Walk], found: &Manifest) -> Vec<PathBuf> {
        let is_undeclared = |dir: &&PathBuf| !inputs.iter().any(|walk| speaks_of(walk, dir, found));
        self.dirs.iter().filter(is_undeclared).cloned().collect()
    }
}

fn speaks_of(input: &Walk, dir: &Path, found: &Manifest) -> bool {
    let (here, relative) = (Path::new("."), dir.strip_prefix(".").unwrap_or(dir));
    let overlaps = |root: &PathBuf| {
        let Ok(top) = sys::resolve(root) else { return false };
        sys::resolve(dir).is_ok_and(|dir| top.starts_with(dir))
            || path_below(&top, dir)
                .is_some_and(|below| !(input.gitignore && is_passed_over(&root.join(below), found)))
    };
    input.exclude.under(here).covers(here, &relative.join("any file"))
        || input.roots.iter().any(overlaps)
}

/// The path by which a walk of `top` reaches `dir`. Links are followed, so it does if it reaches a
/// directory on the way.
fn path_below(top: &Path, dir: &Path) -> Option<PathBuf> {
    let is_straight = !dir.iter().any(|name| name == "..");
    dir.ancestors().take(if is_straight { usize::MAX } else { 1 }).find_map(|stop| {
        let place = sys::resolve(&Path::new(".").join(stop)).ok()?;
        Some(place.strip_prefix(top).ok()?.join(dir.strip_prefix(stop).ok()?))
    })
}

/// Whether `dir` holds files, at any depth, of which the walk gave none.
fn is_passed_over(dir: &Path, found: &Manifest) -> bool {
    let is_file_in_it = |path: &Path| path.starts_with(dir) && !path.is_dir();
    !found.entries().any(|(path, _)| is_file_in_it(&path_of(path)))
        && Walk::new(dir).follow(true).files().next().is_some()
}

/// The name as it is, and with its `~/` expanded, which a shell leaves to the program after `--x=`.
fn paths_for(name: &[u8]) -> impl Iterator<Item = PathBuf> {
    let rest = if name == b"~" { Some(&b""[..]) } else { name.strip_prefix(b"~/") };
    let at_home = rest.and_then(|rest| Some(env::home_dir()?.join(path_of(rest))));
    [path_of(name).into_owned()].into_iter().chain(at_home)
}

/// The argument, and the options that it bundles for a program to split or pass on: those of
/// `'-v -f NAME'`, `--flags='-f NAME'` or `-Wl,-TNAME`.
fn words_in(arg: &[u8]) -> Vec<&[u8]> {
    let is_option = |text: &&[u8]| match text.strip_prefix(b"--").or(text.strip_prefix(b"-")) {
        Some([first, ..]) => first.is_ascii_alphanumeric(),
        _ => false,
    };
    let mut words = vec![arg];
    for bundle in [arg.trim_ascii()].into_iter().chain(value_in(arg)).filter(is_option) {
        words.extend(bundle.split(|&byte| byte == b',').filter(is_option));
        let Some(space) = bundle.iter().position(u8::is_ascii_whitespace) else { continue };
        let (first, rest) = (&bundle[..space], bundle[space..].trim_ascii_start());
        // In `--command=cat NAME` the spaces are those of a script.
        if value_in(first).is_none() || is_option(&rest) {
            words.extend(bundle.split(u8::is_ascii_whitespace).chain([rest]).map(unquoted));
        }
    }
    words.dedup();
    words
}

fn unquoted(word: &[u8]) -> &[u8] {
    match word {
        [b'"', inside @ .., b'"'] | [b'\'', inside @ .., b'\''] => inside,
        _ => word,
    }
}

fn value_in(word: &[u8]) -> Option<&[u8]> {
    word.iter().position(|&byte| byte == b'=').map(|sign| &word[sign + 1..])
}

/// `NAME`, `--option=NAME`, `-xNAME` and `-vxNAME`, each also with what [`names_in`] takes off.
fn likely_names(word: &[u8]) -> impl Iterator<Item = &[u8]> {
    let names_something =
        |value: &&[u8]| names_in(value).flat_map(paths_for).any(|path| sys::stat(&path).is_ok());
    let attached = attached_values(word).take(SHORT_CLUSTER_LEN).find(names_something);
    [word].into_iter().chain(value_in(word)).chain(attached).flat_map(names_in)
}

/// `-abcdNAME`, the items of a list, and `NAME#part`, `NAME?query` or `NAME[0]`.
fn possible_names(word: &[u8]) -> impl Iterator<Item = &[u8]> {
    let wholes = attached_values(word)
        .chain(items_in(word))
        .flat_map(|name| and_starts_before(name, b"#?["));
    attached_values(word).flat_map(names_in).chain(wholes)
}

/// Of a list such as `a.jar:b.jar` or `+incdir+NAME`.
fn items_in(word: &[u8]) -> impl Iterator<Item = &[u8]> {
    let after_plus = word.strip_prefix(b"+").unwrap_or_default().split(|&byte| byte == b'+');
    word.split(|byte| b"=@:;,".contains(byte)).chain(after_plus)
}

/// Whether it starts from the working directory, and is more than dots and slashes.
fn is_relative_name(name: &[u8]) -> bool {
    !path_of(name).has_root() && name.iter().any(|byte| !b"./\\~".contains(byte))
}

/// The text, and all of it before each of the `marks`.
fn and_starts_before<'a>(text: &'a [u8], marks: &'static [u8]) -> impl Iterator<Item = &'a [u8]> {
    let ends = (0..text.len().min(MAX_NAME_LEN)).filter(|&at| marks.contains(&text[at]));
    [text].into_iter().chain(ends.map(|at| &text[..at]))
}

/// What follows each of the letters or digits after a single dash.
fn attached_values(word: &[u8]) -> impl Iterator<Item = &[u8]> {
    let rest = word.strip_prefix(b"-").unwrap_or_default();
    let letters = rest.iter().take(MAX_CLUSTER_LEN).take_while(|byte| byte.is_ascii_alphanumeric());
    (1..=letters.count()).map(|len| &rest[len..])
}

/// The text itself, and the name in `@NAME`, `+NAME`, `NAME::test`, `NAME:LINE` or `NAME/**/*.js`.
fn names_in(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    [text].into_iter().chain(text.strip_prefix(b"@").or(text.strip_prefix(b"+"))).flat_map(|text| {
        and_starts_before(text, b":").chain(searched_dir(text)).chain(matched_dir(text))
    })
}

/// Where a program that expands a pattern itself starts. Go spells its wildcard `...`.
fn searched_dir(pattern: &[u8]) -> Option<&[u8]> {
    let is_wildcard = |at: &usize| pattern[*at] == b'*' || &pattern[*at..] == b"...";
    let fixed = &pattern[..(0..pattern.len()).find(is_wildcard)?];
    let is_script = pattern.iter().any(u8::is_ascii_whitespace);
    match fixed.iter().rposition(|&byte| std::path::is_separator(byte.into())) {
        Some(end) => (!is_script).then(|| &pattern[..end]),
        None => (pattern.starts_with(b"**/") || is_for_any_depth(pattern)).then_some(b"."),
    }
}

/// Git and ripgrep match `*.py` or `test_*.py` in every directory, so none need be in this one.
fn is_for_any_depth(pattern: &[u8]) -> bool {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"*._-{,}".contains(byte);
    pattern.iter().all(is_plain) && pattern.windows(2).any(|pair| pair == b"*.")
}

/// The same for text such as `*.py` or `src/{a,b}.js`. As much of it is JSON or a regular expression,
/// it counts only if its first name with a wildcard matches something, and is not a name as it stands.
fn matched_dir(text: &[u8]) -> Option<&[u8]> {
    let is_separator = |byte: &u8| std::path::is_separator((*byte).into());
    let wildcard = text.iter().take(MAX_NAME_LEN).position(|byte| b"*?[{".contains(byte))?;
    let (dir, rest) = match text[..wildcard].iter().rposition(is_separator) {
        Some(end) => (&text[..end.max(1)], &text[end + 1..]),
        None => (&b"."[..], text),
    };
    let name = rest.split(is_separator).next().filter(|name| name.len() <= MAX_NAME_LEN)?;
    let name = String::from_utf8_lossy(name);
    // A slash may have cut `{src/a,lib/b}` short.
    let glob = Glob::new(&name).or_else(|_| Glob::new(&format!("{name}}}"))).ok()?;
    let globs = GlobSetBuilder::new().add(glob).build().ok()?;
    let mut entries = paths_for(dir).filter_map(|dir| fs::read_dir(dir).ok()).flatten().flatten();
    let is_match = |entry: fs::DirEntry| globs.is_match(entry.file_name());
    (sys::lstat(&path_of(text)).is_err() && entries.any(is_match)).then_some(dir)
}
