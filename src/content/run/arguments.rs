//! The files and directories that a command's arguments name.
//!
//! No rule tells a name from other text, so every reading that programs commonly make is tried. A
//! wrong guess can cost a hit, and never gives a wrong result.

use std::collections::HashSet;
use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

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
pub(super) struct NamedPaths {
    pub(super) files: Vec<PathBuf>,
    pub(super) dirs: Vec<PathBuf>,
    /// The directories without links. One input may hold every target of a link, so the key must say
    /// which of them the link leads to.
    pub(super) resolved_dirs: Vec<PathBuf>,
}

impl NamedPaths {
    /// # Errors
    /// If an argument names a pipe or a descriptor, whose content cannot be known without taking it.
    pub(super) fn find(args: &[OsString], has_stdin: bool) -> Result<Self> {
        let words = Vec::from_iter(args.iter().map(bytes_of).flat_map(words_in));
        let words = || words.iter().copied();
        // Pieces of ordinary text are too often `.`, `/` or `/lib`, so those count only as files.
        let unspaced = words().filter(|word| !word.iter().any(u8::is_ascii_whitespace));
        let pattern_dirs = unspaced.clone().flat_map(items_in).filter_map(pattern_dir);
        let relative = unspaced.flat_map(possible_names).filter(|name| is_relative_name(name));
        let any_kind = words().flat_map(likely_names).chain(relative).chain(pattern_dirs);
        let any_kind = any_kind.map(|name| (name, true));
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
                        named.resolved_dirs.push(sys::resolve(&path).unwrap_or_default());
                        named.dirs.push(path);
                    }
                    _ => {}
                }
            }
        }
        Ok(named)
    }
}

/// Whether `input` has the files of `dir`, or the user has excluded them from it on purpose. `found` is
/// what the walks of the inputs gave.
pub(super) fn covers(input: &Walk, dir: &Path, found: &Manifest) -> bool {
    let excludes =
        |root: &Path, below: &Path| input.exclude.under(root).covers(root, &below.join("any file"));
    let is_covered_by = |root: &PathBuf| {
        let below = sys::resolve(root).ok().and_then(|top| path_below(&top, dir));
        let Some(below) = below else { return false };
        let path = root.join(&below);
        let was_entered = found.entries().any(|(entry, _)| *path_of(entry) == *path);
        (was_entered && !(input.gitignore && has_only_ignored_files(&path, found)))
            || excludes(root, &below)
    };
    input.roots.iter().any(is_covered_by)
        || excludes(Path::new("."), dir.strip_prefix(".").unwrap_or(dir))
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
fn has_only_ignored_files(dir: &Path, found: &Manifest) -> bool {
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

/// The items of a list such as `a.jar:b.jar` or `+incdir+NAME`.
fn items_in(word: &[u8]) -> impl Iterator<Item = &[u8]> {
    let after_plus = word.strip_prefix(b"+").unwrap_or_default().split(|&byte| byte == b'+');
    word.split(|byte| b"=@:;,".contains(byte)).chain(after_plus)
}

/// Whether it starts from the working directory, and is more than dots and slashes.
fn is_relative_name(name: &[u8]) -> bool {
    !path_of(name).has_root() && name.iter().any(|byte| !b"./\\~".contains(byte))
}

/// The text, and all of it before each of the `separators`.
fn and_starts_before<'a>(
    text: &'a [u8],
    separators: &'static [u8],
) -> impl Iterator<Item = &'a [u8]> {
    let ends = (0..text.len().min(MAX_NAME_LEN)).filter(|&at| separators.contains(&text[at]));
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
    [text]
        .into_iter()
        .chain(text.strip_prefix(b"@").or(text.strip_prefix(b"+")))
        .flat_map(|text| and_starts_before(text, b":").chain(pattern_dir(text)))
}

/// The directory that a pattern spells out before its first wildcard. Go spells its wildcard `...`.
fn pattern_dir(pattern: &[u8]) -> Option<&[u8]> {
    let is_wildcard = |at: &usize| b"*?[{".contains(&pattern[*at]) || &pattern[*at..] == b"...";
    let fixed = &pattern[..(0..pattern.len()).find(is_wildcard)?];
    let is_script = pattern.iter().any(u8::is_ascii_whitespace);
    match fixed.iter().rposition(|&byte| std::path::is_separator(byte.into())) {
        Some(end) => (!is_script).then(|| &pattern[..end]),
        None => (!is_script && pattern.windows(3).any(|it| it == b"**/")).then_some(b"."),
    }
}
