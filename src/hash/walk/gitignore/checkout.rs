//! What git says about one checkout.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex, OnceLock};
use std::{env, fs, thread};

use gix_ignore::glob::Pattern;
use gix_ignore::glob::pattern::Case;

use super::file::read_patterns;
use super::tracked::Tracked;
use crate::support::sync::lock;
use crate::support::sys::{self, Links, bytes_of, path_of};
use crate::{Error, escaped};

/// The variables that make git list other files than a checkout's own.
const REDIRECTIONS: [&str; 3] = ["GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE"];

/// The checkouts that a walk has met, since many links can lead into one.
#[derive(Default)]
pub(crate) struct Checkouts(Mutex<HashMap<PathBuf, Arc<Checkout>>>);

impl Checkouts {
    pub(super) fn at(&self, top: &Path) -> Arc<Checkout> {
        let top = sys::resolve(top).unwrap_or_else(|_| top.to_owned());
        let known = lock(&self.0).get(&top).cloned();
        known.unwrap_or_else(|| {
            let checkout = Arc::new(Checkout::ask(&top));
            lock(&self.0).insert(top, Arc::clone(&checkout));
            checkout
        })
    }
}

pub(super) struct Checkout {
    top: PathBuf,
    pub(super) case: Case,
    /// The user's global patterns and then those of `info/exclude`, which apply to the whole checkout.
    pub(super) patterns: Vec<Arc<[Pattern]>>,
    /// `None` if git does not tell.
    tracked: OnceLock<Option<Tracked>>,
}

impl Checkout {
    fn ask(top: &Path) -> Self {
        let setting = |kind, name| git(top, &["config", kind, "--get", name]).ok();
        let (case, users_file, place) = thread::scope(|scope| {
            let case = scope.spawn(|| setting("--type=bool", "core.ignoreCase"));
            let users = scope.spawn(|| setting("--type=path", "core.excludesFile"));
            let place = ["rev-parse", "--is-inside-work-tree", "--show-prefix", "--git-path"];
            let place = git(top, &[&place[..], &["info/exclude"]].concat());
            let [case, users] = [case, users].map(|thread| thread.join().ok().flatten());
            (case, users, place)
        });
        let path = |line: &[u8]| top.join(path_of(line.strip_suffix(b"\n").unwrap_or(line)));
        let place =
            if is_top(top) { place } else { Err("GIT_DIR is set, and there is no .git".into()) };
        let own_file = place.and_then(|place| {
            let own_file = place.strip_prefix(b"true\n\n").map(path);
            own_file.ok_or_else(|| "git does not take it for the top of a checkout".to_owned())
        });
        let tracked = match &own_file {
            Ok(_) => OnceLock::new(),
            Err(why) => OnceLock::from(give_up(top, why)),
        };
        let users_file = users_file.as_deref().map(path).or_else(default_users_file);
        let files = users_file.into_iter().chain(own_file);
        Self {
            top: top.to_owned(),
            case: if case.as_deref() == Some(b"true\n") { Case::Fold } else { Case::Sensitive },
            patterns: files.filter_map(|file| read_patterns(&file, Links::Follow)).collect(),
            tracked,
        }
    }

    /// Whether git tracks `path` or anything under it, whatever the patterns say. `true` if unknown.
    pub(super) fn may_track(&self, path: &[u8]) -> bool {
        let list = || match git(&self.top, &["ls-files", "-z"]) {
            Ok(paths) => Some(Tracked::new(&self.top, paths, &tracked_by_caller(&self.top))),
            Err(why) => give_up(&self.top, &why),
        };
        let tracked = self.tracked.get_or_init(list).as_ref();
        tracked.is_none_or(|tracked| {
            tracked.has(&self.top, path, self.case) || tracked.hides_patterns_for(path)
        })
    }
}

/// Logs why git could not be asked, once for each checkout, however often it is walked.
fn give_up(top: &Path, why: &str) -> Option<Tracked> {
    static SAID: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());
    if lock(&SAID).insert(top.to_owned()) {
        log::error!("{}: no file is taken as ignored: {why}", escaped(top));
    }
    None
}

pub(super) fn is_top(dir: &Path) -> bool {
    let git_dir = dir.join(".git");
    // A `.git` with only an index is a damaged checkout, which may still track what the patterns match.
    let holds = |name| git_dir.join(name).exists();
    fs::metadata(&git_dir).is_ok_and(|found| found.is_file() || holds("HEAD") || holds("index"))
}

fn default_users_file() -> Option<PathBuf> {
    let dir = |name| env::var_os(name).filter(|dir| !dir.is_empty()).map(PathBuf::from);
    // Git goes by `HOME` on Windows too.
    let usual = || Some(dir("HOME").or_else(env::home_dir)?.join(".config"));
    Some(dir("XDG_CONFIG_HOME").or_else(usual)?.join("git/ignore"))
}

/// What the repository or index that the environment names tracks under `top`, as `ls-files` lists it.
fn tracked_by_caller(top: &Path) -> Vec<u8> {
    let list = || {
        REDIRECTIONS.into_iter().find_map(env::var_os)?;
        let git = |args: &[&str]| output_of(&mut Command::new("git"), args).ok();
        let tree = git(&["rev-parse", "--show-toplevel"])?;
        let tree = sys::resolve(&path_of(tree.strip_suffix(b"\n")?)).ok()?;
        let paths = git(&["--no-literal-pathspecs", "ls-files", "-z", "--full-name", ":/"])?;
        let under_top = |path: &[u8]| {
            let path = tree.join(path_of(path));
            Some([&sys::with_slashes(bytes_of(path.strip_prefix(top).ok()?)), &b"\0"[..]].concat())
        };
        Some(paths.split(|&byte| byte == 0).filter_map(under_top).flatten().collect())
    };
    list().unwrap_or_default()
}

/// The output of a git command in the checkout `top`, whichever one a calling hook is working on.
fn git(top: &Path, args: &[&str]) -> Result<Vec<u8>, String> {
    let mut git = Command::new("git");
    for variable in REDIRECTIONS.into_iter().chain(["GIT_COMMON_DIR", "GIT_CONFIG"]) {
        git.env_remove(variable);
    }
    output_of(git.arg("-C").arg(top), args)
}

fn output_of(git: &mut Command, args: &[&str]) -> Result<Vec<u8>, String> {
    git.args(["-c", "core.fsmonitor=false"]).args(args);
    let output = git.env("GIT_FLUSH", "0").stdin(Stdio::null()).output();
    let output = output.map_err(|cause| format!("cannot run git: {}", Error::from(cause)))?;
    if output.status.success() {
        return Ok(output.stdout);
    }
    let said = String::from_utf8_lossy(&output.stderr);
    let said = said.lines().next().map_or_else(|| output.status.to_string(), str::to_owned);
    Err(format!("git failed: {}", escaped(said.trim_start_matches("fatal: "))))
}
