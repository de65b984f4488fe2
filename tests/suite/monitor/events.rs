//! The library's monitor.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use mtac::hash::{Algorithm, Digest, Hasher, Patterns, Walk};
use mtac::monitor::{Event, Monitor, MonitorBuilder};
use proptest::prelude::*;

use crate::support::{Sandbox, is_wine, property_config, rounds, settle, skip, wait_until};

type Files = BTreeMap<PathBuf, (Digest, u64)>;

/// A monitor, and what its events add up to.
struct Observer {
    monitor: Monitor,
    events: Receiver<Event>,
    files: Files,
    changes: usize,
    scans: usize,
}

impl Observer {
    fn start(builder: MonitorBuilder) -> Self {
        let (sender, events) = mpsc::channel();
        let monitor = builder.start(move |event| _ = sender.send(event)).unwrap();
        Self { monitor, events, files: Files::new(), changes: 0, scans: 0 }
    }

    fn take_events(&mut self) {
        for event in self.events.try_iter() {
            self.changes += usize::from(!matches!(event, Event::Scanned));
            match event {
                Event::Added(path, file) => {
                    assert_eq!(self.files.insert(path, (file.digest, file.size)), None)
                }
                Event::Modified(path, file) => {
                    let before = self.files.insert(path, (file.digest, file.size));
                    assert_ne!(before.expect("modified, but never added").0, file.digest);
                }
                Event::Removed(path) => {
                    assert!(self.files.remove(&path).is_some(), "removed, but never added")
                }
                Event::Scanned => self.scans += 1,
                // A busy machine can let a writer spoil several readings in a row.
                Event::Error(error) if error.kind() == mtac::ErrorKind::Unstable => {}
                other => panic!("{other:?}"),
            }
        }
    }

    #[track_caller]
    fn wait(&mut self, what: &str, condition: impl Fn(&Self) -> bool) {
        wait_until(what, || {
            self.take_events();
            condition(self)
        });
    }

    /// The tree is scanned anew each time, since it can change after the last edit: on Windows a
    /// removed file may stay until the monitor has closed it.
    #[track_caller]
    fn catch_up(&mut self, dir: &Path) {
        self.wait("the events add up to a fresh scan", |observer| {
            fresh_scan(dir).is_some_and(|files| files == observer.files)
        });
    }

    fn rescan(&mut self) {
        self.take_events();
        let before = self.scans;
        self.monitor.rescan();
        self.wait("a scan", |observer| observer.scans > before);
    }
}

fn fresh_scan(dir: &Path) -> Option<Files> {
    let describe = |path: PathBuf| {
        let content = fs::read(&path).ok()?;
        Some((path, (Algorithm::Sha256.digest(&content), content.len() as u64)))
    };
    Walk::new(dir).files().map(|path| describe(path.ok()?)).collect()
}

/// No second scan comes unasked, so only notifications can explain a later event.
fn notified(hasher: &Hasher, sandbox: &Sandbox) -> MonitorBuilder {
    Monitor::builder(hasher).dir(sandbox.dir()).interval(Duration::from_hours(1))
}

/// As [`notified`], but Wine gets some changes in subfolders wrong, so there it scans too.
fn notified_of_subfolders(sandbox: &Sandbox) -> MonitorBuilder {
    let builder = notified(&Hasher::new(), sandbox);
    if !is_wine() {
        return builder;
    }
    skip("relying on notifications alone");
    builder.interval(Duration::from_millis(500))
}

#[derive(Clone, Debug)]
enum Edit {
    Write(String, u8),
    Rename(String, String),
    Delete(String),
    Link(String),
}

/// Paths overlap a lot, so an edit may well be impossible, and is then skipped.
fn apply(sandbox: &Sandbox, edit: &Edit) -> std::io::Result<()> {
    match edit {
        Edit::Write(name, byte) => {
            fs::create_dir_all(sandbox.path(name).parent().unwrap())?;
            fs::write(sandbox.path(name), [*byte])
        }
        Edit::Rename(from, to) => fs::rename(sandbox.path(from), sandbox.path(to)),
        Edit::Delete(name) => {
            fs::remove_file(sandbox.path(name)).or_else(|_| fs::remove_dir_all(sandbox.path(name)))
        }
        #[cfg(unix)]
        Edit::Link(name) => std::os::unix::fs::symlink("/dev/null", sandbox.path(name)),
        // Making one takes a privilege.
        #[cfg(windows)]
        Edit::Link(_) => Ok(()),
    }
}

fn bursts() -> impl Strategy<Value = Vec<Vec<Edit>>> {
    let path = || "[abc](/[ab]){0,2}";
    let edit = prop_oneof![
        6 => (path(), 0..3_u8).prop_map(|(name, byte)| Edit::Write(name, byte)),
        6 => (path(), path()).prop_map(|(from, to)| Edit::Rename(from, to)),
        3 => path().prop_map(Edit::Delete),
        1 => path().prop_map(Edit::Link),
    ];
    prop::collection::vec(prop::collection::vec(edit, 1..25), 4)
}

proptest! {
    #![proptest_config(ProptestConfig { max_shrink_iters: 0, ..property_config(rounds(20, 600)) })]

    #[test]
    fn after_any_burst_the_events_add_up_to_a_fresh_scan(bursts in bursts()) {
        let sandbox = Sandbox::new();
        let polling = notified(&Hasher::new(), &sandbox).notifications(false).interval(Duration::from_millis(10));
        let mut observers = [notified_of_subfolders(&sandbox), polling].map(Observer::start);
        for burst in bursts {
            burst.iter().for_each(|edit| _ = apply(&sandbox, edit));
            observers.iter_mut().for_each(|observer| observer.catch_up(&sandbox.dir()));
        }
    }
}

#[test]
fn a_touch_is_no_event_and_idle_scans_and_restarts_read_nothing() {
    let sandbox = Sandbox::new();
    let touched = sandbox.write("dir/a", "same");
    sandbox.write("b", "other");
    settle();
    let hasher = || Hasher::builder().cache_dir(sandbox.cache()).build();
    let (first, second) = (hasher(), hasher());

    let mut observer = Observer::start(notified(&first, &sandbox).notifications(false));
    observer.catch_up(&sandbox.dir());
    crate::support::despite_probes(|| fs::write(&touched, "same"));
    settle();
    observer.rescan();
    wait_until("the touched file is read", || first.stats().bytes_read >= 13);
    (0..3).for_each(|_| observer.rescan());
    assert_eq!((observer.changes, first.stats().bytes_read), (2, 13));
    observer.monitor.stop().unwrap();

    Observer::start(notified(&second, &sandbox)).catch_up(&sandbox.dir());
    assert_eq!(second.stats().bytes_read, 0);
}

#[test]
fn a_notification_examines_only_its_path_and_skips_patterns() {
    let (sandbox, hasher) = (Sandbox::new(), Hasher::new());
    (0..50).for_each(|n| _ = sandbox.write(format!("old{n}"), ""));
    settle();
    let mut observer = Observer::start(
        notified(&hasher, &sandbox).exclude(Patterns::new(["*.tmp", "skipped/"]).unwrap()),
    );
    observer.catch_up(&sandbox.dir());
    let [.., wanted] = ["a.tmp", "skipped/deep/a", "wanted"].map(|name| sandbox.write(name, "new"));
    observer.wait("the new file", |observer| {
        observer.files.get(&wanted).is_some_and(|file| file.1 == 3)
    });
    assert_eq!((observer.files.len(), observer.scans), (51, 1));
    assert!(hasher.stats().cached + hasher.stats().hashed < 60, "{:?}", hasher.stats());
}

#[test]
fn neither_an_endless_nor_a_restless_file_starves_the_others() {
    let (sandbox, hasher) = (Sandbox::new(), Hasher::new());
    File::create(sandbox.path("endless")).unwrap().set_len(1 << 40).unwrap();
    let mut restless = File::create(sandbox.path("restless")).unwrap();
    let mut observer = Observer::start(notified(&hasher, &sandbox));
    let mut appends = 0;
    for round in 0..5 {
        let calm = sandbox.write(format!("calm{round}"), "");
        wait_until("a calm file is reported", || {
            (0..50).for_each(|_| restless.write_all(b"+").unwrap());
            appends += 50;
            observer.take_events();
            observer.files.contains_key(&calm)
        });
    }
    let is_final = |file: &(Digest, u64)| file.1 == appends;
    observer.wait("the last append", |observer| {
        observer.files.get(&sandbox.path("restless")).is_some_and(is_final)
    });
    assert!(hasher.stats().hashed < appends / 50, "{:?} for {appends} appends", hasher.stats());
    observer.monitor.stop().unwrap();
}

#[test]
fn every_folder_of_a_wide_tree_is_notified_and_can_be_renamed() {
    let sandbox = Sandbox::new();
    (0..40).for_each(|number| _ = sandbox.write(format!("top/{number}/deep/file"), ""));
    settle();
    let mut observer = Observer::start(notified_of_subfolders(&sandbox));
    observer.wait("the first scan", |observer| observer.scans > 0);
    (0..40).for_each(|number| _ = sandbox.write(format!("top/{number}/deep/file"), "new"));
    observer.catch_up(&sandbox.dir());
    // Windows refuses while a scan or a reading has anything in there open.
    wait_until("the rename", || fs::rename(sandbox.path("top"), sandbox.path("renamed")).is_ok());
    observer.catch_up(&sandbox.dir());
}
