//! Watching directories, and telling replicas what they need.
//!
//! A [`Monitor`] reports files whose content was added, modified or removed. A [`History`] keeps the
//! recent digests of files that change all the time, and a [`SyncPlanner`] uses it so that a replica
//! does not download such a file again and again.
//!
//! ```
//! # let dir = tempfile::tempdir()?;
//! # std::fs::write(dir.path().join("words.txt"), "hello")?;
//! use mtac::hash::Hasher;
//! use mtac::monitor::{Event, Monitor};
//!
//! let (sender, events) = std::sync::mpsc::channel();
//! let monitor = Monitor::builder(&Hasher::new()).dir(&dir).start(move |event| _ = sender.send(event))?;
//! let first = events.recv_timeout(std::time::Duration::from_secs(120));
//! assert!(matches!(first, Ok(Event::Added(_, file)) if file.size == 5));
//! monitor.stop()?;
//! # Ok::<(), mtac::Error>(())
//! ```

mod history;
mod plan;
mod settings;
mod volatile;
mod watch;

pub use history::{History, HistoryBuilder, Version};
pub use plan::{Change, SyncPlan, SyncPlanner};
pub use settings::Settings;
pub use watch::{Event, Monitor, MonitorBuilder};

#[cfg(feature = "cli")]
pub(crate) use self::history::versions::{decode_version, history_token};
#[cfg(feature = "content")]
pub(crate) use self::history::{remove_expired, versions::history_dir};

fn require_dir(dir: &std::path::Path) -> crate::Result<()> {
    crate::error::AtPath::at(std::fs::read_dir(dir), dir).map(drop)
}
