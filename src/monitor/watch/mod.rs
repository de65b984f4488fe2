//! Starting and stopping a monitor.

mod builder;
mod growth;
mod known;
mod notifier;
mod reading;
mod root;
mod schedule;
mod watcher;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

pub use self::builder::{Event, MonitorBuilder};
use self::watcher::{Message, Watcher};
use super::Settings;
use crate::hash::{Hasher, Walk};
use crate::{Error, Result};

impl MonitorBuilder {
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
