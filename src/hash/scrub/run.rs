//! One scrub from start to end: each file, then the ones that are gone, with saves along the way.

use std::cell::RefCell;
use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use super::book::Book;
use super::format::{Baseline, State};
use super::judge::{Judge, Judgement};
use super::whereabouts::{Root, Whereabouts};
use super::{Condition, Finding, Ledger, Scrub};
use crate::hash::Walk;
use crate::hash::hasher::working_dir;
use crate::hash::parallel::Task;
use crate::hash::walk::Entry;
use crate::support::sys::{self, bytes_of};
use crate::{Error, Result, escaped};

const SAVE_INTERVAL: Duration = Duration::from_secs(2);

/// Saving rewrites the ledger, so it waits this many times as long as the last save took.
const SAVE_REST_FACTOR: u32 = 40;

/// Changes are not left to pile up past this many, or past half the ledger.
const MIN_PILE: usize = 1 << 19;

/// A file, and what the ledger has on it.
struct Case {
    resolved: PathBuf,
    name: Vec<u8>,
    own: Option<usize>,
    /// The same file's record under another name, and whether it has left that name.
    relative: Option<(usize, bool)>,
}

struct Run<'a> {
    scrub: &'a Scrub,
    book: &'a Book,
    whereabouts: RefCell<Whereabouts<'a>>,
}

pub(super) fn run<E: From<Error>>(
    scrub: &Scrub,
    walk: &Walk,
    visit: impl FnMut(Result<Finding>) -> Result<(), E>,
) -> Result<(), E> {
    let (book, roots) =
        (scrub.ledger.read()?, Vec::from_iter(walk.roots.iter().map(|root| Root::new(root))));
    let run =
        Run { scrub, book: &book, whereabouts: RefCell::new(Whereabouts::new(&book, &roots)) };
    let outcome = thread::scope(|scope| {
        let (running, ended) = mpsc::channel();
        // On a thread, so that one long file does not keep what came before it from being saved.
        let _ = thread::Builder::new()
            .spawn_scoped(scope, move || save_now_and_then(&scrub.ledger, &ended));
        let outcome = run.everything(walk, &roots, visit);
        drop(running);
        outcome
    });
    if let Err(error) = scrub.hasher.flush() {
        log::warn!("{error}");
    }
    scrub.ledger.save()?;
    outcome
}

/// A failure leaves the changes waiting, and the last save reports it.
fn save_now_and_then(ledger: &Ledger, ended: &mpsc::Receiver<()>) {
    let mut pause = SAVE_INTERVAL;
    while ended.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        let started = Instant::now();
        let _ = ledger.save();
        pause = SAVE_INTERVAL.max(started.elapsed() * SAVE_REST_FACTOR);
    }
}

impl Run<'_> {
    fn everything<E: From<Error>>(
        &self,
        walk: &Walk,
        roots: &[Root],
        mut visit: impl FnMut(Result<Finding>) -> Result<(), E>,
    ) -> Result<(), E> {
        let (hasher, cwd, book) = (&self.scrub.hasher, working_dir(), self.book);
        let started = hasher.shared.settings.clock.now();
        let judge = Judge {
            hasher,
            cwd: &cwd,
            started,
            accepts: self.scrub.accepts,
            is_dry: self.scrub.is_dry,
            has_records: hasher.store().is_some_and(|store| !store.is_empty()),
        };
        let mut root = 0;
        let tasks = hasher.files_of(walk).filter_map(|entry| {
            root += roots[root..].iter().position(|root| bytes_of(&root.given) == entry.root())?;
            let case = self.case_of(&entry, &roots[root], walk.follow)?;
            Some(Task::reading(
                entry.found.as_ref().map_or(0, |found| found.stat.stamp.size),
                (entry, case),
            ))
        });
        let work = |(entry, case): (Entry, Case)| {
            let known = case
                .own
                .or(case.relative.map(|(number, _)| number))
                .map(|number| book.baseline(number));
            (
                entry.and_then(|path, found| judge.judge(path, &case.resolved, found.stat, known)),
                case,
            )
        };
        let (mut pile, mut untagged) = (MIN_PILE.max(book.len() / 2), (0, None));
        hasher.workers.in_order(tasks, work, |(Entry { path, found, .. }, case)| {
            if found.as_ref().is_ok_and(|judgement| judgement.is_untagged) {
                untagged = (untagged.0 + 1, untagged.1.take().or_else(|| Some(path.clone())));
            }
            let concluded =
                found.and_then(|judgement| self.conclude(path, &case, judgement, started));
            if self.scrub.ledger.pending() >= pile {
                pile = pile.max(self.scrub.ledger.save_counting()?.unwrap_or(0) / 2);
            }
            visit(concluded)
        })?;
        if let (count, Some(first)) = untagged {
            log::warn!(
                "cannot write attributes on {count} files, such as {}; only the ledger has their digests",
                escaped(&first)
            );
        }
        self.report_missing(walk, roots, started, visit)
    }

    /// `None` for the ledger's own files.
    fn case_of(&self, entry: &Entry, root: &Root, follows: bool) -> Option<Case> {
        let start = root.resolved.as_ref().unwrap_or(&root.given);
        let below = || {
            if entry.is_root() {
                start.clone()
            } else {
                sys::join(start, bytes_of(&*entry.relative()))
            }
        };
        let resolved =
            follows.then(|| sys::resolve(&entry.path).ok()).flatten().unwrap_or_else(below);
        if self.book.owns(&resolved) {
            return None;
        }
        let (name, mut whereabouts) =
            (self.book.name_for(&resolved), self.whereabouts.borrow_mut());
        // A file that cannot even be looked at may be gone.
        let stat = entry.found.as_ref().ok().map(|found| found.stat);
        let own = stat.and_then(|_| whereabouts.find(&name));
        let relative = stat
            .filter(|_| own.is_none())
            .and_then(|stat| whereabouts.find_by_identity(&resolved, &stat));
        Some(Case { resolved, name, own, relative })
    }

    fn conclude(
        &self,
        path: PathBuf,
        case: &Case,
        judgement: Judgement,
        now: i64,
    ) -> Result<Finding> {
        let Judgement { mut condition, digest, mut expected, baseline, .. } = judgement;
        let mut left = case.relative.and_then(|(number, has_left)| has_left.then_some(number));
        if case.relative.is_some()
            && matches!(condition, Condition::Ok | Condition::Edited)
            && left.is_none()
        {
            (condition, expected) = (Condition::New, None);
        }
        if case.own.is_none()
            && left.is_none()
            && matches!(condition, Condition::Ok | Condition::New)
        {
            left = self.whereabouts.borrow_mut().find_by_digest(digest);
        }
        if left.is_some() && matches!(condition, Condition::Ok | Condition::New) {
            (condition, expected) = (Condition::Moved, Some(digest));
        }
        let is_news = |next: &Baseline| {
            case.own.is_none_or(|own| {
                self.book.baseline(own) != Baseline { time: self.book.baseline(own).time, ..*next }
            })
        };
        if let Some(next) = baseline.filter(is_news) {
            self.put(&case.name, &next).map_err(|error| error.at(&path))?;
            left.map(|number| self.restate(number, State::Superseded, now)).transpose()?;
        }
        let moved_from = left.map(|number| self.whereabouts.borrow().shown_path(number));
        Ok(Finding { path, condition, digest: Some(digest), expected, moved_from })
    }

    fn report_missing<E: From<Error>>(
        &self,
        walk: &Walk,
        roots: &[Root],
        now: i64,
        mut visit: impl FnMut(Result<Finding>) -> Result<(), E>,
    ) -> Result<(), E> {
        let (whereabouts, mut emptied) = (self.whereabouts.borrow(), None);
        let (mut missing, mut spared) = (Vec::new(), HashSet::new());
        // A root that is a file has turned up or been reported, and has nothing under it.
        for root in roots.iter().filter(|root| root.given.is_dir()) {
            let (gone, is_any_left) = whereabouts.missing(root, walk, &self.scrub.hasher);
            if gone.is_empty() || is_any_left || (self.scrub.accepts && root.has_content) {
                missing.extend(gone);
                continue;
            }
            let why = format!(
                "all {} files remembered here are gone, and none is forgotten; is a disk not mounted?",
                gone.len()
            );
            emptied.get_or_insert(Error::invalid(why).at(&root.given));
            spared.extend(gone);
        }
        // Roots can overlap.
        for number in missing.into_iter().filter(|number| spared.insert(*number)) {
            self.restate(number, State::Gone, now)?;
            let (path, expected) =
                (whereabouts.shown_path(number), Some(self.book.baseline(number).digest));
            visit(Ok(Finding {
                path,
                condition: Condition::Missing,
                digest: None,
                expected,
                moved_from: None,
            }))?;
        }
        emptied.map_or(Ok(()), |error| Err(error.into()))
    }

    fn restate(&self, number: usize, state: State, now: i64) -> Result<()> {
        let before = self.book.baseline(number);
        self.put(
            self.book.name(number),
            &Baseline { state, time: now.max(before.time.saturating_add(1)), ..before },
        )
    }

    fn put(&self, name: &[u8], baseline: &Baseline) -> Result<()> {
        if self.scrub.is_dry { Ok(()) } else { self.scrub.ledger.put(name, baseline) }
    }
}
