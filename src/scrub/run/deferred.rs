//! The end of a scrub: the files whose assessment was deferred, and those that are gone.

use std::mem;

use super::Run;
use super::backlog::Queued;
use super::caches::Outcome;
use super::locator::{Locator, has_content};
use crate::scrub::classify::{Assessment, FoundFile, PathState, RecordChange};
use crate::scrub::{Condition, Finding};
use crate::{Error, Result, escaped};

impl Run<'_> {
    /// Assesses the deferred files. Also gives the error for a root that looks like a bare mount
    /// point. The records under such a root are treated as if they were outside the scrub.
    pub(super) fn assess_deferred(
        &mut self,
        locator: &mut Locator<'_>,
    ) -> (Vec<Assessment>, Option<Error>) {
        let (roots, assessments) = (&self.roots.all, self.classifier.assess(&self.scan, locator));
        let mut lost = locator.lost_roots(&self.scan, &assessments);
        lost.retain(|lost| !(self.scrub.accepts && has_content(&roots[lost.root].given)));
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
        (self.classifier.assess(&self.scan, locator), Some(error.at(&roots[first.root].given)))
    }

    /// Whether the deferred file gets a record.
    fn is_remembered(&self, number: usize, assessment: Assessment) -> bool {
        let stays_damaged = assessment.condition.is_damage() && !self.scrub.accepts;
        (self.deferred[number].is_settled || stays_damaged)
            && !self.writer.is_held_back(self.scan.deferred.name(number))
    }

    fn outcome_of(&self, number: usize, assessment: Assessment) -> (FoundFile<'_>, Outcome) {
        let (file, read) = (self.scan.file(number), self.scan.deferred.baseline(number));
        let agreeing = self.deferred[number].agrees_with_hint.then_some(&read);
        (file, self.scanner.outcome(&file, assessment, self.hints.get(&number).or(agreeing)))
    }

    pub(super) fn report_backlog<E>(
        &mut self,
        assessments: &[Assessment],
        mut visit: impl FnMut(Result<Finding>) -> Result<(), E>,
    ) -> Result<(), E> {
        let (backlog, mut number) = (mem::take(&mut self.backlog), 0);
        backlog.drain(&self.snapshot.records, self.scrub.hasher.algorithm()).try_for_each(
            |queued| {
                let path = match queued {
                    Queued::Finding(finding) => return visit(finding),
                    Queued::Deferred(path) => path,
                };
                let assessment = assessments[number];
                let (file, outcome) = self.outcome_of(number, assessment);
                number += 1;
                // Even if the report fails, no cache may go on vouching for a damaged file.
                if outcome.condition.is_damage() {
                    self.scanner.tell_caches_later(&outcome, &file, 0);
                }
                visit(Ok(self.finding(path, file.digest, assessment, &outcome)))
            },
        )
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
        let changes =
            self.classifier.record_changes(&self.scan, locator, assessments, &is_remembered);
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
            let (_, outcome) = self.outcome_of(number, assessment);
            let mut file = self.scan.file(number);
            if !outcome.condition.is_damage() {
                let read_at = self.scan.deferred.baseline(number).verified_at;
                let (stat_data, is_untagged) =
                    self.scanner.tell_caches_later(&outcome, &file, read_at);
                file.stat_data = stat_data;
                if is_untagged {
                    let path = || self.roots.shown(&self.snapshot.path_for(file.name));
                    self.untagged.get_or_insert_with(|| (0, path())).0 += 1;
                }
            }
            if self.is_remembered(number, assessment) {
                self.writer.note_deferred(&file, &outcome, &self.scan.deferred, number)?;
            }
        }
        if let Some((count, first)) = self.untagged {
            log::warn!(
                "cannot write attributes on {count} files, such as {}; only the ledger has their digests",
                escaped(&first)
            );
        }
        self.writer.finish(self.scan.deferred);
        Ok(())
    }
}
