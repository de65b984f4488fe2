//! The monitor's thread. This file decides when to scan, `scan` finds the files whose stat data have
//! changed, and `report` turns their digests into events.

mod report;
mod scan;

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use super::builder::{Event, MonitorBuilder};
use super::growth::Growth;
use super::notifier::{Notifier, WATCHES_TREES};
use super::reading::{FinishedJob, large_file_threads};
use super::root::Root;
use super::schedule::{Place, Schedule};
use crate::Result;
use crate::hash::{Hasher, Walk, WriteBack};
use crate::monitor::History;
use crate::support::stat::FileKind;
use crate::support::sync::lock;
use crate::support::sys;

/// Long enough for a fine timestamp to settle, so that one reading of an edit is enough.
const DEBOUNCE: Duration = Duration::from_millis(40);
const SAVE_DELAY: Duration = Duration::from_secs(2);

/// How often the hasher and the history are told that unchanged files are still in use.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_hours(7 * 24);

/// Keeps sums of instants from overflowing.
const MAX_INTERVAL: Duration = Duration::from_hours(100 * 365 * 24);

pub(super) enum Message {
    Wake,
    Rescan,
    Read(Box<FinishedJob>),
}

pub(super) struct Watcher {
    hasher: Hasher,
    walk: Walk,
    interval: Duration,
    history: Option<History>,
    recheck: Duration,
    /// The volatile files that are not being read.
    growing: HashMap<Place, Box<Growth>>,
    roots: Vec<Root>,
    notifier: Option<Arc<Mutex<Notifier>>>,
    schedule: Schedule,
    large_file_hasher: Hasher,
    large_file_threads: rayon::ThreadPool,
    messages: mpsc::Sender<Message>,
    being_read: HashSet<Place>,
    /// What has been reported as unreadable, and has not been read since.
    failing: HashSet<Place>,
    events: Vec<Event>,
    on_event: Box<dyn FnMut(Event) + Send>,
    save_at: Option<Instant>,
}

impl Watcher {
    pub(super) fn new(
        builder: MonitorBuilder,
        stopped: &Arc<AtomicBool>,
        messages: &mpsc::Sender<Message>,
        on_event: Box<dyn FnMut(Event) + Send>,
    ) -> Result<Self> {
        let MonitorBuilder { hasher, walk, interval, notifications, settings } = builder;
        let hasher =
            hasher.in_background(stopped).without_retries().with_write_back(WriteBack::IfQuick);
        let (wake, mut walk) = (messages.clone(), settings.applied_to(walk));
        for dir in settings.history.iter().flat_map(History::dirs) {
            walk = walk.skip_dir(dir);
        }
        Ok(Self {
            roots: walk.roots.iter().map(|root| Root::new(root.clone(), &settings)).collect(),
            large_file_threads: large_file_threads()?,
            messages: messages.clone(),
            // It has helpers of its own, or a large BLAKE3 file would hold up the scans.
            large_file_hasher: hasher.in_background(stopped),
            hasher,
            walk,
            interval: interval.min(MAX_INTERVAL),
            history: settings.history,
            recheck: settings.recheck,
            growing: HashMap::new(),
            notifier: notifications
                .then(|| Notifier::start(WATCHES_TREES, move || _ = wake.send(Message::Wake)))
                .flatten()
                .map(|notifier| Arc::new(Mutex::new(notifier))),
            schedule: Schedule::default(),
            being_read: HashSet::new(),
            failing: HashSet::new(),
            events: Vec::new(),
            on_event,
            save_at: None,
        })
    }

    pub(super) fn run(mut self, inbox: &mpsc::Receiver<Message>) -> Result<()> {
        let (mut scan_at, mut kept_alive) = (Instant::now(), Instant::now());
        let mut scan_took = Duration::ZERO;
        while self.hasher.check_cancelled().is_ok() {
            let wake_at = [self.schedule.next_due(), self.save_at]
                .into_iter()
                .flatten()
                .fold(scan_at, Instant::min);
            let first = inbox.recv_timeout(wake_at.saturating_duration_since(Instant::now())).ok();
            for message in first.into_iter().chain(inbox.try_iter()) {
                match message {
                    Message::Wake => {}
                    Message::Rescan => scan_at = Instant::now(),
                    Message::Read(reading) => self.accept_large(*reading),
                }
            }
            if self.schedule_notified() {
                scan_at = scan_at.min(Instant::now() + DEBOUNCE.max(scan_took));
            }
            for place in self.schedule.take_due(Instant::now()) {
                self.scan(place);
            }
            if Instant::now() >= scan_at {
                if kept_alive.elapsed() >= KEEP_ALIVE_INTERVAL {
                    self.roots.iter_mut().for_each(|root| root.known.forget_all_stat_data());
                    kept_alive = Instant::now();
                }
                let started = Instant::now();
                self.scan_everything();
                (scan_took, scan_at) = (started.elapsed(), Instant::now() + self.interval);
            }
            self.roots.iter_mut().for_each(Root::end_round);
            self.deliver();
            if self.save_at.take_if(|save_at| Instant::now() >= *save_at).is_some() {
                self.schedule.forget_finished_rests();
                if let Err(error) = self.hasher.flush() {
                    log::warn!("{error}");
                }
                self.hasher.release_table();
            }
        }
        // This waits for the readings under way, which is quick now that the hasher is cancelled.
        self.large_file_threads.broadcast(|_| ());
        self.hasher.flush()
    }

    fn scan_everything(&mut self) {
        for ((number, relative), growth) in &mut self.growing {
            if growth.expire(self.recheck) {
                self.roots[*number].known.forget_stat_data(relative);
            }
        }
        for number in 0..self.roots.len() {
            let root = &mut self.roots[number];
            if let (true, Some(notifier)) = (root.resolve(), &self.notifier) {
                lock(notifier).unwatch(&root.real);
            }
            self.scan((number, PathBuf::new()));
        }
        self.notifier.iter().for_each(|notifier| lock(notifier).drop_unwanted());
        self.schedule.forget_finished_rests();
        if self.hasher.check_cancelled().is_ok() {
            self.events.push(Event::Scanned);
        }
    }

    /// Schedules a scan of each path that was notified. Returns whether notifications were lost.
    fn schedule_notified(&mut self) -> bool {
        let Some(notified) = self.notifier.as_ref().map(|notifier| lock(notifier).take_notified())
        else {
            return false;
        };
        let soon = Instant::now() + DEBOUNCE;
        let is_swap = |(path, renamed): (&PathBuf, &bool)| {
            *renamed && !sys::lstat(path).is_ok_and(|stat| stat.kind == FileKind::File)
        };
        let may_move_links = self.walk.follow && notified.paths.iter().any(is_swap);
        for (number, root) in self.roots.iter_mut().enumerate() {
            let mut places: Vec<_> =
                notified.paths.keys().flat_map(|path| root.places_of(path)).collect();
            places.extend(if may_move_links { root.take_moved_links() } else { Vec::new() });
            for mut place in places {
                if self.walk.gitignore && place.ends_with(".gitignore") {
                    place.pop();
                }
                self.schedule.scan_at((number, place), soon);
            }
        }
        notified.lost
    }
}
