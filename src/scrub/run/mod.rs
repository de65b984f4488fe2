//! One scrub from start to end: it reads each file, reports the deferred files and the missing ones,
//! and only then saves the changes that drop evidence.
//!
//! A file that was renamed from `a` to `b` goes through every step:
//!
//! 1. The [`Scanner`] reads `b`. Its mtime or content is that of some record, so it is *deferred*: it
//!    goes into the [`Scan`], and the findings after it queue in the [`Backlog`].
//! 2. After the walk, the [`Locator`] finds that `a` is gone.
//! 3. The [`Classifier`] pairs `b` with the record of `a`, and the backlog is reported.
//! 4. That record is taken, so `a` is not reported missing. The [`LedgerWriter`] notes its removal.
//! 5. Once the report is flushed, the writer gives the ledger that removal and the record of `b`
//!    together, and one save makes both last.

mod backlog;
mod caches;
mod deferred;
mod links;
mod locator;
mod scanner;
mod writer;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use self::backlog::{Backlog, Queued};
use self::caches::Outcome;
use self::locator::Locator;
use self::scanner::{Scanned, Scanner};
use self::writer::LedgerWriter;
use super::classify::{Assessment, Classifier, Scan};
use super::ledger::{Baseline, Snapshot};
use super::roots::Roots;
use super::{Condition, Finding, Scrub};
use crate::hash::parallel::Task;
use crate::hash::walk::Entry;
use crate::hash::{Digest, Walk};
use crate::support::sys::{self, bytes_of};
use crate::{Error, Result};

const SAVE_INTERVAL: Duration = Duration::from_secs(2);

/// A save rewrites the whole ledger, so the next one waits this many times as long as it took.
const SAVE_REST_FACTOR: u32 = 40;

struct Run<'a> {
    scrub: &'a Scrub,
    snapshot: &'a Snapshot,
    roots: &'a Roots,
    scanner: &'a Scanner<'a>,
    writer: LedgerWriter<'a>,
    scan: Scan,
    backlog: Backlog,
    /// For each deferred file, [`Scanned::is_settled`].
    settled: Vec<bool>,
    /// Each [`Scanned::hint`], by the number of the deferred file.
    hints: HashMap<usize, Box<Baseline>>,
}

pub(super) fn run<E: From<Error>>(
    scrub: &Scrub,
    walk: &Walk,
    visit: impl FnMut(Result<Finding>) -> Result<(), E>,
    flush: impl FnOnce() -> Result<(), E>,
) -> Result<(), E> {
    if !scrub.is_dry {
        scrub.ledger.take_over()?;
    }
    let snapshot = Arc::new(scrub.ledger.read_with_former()?);
    let outcome = thread::scope(|scope| {
        let (running, ended) = mpsc::channel();
        // On a thread, so that one long file does not keep what came before it from being saved.
        let _ =
            thread::Builder::new().spawn_scoped(scope, move || save_periodically(scrub, &ended));
        let outcome = scan_and_report(scrub, &snapshot, walk, visit, flush);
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
fn save_periodically(scrub: &Scrub, ended: &mpsc::Receiver<()>) {
    let mut pause = SAVE_INTERVAL;
    while ended.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        let started = Instant::now();
        scrub.hasher.save_damage();
        // Times alone are not worth a save.
        if scrub.ledger.pending().is_needed {
            let _ = scrub.ledger.save();
        }
        pause = SAVE_INTERVAL.max(started.elapsed() * SAVE_REST_FACTOR);
    }
}

fn scan_and_report<E: From<Error>>(
    scrub: &Scrub,
    snapshot: &Arc<Snapshot>,
    walk: &Walk,
    mut visit: impl FnMut(Result<Finding>) -> Result<(), E>,
    flush: impl FnOnce() -> Result<(), E>,
) -> Result<(), E> {
    let started = scrub.hasher.shared.settings.clock.now();
    let roots = &Roots::new(walk, &scrub.hasher, snapshot, |root| sys::resolve(root).ok());
    let covered = roots.covered(snapshot);
    let classifier = &Classifier::new(&snapshot.records, &covered);
    let mut locator = Locator::new(snapshot, roots, walk, &scrub.hasher);
    let scanner = &Scanner::new(scrub, snapshot, classifier, started);
    let (writer, scan) = (LedgerWriter::new(scrub, snapshot, roots), Scan::new(&snapshot.records));
    let (backlog, settled, hints) = Default::default();
    let mut run = Run { scrub, snapshot, roots, scanner, writer, scan, backlog, settled, hints };

    run.writer.hold_back(locator.unconfirmed_roots());
    // A ledger that travels with its files is absent with them, so to find neither suggests a bare
    // mount point.
    let travels = snapshot.is_portable || roots.locate(&snapshot.file).next().is_some();
    if run.read_all(walk, &mut visit)? == 0 && snapshot.is_new && travels {
        let why = "there is no ledger, and no file to start one with; is a disk not mounted?";
        return Err(Error::invalid(why).at(&snapshot.file).into());
    }
    locator.find_gone(&covered, &mut run.scan);
    let (assessments, lost_root) = run.assess_deferred(&mut locator);
    run.report_backlog(&assessments, &mut visit)?;
    run.report_missing(&assessments, &mut locator, &mut visit)?;
    flush()?;
    run.commit(assessments)?;
    lost_root.map_or(Ok(()), |error| Err(error.into()))
}

impl Run<'_> {
    /// Returns how many files were read.
    fn read_all<E>(
        &mut self,
        walk: &Walk,
        mut visit: impl FnMut(Result<Finding>) -> Result<(), E>,
    ) -> Result<usize, E> {
        let (hasher, snapshot, scanner, mut count) =
            (&self.scrub.hasher, self.snapshot, self.scanner, 0);
        let (mut roots, mut next) = (&self.roots.all[..], 0);
        let tasks = hasher.files_of(walk).filter_map(|entry| {
            roots =
                &roots[roots.iter().position(|root| bytes_of(&root.given) == entry.root())?..];
            let name = Some(roots[0].name_of(&entry, snapshot, walk.follow))
                .filter(|name| !snapshot.is_ledger_file(name))?;
            let own = snapshot.find(&name, next).inspect(|own| next = own + 1);
            let size = entry.found.as_ref().map_or(0, |found| found.stat.data.size);
            Some(Task::reading(size, (entry, name, own)))
        });
        let work = |(entry, name, own): (Entry, Vec<u8>, _)| {
            let entry = entry.and_then(|path, found| scanner.scan(path, &found.stat, &name, own));
            (entry, name, own)
        };
        hasher.workers.in_order(tasks, work, |(Entry { path, found, .. }, name, own)| {
            count += usize::from(found.is_ok());
            let finding = found.and_then(|scanned| self.add(path, &name, own, scanned)).transpose();
            match (finding, own) {
                (None, _) => {}
                (Some(finding), _) if self.backlog.is_empty() => visit(finding)?,
                (Some(Ok(Finding { path, digest, expected, .. })), Some(own))
                    if digest == expected =>
                {
                    self.backlog.push(&path, Queued::Ok(own as u32));
                }
                (Some(Ok(Finding { path, digest: Some(digest), expected: None, .. })), _) => {
                    self.backlog.push(&path, Queued::New(digest.into()));
                }
                (Some(other), _) => self.backlog.push(Path::new(""), Queued::Other(other.into())),
            }
            Ok(())
        })?;
        Ok(count)
    }

    /// Takes in a file that has been read. Gives its finding, unless that is deferred.
    fn add(
        &mut self,
        path: PathBuf,
        name: &[u8],
        own: Option<usize>,
        scanned: Scanned,
    ) -> Result<Option<Finding>> {
        let Scanned { time, is_settled, assessment, .. } = scanned;
        let (digest, hint) = (Some(scanned.digest), scanned.hint.as_deref());
        let Some(file) = scanned.found_file(name, own) else {
            return Ok(Some(Finding::new(path, Condition::New, digest, None)));
        };
        self.scan
            .add(&self.snapshot.records, &file, time, assessment)
            .map_err(|error| error.at(&path))?;
        let Some(assessment) = assessment else {
            self.hints.extend(scanned.hint.map(|hint| (self.settled.len(), hint)));
            self.settled.push(is_settled);
            self.backlog.push(&path, Queued::Deferred);
            return Ok(None);
        };
        if let Some(own) = own.filter(|_| scanned.is_unchanged) {
            self.writer.note_verified(own);
            return Ok(Some(Finding::new(path, assessment.condition, digest, digest)));
        }
        let outcome = self.scanner.outcome(&file, assessment, hint);
        if is_settled || outcome.condition.is_damage() {
            self.writer.note(&file, &outcome, time).map_err(|error| error.at(&path))?;
        }
        Ok(Some(self.finding(path, file.digest, assessment, &outcome)))
    }

    fn finding(
        &self,
        path: PathBuf,
        digest: Digest,
        assessment: Assessment,
        outcome: &Outcome,
    ) -> Finding {
        let from = assessment.against().filter(|_| assessment.has_moved);
        Finding {
            path,
            condition: outcome.condition,
            digest: Some(digest),
            expected: outcome.before.map(|before| before.digest),
            moved_from: from.map(|from| self.roots.shown(&self.snapshot.path(from))),
        }
    }
}
