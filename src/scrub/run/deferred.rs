//! The end of a scrub: the files whose assessment was deferred, and those that are gone.

use std::mem;

use super::Run;
use super::backlog::Queued;
use super::caches::Outcome;
use super::locator::{Locator, is_file_or_has_entries};
use crate::scrub::classify::{Assessment, PathState, RecordChange};
use crate::scrub::{Condition, Finding};
use crate::support::sync::lock;
use crate::{Error, Result, escaped};

impl Run<'_> {
    /// Assesses the deferred files. Also gives the error for a root that looks like a bare mount
    /// point. The records under such a root are treated as if they were outside the scrub.
    pub(super) fn assess_deferred(
        &mut self,
        locator: &mut Locator<'_>,
    ) -> (Vec<Assessment>, Option<Error>) {
        let (roots, assessments) =
            (&self.roots.all, self.scanner.classifier.assess(&self.scan, locator));
        let mut lost = locator.lost_roots(&self.scan, &assessments);
        lost.retain(|lost| {
            !(self.scrub.accepts && is_file_or_has_entries(&roots[lost.root].given))
        });
        let mut is_lost = vec![false; roots.len()];
        for root in lost.iter().map(|lost| lost.root) {
            is_lost[root] = true;
            roots[root].records().for_each(|number| self.scan.states[number] = PathState::Unseen);
        }
        self.writer.hold_back(is_lost);
        let Some(first) = lost.first() else { return (assessments, None) };
        let gone = match first.count {
            1 => "the one file remembered here is gone, and is not forgotten".to_owned(),
            count => format!("all {count} files remembered here are gone, and none is forgotten"),
        };
        let error = Error::invalid(format!("{gone}; is a disk not mounted?"));
        (
            self.scanner.classifier.assess(&self.scan, locator),
            Some(error.at(&roots[first.root].given)),
        )
    }

    /// Whether the deferred file gets a record.
    fn is_remembered(&self, number: usize, assessment: Assessment) -> bool {
        let stays_damaged = assessment.condition.is_damage() && !self.scrub.accepts;
        (self.settled[number] || stays_damaged)
            && !self.writer.is_held_back(self.scan.deferred.name(number))
    }

    fn outcome_of(&self, number: usize, assessment: Assessment) -> Outcome {
        let hint = self.hints.get(&number).map(Box::as_ref);
        self.scanner.outcome(&self.scan.file(number), assessment, hint)
    }

    pub(super) fn report_backlog<E>(
        &mut self,
        assessments: &[Assessment],
        mut visit: impl FnMut(Result<Finding>) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut number = 0;
        mem::take(&mut self.backlog).drain().try_for_each(|(path, queued)| match queued {
            Queued::Other(finding) => visit(*finding),
            Queued::New(digest) => {
                visit(Ok(Finding::new(path, Condition::New, Some(*digest), None)))
            }
            Queued::Ok(record) => {
                let digest = Some(self.snapshot.records.baseline(record as usize).digest);
                visit(Ok(Finding::new(path, Condition::Ok, digest, digest)))
            }
            Queued::Deferred => {
                let (file, assessment) = (self.scan.file(number), assessments[number]);
                let outcome = self.outcome_of(number, assessment);
                number += 1;
                // Even if the report fails, no cache may go on vouching for a damaged file.
                if outcome.condition.is_damage() {
                    self.scanner.update_caches_later(&outcome, &file, 0);
                }
                visit(Ok(self.finding(path, file.digest, assessment, &outcome)))
            }
        })
    }

    /// Notes what becomes of the records whose files have left their names, and reports the missing ones.
    pub(super) fn report_missing<E: From<Error>>(
        &mut self,
        assessments: &[Assessment],
        locator: &mut Locator<'_>,
        mut visit: impl FnMut(Result<Finding>) -> Result<(), E>,
    ) -> Result<(), E> {
        let (snapshot, roots, mut missing) = (self.snapshot, self.roots, Vec::new());
        let is_remembered = |file| self.is_remembered(file, assessments[file]);
        let changes = self.scanner.classifier.record_changes(
            &self.scan,
            locator,
            assessments,
            &is_remembered,
        );
        for (number, change) in changes {
            let is_news = matches!(change, RecordChange::Missing | RecordChange::Displaced)
                && !snapshot.records.baseline(number).is_missing;
            if is_news && change == RecordChange::Missing && locator.is_excluded(number) {
                continue;
            }
            self.writer.note_change(number, change)?;
            if is_news {
                let root = roots.locate(&snapshot.path(number)).map(|at| at.root).min();
                missing.push((root, number));
            }
        }
        missing.sort_unstable();
        missing.into_iter().try_for_each(|(_, number)| {
            let path = roots.shown(&snapshot.path(number));
            let expected = snapshot.records.baseline(number).digest;
            visit(Ok(Finding::new(path, Condition::Missing, None, Some(expected))))
        })
    }

    /// Makes the changes that had to wait until the whole report was written.
    pub(super) fn commit(mut self, assessments: Vec<Assessment>) -> Result<()> {
        for (number, assessment) in assessments.into_iter().enumerate() {
            let (mut file, outcome) = (self.scan.file(number), self.outcome_of(number, assessment));
            if !outcome.condition.is_damage() {
                let read_at = self.scan.deferred.baseline(number).verified_at;
                file.stat_data = self.scanner.update_caches_later(&outcome, &file, read_at);
            }
            if self.is_remembered(number, assessment) {
                self.writer.note_deferred(&file, &outcome, &self.scan.deferred, number)?;
            }
        }
        if let Some((count, first)) = lock(&self.scanner.untagged).take() {
            log::warn!(
                "cannot write attributes on {count} files, such as {}; only the ledger has their digests",
                escaped(&first)
            );
        }
        self.writer.finish(self.scan.deferred, self.scanner.started);
        Ok(())
    }
}
