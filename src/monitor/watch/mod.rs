//! Starting and stopping a monitor, and what it reports.

mod growth;
mod known;
mod notifier;
mod reading;
mod root;
mod schedule;
mod watcher;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use self::watcher::{Message, Watcher};
use super::settings::setters;
use super::{History, Settings};
use crate::hash::{FileHash, Hasher, Walk};
use crate::{Error, Result};

/// What a [`Monitor`] reports. A path is a directory as it was given, joined with the rest.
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

/// Builds a [`Monitor`].
#[derive(Clone, Debug)]
#[must_use]
pub struct MonitorBuilder {
    hasher: Hasher,
    walk: Walk,
    interval: Duration,
    notifications: bool,
    settings: Settings,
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

    /// Whether file system notifications prompt a look between scans. On by default.
    pub fn notifications(self, notifications: bool) -> Self {
        Self { notifications, ..self }
    }

    /// Starts the monitor, and returns without waiting for any hash.
    ///
    /// `on_event` is called on the monitor's thread, which does nothing else meanwhile.
    ///
    /// # Errors
    /// If a directory cannot be read, the interval is zero, or a thread cannot be started.
    pub fn start(self, on_event: impl FnMut(Event) + Send + 'static) -> Result<Monitor> {
        self.walk.roots.iter().try_for_each(|dir| super::require_dir(dir))?;
        if self.interval.is_zero() {
            return Err(Error::invalid("the interval between scans must be more than zero"));
        }
        let (stopped, (messages, inbox)) = (Arc::new(AtomicBool::new(false)), mpsc::channel());
        let watcher = Watcher::new(self, &stopped, &messages, Box::new(on_event))?;
        let thread = thread::Builder::new()
            .name("mtac-monitor".into())
            .spawn(move || watcher.run(&inbox))?;
        Ok(Monitor { stopped, messages, thread: Some(thread) })
    }
}

/// Watches directories in the background, until it is stopped or dropped.
#[derive(Debug)]
#[must_use = "dropping a monitor stops it"]
pub struct Monitor {
    stopped: Arc<AtomicBool>,
    messages: mpsc::Sender<Message>,
    thread: Option<JoinHandle<Result<()>>>,
}

impl Monitor {
    /// Starts a monitor that hashes with `hasher`. If that has a cache directory, unchanged files
    /// are not read again after a restart.
    pub fn builder(hasher: &Hasher) -> MonitorBuilder {
        MonitorBuilder {
            hasher: hasher.clone(),
            walk: Walk::many([""; 0]),
            interval: Duration::from_secs(30),
            notifications: true,
            settings: Settings::new(),
        }
    }

    /// Asks for a full scan now. [`Event::Scanned`] marks its end.
    pub fn rescan(&self) {
        let _ = self.messages.send(Message::Rescan);
    }

    /// Stops, even in the middle of a file, and saves the digests learnt.
    ///
    /// # Errors
    /// If they cannot be saved.
    pub fn stop(mut self) -> Result<()> {
        self.halt().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    fn halt(&mut self) -> thread::Result<Result<()>> {
        self.stopped.store(true, Ordering::Relaxed);
        let _ = self.messages.send(Message::Wake);
        // `on_event` may own the monitor, and a thread cannot wait for itself.
        let thread =
            self.thread.take().filter(|thread| thread.thread().id() != thread::current().id());
        thread.map_or(Ok(Ok(())), JoinHandle::join)
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        if let Ok(Err(error)) = self.halt() {
            log::warn!("{error}");
        }
    }
}
