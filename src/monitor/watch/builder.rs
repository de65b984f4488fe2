//! What a monitor is told, and what it reports.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::Error;
use crate::hash::{FileHash, Hasher, Walk};
use crate::monitor::settings::setters;
use crate::monitor::{History, Settings};

/// What a [`Monitor`](super::Monitor) reports. A path is a directory as it was given, joined with the rest.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// A file that is new, or was there at the start.
    Added(PathBuf, FileHash),
    /// A file whose content is not what was last reported.
    Modified(PathBuf, FileHash),
    /// A reported file that is gone, or is no longer a regular file.
    Removed(PathBuf),
    /// Something cannot be read for now. It is reported once, and what is known of it stands.
    Error(Error),
    /// A full scan has ended. Large files, and files that are changing, may still be reported after.
    Scanned,
}

/// Builds a [`Monitor`](super::Monitor).
#[derive(Clone, Debug)]
#[must_use]
pub struct MonitorBuilder {
    pub(super) hasher: Hasher,
    pub(super) walk: Walk,
    pub(super) interval: Duration,
    pub(super) notifications: bool,
    pub(super) settings: Settings,
}

impl MonitorBuilder {
    /// Adds a directory to watch, with everything under it. If it is a link, or is swapped, each
    /// full scan goes where it then leads.
    pub fn dir(mut self, dir: impl AsRef<Path>) -> Self {
        self.walk.roots.push(dir.as_ref().to_owned());
        self
    }

    /// Takes all of these settings at once, in place of those given so far.
    pub fn settings(self, settings: &Settings) -> Self {
        Self { settings: settings.clone(), ..self }
    }

    setters!(settings);

    /// As [`Walk::skip_file`]. Events that are written to a watched file would feed themselves.
    pub fn skip_file(self, file: &File) -> Self {
        Self { walk: self.walk.skip_file(file), ..self }
    }

    /// The pause between full scans. 30 seconds by default.
    pub fn interval(self, interval: Duration) -> Self {
        Self { interval, ..self }
    }

    /// Whether file system notifications make it check files between full scans. On by default.
    pub fn notifications(self, notifications: bool) -> Self {
        Self { notifications, ..self }
    }
}
