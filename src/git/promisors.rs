//! The remotes from which a partial clone can fetch the objects that it lacks.

use std::env;
use std::ffi::OsString;
use std::sync::atomic::{AtomicBool, Ordering};

use super::plumbing::os_string;
use super::settings::{Settings, is_true};
use crate::support::sys::bytes_of;

#[derive(Default)]
pub(super) struct Promisors {
    pub(super) remotes: Vec<OsString>,
    pub(super) may_lack_trees: bool,
    /// None of them answered, so they are not waited for again.
    is_offline: AtomicBool,
}

impl Promisors {
    pub(super) fn new(settings: &Settings) -> Self {
        let filters = || settings.each("remote", "partialclonefilter");
        let promised = settings.each("remote", "promisor").filter(|(_, value)| is_true(value));
        let names = promised.chain(filters()).map(|(name, _)| name);
        let mut remotes: Vec<OsString> = Vec::new();
        for name in names.chain(settings.get("extensions.partialclone")) {
            if !remotes.iter().any(|known| bytes_of(known) == name) {
                remotes.push(os_string(name));
            }
        }
        let is_forbidden =
            env::var_os("GIT_NO_LAZY_FETCH").is_some_and(|value| is_true(bytes_of(&value)));
        let may_lack_trees = filters().any(|(_, filter)| !filter.starts_with(b"blob:"));
        Self { remotes, may_lack_trees, is_offline: is_forbidden.into() }
    }

    pub(super) fn go_offline(&self) {
        self.is_offline.store(true, Ordering::Relaxed);
    }

    pub(super) fn can_fetch(&self) -> bool {
        !self.remotes.is_empty() && !self.is_offline.load(Ordering::Relaxed)
    }
}
