//! One scrub from start to end: each file, then those that had to wait, then those that are gone.

mod backlog;
mod clerk;
mod late;
mod links;
mod outcome;
mod read;
mod whereabouts;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use self::backlog::Backlog;
use self::clerk::Clerk;
use self::outcome::Outcome;
use self::read::{Examined, Examiner};
use self::whereabouts::Whereabouts;
use super::judge::{Case, Judge, Verdict};
use super::ledger::{Baseline, Book};
use super::roots::Roots;
use super::{Condition, Finding, Scrub};
use crate::hash::parallel::Task;
use crate::hash::walk::Entry;
use crate::hash::{Digest, Walk};
use crate::support::sys::{self, bytes_of};
use crate::{Error, Result, escaped};

const SAVE_INTERVAL: Duration = Duration::from_secs(2);

/// Saving rewrites the ledger, so it waits this many times as long as the last save took.
const SAVE_REST_FACTOR: u32 = 40;

/// What the judge has no use for, of a file that waits for its verdict.
struct Aside {
    is_settled: bool,
    /// It has a hint, which is not kept because it agrees.
    is_vouched_for: bool,
}

struct Run<'a> {
    scrub: &'a Scrub,
    book: &'a Book,
    roots: &'a Roots,
    judge: &'a Judge<'a>,
    examiner: &'a Examiner<'a>,
    clerk: Clerk<'a>,
    case: Case,
    backlog: Backlog,
    asides: Vec<Aside>,
    hints: HashMap<usize, Baseline>,
    /// How many files cannot be tagged, and the first.
    untagged: Option<(usize, PathBuf)>,
}

pub(super) fn run<E: From<Error>>(
    scrub: &Scrub,
    walk: &Walk,
    visit: impl FnMut(Result<Finding>) -> Result<(), E>,
) -> Result<(), E> {
    let book = Arc::new(scrub.ledger.read()?);
    let outcome = thread::scope(|scope| {
        let (running, ended) = mpsc::channel();
        // On a thread, so that one long file does not keep what came before it from being saved.
        let _ =
            thread::Builder::new().spawn_scoped(scope, move || save_now_and_then(scrub, &ended));
        let outcome = everything(scrub, &book, walk, visit);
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
fn save_now_and_then(scrub: &Scrub, ended: &mpsc::Receiver<()>) {
    let mut pause = SAVE_INTERVAL;
    while ended.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        let started = Instant::now();
        scrub.hasher.save_damage();
        // Times alone are not worth a save.
        if scrub.ledger.change(|changes| changes.is_needed) {
            let _ = scrub.ledger.save();
        }
        pause = SAVE_INTERVAL.max(started.elapsed() * SAVE_REST_FACTOR);
    }
}

fn everything<E: From<Error>>(
    scrub: &Scrub,
    book: &Arc<Book>,
    walk: &Walk,
    mut visit: impl FnMut(Result<Finding>) -> Result<(), E>,
) -> Result<(), E> {
    let settings = &scrub.hasher.shared.settings;
    let (started, roots) = (
        settings.clock.now(),
        &Roots::new(walk, &scrub.hasher, book, |root| sys::resolve(root).ok()),
    );
    let covered = roots.covered(book);
    let judge = &Judge::new(&book.records, &covered, settings.trust);
    let mut whereabouts = Whereabouts::new(book, roots, walk, &scrub.hasher);
    let examiner = &Examiner::new(scrub, book, judge, started);
    let (clerk, case) = (Clerk::new(scrub, book, roots, started), Case::new(judge));
    let (backlog, asides, hints, untagged) = Default::default();
    let mut run =
        Run { scrub, book, roots, judge, examiner, clerk, case, backlog, asides, hints, untagged };

    run.clerk.doubt(whereabouts.doubtful_roots());
    if run.read_all(walk, &mut visit)? == 0 {
        expect_nothing(book, roots)?;
    }
    whereabouts.survey(&covered, &mut run.case);
    let (verdicts, loss) = run.decide(&mut whereabouts);
    run.report_late(&verdicts, &mut visit)?;
    run.report_missing(&verdicts, &mut whereabouts, &mut visit)?;
    if let Some((count, first)) = run.untagged {
        log::warn!(
            "cannot write attributes on {count} files, such as {}; only the ledger has their digests",
            escaped(&first)
        );
    }
    drop(verdicts);
    run.clerk.finish(run.case.waiting);
    loss.map_or(Ok(()), |error| Err(error.into()))
}

/// Where a ledger travels with its files, to find neither is to look at a bare mount point.
fn expect_nothing(book: &Book, roots: &Roots) -> Result<()> {
    let travels = |file: &&Path| book.is_portable || roots.locate(file).next().is_some();
    let why = "there is no ledger, and no file to start one with; is a disk not mounted?";
    let absent = book.file.as_deref().filter(|_| book.is_new).filter(travels);
    absent.map_or(Ok(()), |file| Err(Error::invalid(why).at(file)))
}

impl Run<'_> {
    /// Returns how many files were read.
    fn read_all<E>(
        &mut self,
        walk: &Walk,
        mut visit: impl FnMut(Result<Finding>) -> Result<(), E>,
    ) -> Result<usize, E> {
        let (hasher, book, examiner, mut count) = (&self.scrub.hasher, self.book, self.examiner, 0);
        let (mut roots, mut next) = (&self.roots.all[..], 0);
        let tasks = hasher.files_of(walk).filter_map(|entry| {
            roots =
                &roots[roots.iter().position(|root| bytes_of(&root.given) == entry.root())?..];
            let name = Some(roots[0].name_of(&entry, book, walk.follow))
                .filter(|name| !book.owns(name))?;
            let own = book.find(&name, next).inspect(|own| next = own + 1);
            let size = entry.found.as_ref().map_or(0, |found| found.stat.data.size);
            Some(Task::reading(size, (entry, name, own)))
        });
        let work = |(entry, name, own): (Entry, Vec<u8>, _)| {
            (
                entry.and_then(|path, found| examiner.examine(path, &found.stat, &name, own)),
                name,
                own,
            )
        };
        hasher.workers.in_order(tasks, work, |(Entry { path, found, .. }, name, own)| {
            count += usize::from(found.is_ok());
            let finding =
                found.and_then(|examined| self.hear(path, &name, own, examined)).transpose();
            finding.and_then(|finding| self.backlog.pass(finding, own)).map_or(Ok(()), &mut visit)
        })?;
        Ok(count)
    }

    /// The finding, unless the file has to wait for it.
    fn hear(
        &mut self,
        path: PathBuf,
        name: &[u8],
        own: Option<usize>,
        examined: Examined,
    ) -> Result<Option<Finding>> {
        let Examined { time, is_settled, verdict, .. } = examined;
        let (digest, hint) = (Some(examined.digest), examined.hint.as_deref());
        let Some(file) = examined.sighting(name, own) else {
            return Ok(Some(Finding {
                path,
                condition: Condition::New,
                digest,
                expected: None,
                moved_from: None,
            }));
        };
        self.case.hear(self.judge, &file, time, verdict).map_err(|error| error.at(&path))?;
        let Some(verdict) = verdict else {
            self.hints.extend(
                hint.filter(|hint| !file.holds(hint)).map(|hint| (self.asides.len(), *hint)),
            );
            self.asides.push(Aside {
                is_settled,
                is_vouched_for: hint.is_some_and(|hint| file.holds(hint)),
            });
            self.backlog.push_undecided(&path);
            return Ok(None);
        };
        if let Some(own) = own.filter(|_| examined.is_unchanged) {
            self.clerk.note_verified(own);
            let condition = verdict.condition;
            return Ok(Some(Finding {
                path,
                condition,
                digest,
                expected: digest,
                moved_from: None,
            }));
        }
        let outcome = self.examiner.outcome(&file, verdict, hint);
        if is_settled || outcome.condition.is_damage() {
            self.clerk.note(&file, &outcome, time).map_err(|error| error.at(&path))?;
        }
        Ok(Some(self.finding(path, file.digest, verdict, &outcome, examined.is_untagged)))
    }

    fn finding(
        &mut self,
        path: PathBuf,
        digest: Digest,
        verdict: Verdict,
        outcome: &Outcome,
        is_untagged: bool,
    ) -> Finding {
        if is_untagged {
            self.untagged.get_or_insert_with(|| (0, path.clone())).0 += 1;
        }
        let from = verdict.against().filter(|_| verdict.has_moved);
        Finding {
            path,
            condition: outcome.condition,
            digest: Some(digest),
            expected: outcome.before.map(|before| before.digest),
            moved_from: from.map(|from| self.roots.shown(&self.book.path(from))),
        }
    }
}
