//! Leaving out what git ignores.

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Arc, OnceLock};

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::escaped;
use crate::support::sys::{self, Links, bytes_of, path_of};

/// Git itself passes over a longer file of patterns.
const MAX_FILE_LEN: u64 = 100 << 20;

/// What is ignored in one directory.
#[derive(Clone)]
pub(super) struct Rules {
    checkout: Arc<Checkout>,
    /// The directory's path in the checkout, with a slash after each name.
    prefix: Vec<u8>,
    /// The innermost last, each with the length of its own directory's prefix.
    files: Vec<(usize, Arc<Gitignore>)>,
    /// The directory is ignored, and is entered only for what git tracks in it.
    is_ignored: bool,
}

struct Checkout {
    /// `None` outside a repository, where nothing is tracked.
    top: Option<PathBuf>,
    ignores_case: bool,
    /// Sorted paths, each with a NUL, and where they start. `None` if git does not tell.
    tracked: OnceLock<Option<(Vec<u8>, Vec<usize>)>>,
}

impl Rules {
    pub(super) fn of_root(root: &Path) -> Self {
        let root = sys::resolve(root).unwrap_or_else(|_| root.to_owned());
        let dirs: Vec<&Path> = root.ancestors().collect();
        let Some(top) = dirs.iter().position(|dir| is_top(dir)) else {
            return Self::outside().with_file_of(&root);
        };
        let enter = |rules: Self, dir: &&Path| rules.enter(dir, |_| true);
        let rules = dirs[..top].iter().rev().fold(Self::of_checkout(dirs[top]), enter);
        // Whoever names an ignored directory wants what is in it.
        if rules.is_ignored { Self::outside() } else { rules }
    }

    fn outside() -> Self {
        Self::new(Checkout { top: None, ignores_case: false, tracked: OnceLock::new() })
    }

    fn new(checkout: Checkout) -> Self {
        Self {
            checkout: Arc::new(checkout),
            prefix: Vec::new(),
            files: Vec::new(),
            is_ignored: false,
        }
    }

    fn of_checkout(top: &Path) -> Self {
        let setting = |kind, name| {
            git(top, &["config", kind, "--get", name]).filter(|value| !value.is_empty())
        };
        let line = |value: Vec<u8>| top.join(path_of(value.strip_suffix(b"\n").unwrap_or(&value)));
        let (ignores_case, users_file, own_file) = std::thread::scope(|scope| {
            let case = scope.spawn(|| setting("--type=bool", "core.ignoreCase"));
            let users = scope.spawn(|| setting("--type=path", "core.excludesFile"));
            let own = git(top, &["rev-parse", "--git-path", "info/exclude"]).map(line);
            let [case, users] = [case, users].map(|thread| thread.join().ok().flatten());
            (case.is_some_and(|value| value == b"true\n"), users.map(line), own)
        });
        let mut rules = Self::new(Checkout {
            top: Some(top.to_owned()),
            ignores_case,
            tracked: OnceLock::new(),
        });
        for file in users_file.or_else(default_users_file).into_iter().chain(own_file) {
            rules.add_file(&file, Links::Follow);
        }
        rules.with_file_of(top)
    }

    /// The rules in the subdirectory at `dir`. `holds` says whether it may have a name in it.
    pub(super) fn enter(&self, dir: &Path, holds: impl Fn(&[u8]) -> bool) -> Self {
        if holds(b".git") && is_top(dir) {
            return Self::of_checkout(dir);
        }
        let name = dir.file_name().map_or(&[][..], bytes_of);
        let prefix = [&self.prefix, name, b"/"].concat();
        let is_ignored = self.is_ignored || self.matches(&prefix[..prefix.len() - 1], true);
        let rules = Self { prefix, is_ignored, ..self.clone() };
        if holds(b".gitignore") && !is_ignored { rules.with_file_of(dir) } else { rules }
    }

    pub(super) fn ignore(&self, name: &[u8], is_dir: bool) -> bool {
        let path = [&self.prefix, name].concat();
        name == b".git"
            || ((self.is_ignored || self.matches(&path, is_dir)) && !self.checkout.may_track(path))
    }

    fn matches(&self, path: &[u8], is_dir: bool) -> bool {
        let verdicts = self
            .files
            .iter()
            .rev()
            .map(|(start, file)| file.matched(path_of(&path[*start..]), is_dir));
        verdicts
            .into_iter()
            .find(|verdict| !verdict.is_none())
            .is_some_and(|verdict| verdict.is_ignore())
    }

    fn with_file_of(mut self, dir: &Path) -> Self {
        self.add_file(&dir.join(".gitignore"), Links::Refuse);
        self
    }

    /// As in git, a file that cannot be read ignores nothing, and nor does a malformed pattern.
    fn add_file(&mut self, path: &Path, links: Links) {
        let Ok((file, _)) = sys::open_regular(path, links) else { return };
        let (mut text, mut builder) = (Vec::new(), GitignoreBuilder::new("."));
        let _ = file.take(MAX_FILE_LEN).read_to_end(&mut text);
        let _ = builder.case_insensitive(self.checkout.ignores_case);
        for line in String::from_utf8_lossy(&text).trim_start_matches('\u{feff}').lines() {
            let _ = builder.add_line(None, &as_git_reads(line));
        }
        self.files.extend(builder.build().ok().map(|file| (self.prefix.len(), Arc::new(file))));
    }
}

impl Checkout {
    /// Whether git tracks `path` or anything under it, whatever the patterns say. In doubt it does.
    fn may_track(&self, mut path: Vec<u8>) -> bool {
        let Some(top) = &self.top else { return false };
        let list = || {
            let Some(paths) = git(top, &["ls-files", "-z"]) else {
                log::warn!(
                    "{}: git cannot list its files, so none is taken as ignored",
                    escaped(top)
                );
                return None;
            };
            let lens = paths.split_inclusive(|&byte| byte == 0).map(<[u8]>::len);
            let starts =
                lens.scan(0, |end, len| Some(std::mem::replace(end, *end + len))).collect();
            Some((paths, starts))
        };
        let Some((paths, starts)) = self.tracked.get_or_init(list) else { return true };
        path.push(0);
        [0, b'/'].into_iter().any(|end| {
            path.pop();
            path.push(end);
            let first = starts.partition_point(|&start| paths[start..] < path[..]);
            starts.get(first).is_some_and(|&start| paths[start..].starts_with(&path))
        })
    }
}

fn is_top(dir: &Path) -> bool {
    let git_dir = dir.join(".git");
    fs::metadata(&git_dir).is_ok_and(|found| found.is_file() || git_dir.join("HEAD").exists())
}

fn default_users_file() -> Option<PathBuf> {
    let named =
        std::env::var_os("XDG_CONFIG_HOME").filter(|dir| !dir.is_empty()).map(PathBuf::from);
    Some(named.or_else(|| Some(std::env::home_dir()?.join(".config")))?.join("git/ignore"))
}

/// The output of a git command in the checkout `top`, whichever one a calling hook is working on.
fn git(top: &Path, args: &[&str]) -> Option<Vec<u8>> {
    let mut git = Command::new("git");
    git.arg("-C").arg(top).args(["-c", "core.fsmonitor=false"]).args(args);
    for variable in ["GIT_DIR", "GIT_WORK_TREE", "GIT_COMMON_DIR", "GIT_INDEX_FILE", "GIT_CONFIG"] {
        git.env_remove(variable);
    }
    let output =
        git.env("GIT_FLUSH", "0").stdin(Stdio::null()).stderr(Stdio::null()).output().ok()?;
    output.status.success().then_some(output.stdout)
}

/// Rewrites what the crate reads differently: to git, braces are plain and classes have names.
fn as_git_reads(line: &str) -> String {
    let (mut pattern, mut is_escaped, mut in_class) = (String::new(), false, false);
    for letter in line.chars() {
        match letter {
            '{' | '}' if !is_escaped && !in_class => pattern.push('\\'),
            '[' | ']' if !is_escaped => in_class = letter == '[',
            _ => {}
        }
        is_escaped = letter == '\\' && !is_escaped;
        pattern.push(letter);
    }
    let classes = [
        ("[:digit:]", "0-9"),
        ("[:lower:]", "a-z"),
        ("[:upper:]", "A-Z"),
        ("[:alpha:]", "a-zA-Z"),
        ("[:alnum:]", "a-zA-Z0-9"),
        ("[:xdigit:]", "a-fA-F0-9"),
        ("[:space:]", " \t\r\n"),
        ("[:blank:]", " \t"),
    ];
    classes.iter().fold(pattern, |pattern, (name, members)| pattern.replace(name, members))
}
