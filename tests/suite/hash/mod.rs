mod cache;
mod check;
#[cfg(unix)]
mod coreutils;
#[cfg(target_os = "linux")]
mod dirty;
#[cfg(unix)]
mod gitignore;
#[cfg(target_os = "linux")]
mod mounts;
#[cfg(target_os = "linux")]
mod twins;
mod walk;
#[cfg(unix)]
mod xattr;

use std::fs;
use std::path::Path;

use crate::support::{Run, Sandbox, set_mtime};

/// The `--stats` line of `mtac hash`.
fn stats(sandbox: &Sandbox, words: &str) -> String {
    sandbox.mtac(&format!("hash --stats {words}")).run().exits(0).err().trim_end().to_owned()
}

/// Makes the files under `dir` clean and old enough to be cached, however many and large they are.
fn settle_tree(dir: &Path) {
    let hasher = mtac::hash::Hasher::new();
    crate::support::settle();
    hasher.populate(dir).unwrap().wait().unwrap();
}

pub fn edit_keeping_mtime(path: &Path, content: &str) {
    let mtime = path.metadata().unwrap().modified().unwrap();
    fs::write(path, content).unwrap();
    set_mtime(path, mtime);
}
