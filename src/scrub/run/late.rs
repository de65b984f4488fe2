//! The end of a scrub: the files that have waited for their verdicts, and those that are gone.

use std::mem;
use std::path::PathBuf;

use super::Run;
use super::backlog::Late;
use super::whereabouts::{Whereabouts, has_content};
use crate::scrub::judge::{Fate, Place, Sighting, Verdict};
use crate::scrub::{Condition, Finding};
use crate::{Error, Result};

impl Run<'_> {
    /// The verdicts on the files that have waited, and the error for a root that has lost everything.
    /// The records under such a root are left out of the case.
    pub(super) fn decide(
        &mut self,
        whereabouts: &mut Whereabouts<'_>,
    ) -> (Vec<Verdict>, Option<Error>) {
        let (roots, verdicts) = (&self.roots.all, self.case.decide(self.judge, whereabouts));
        let mut losses = whereabouts.losses(&self.case, &verdicts);
        losses.retain(|loss| !(self.scrub.accepts && has_content(&roots[loss.root].given)));
        let mut is_lost = vec![false; roots.len()];
        for loss in &losses {
            is_lost[loss.root] = true;
            roots[loss.root].records().for_each(|number| self.case.places[number] = Place::Unseen);
        }
        self.clerk.doubt(is_lost);
        let Some(first) = losses.first() else { return (verdicts, None) };
        let gone = match first.count {
            1 => "the one file remembered here is gone, and is not forgotten".to_owned(),
            count => format!("all {count} files remembered here are gone, and none is forgotten"),
        };
        let why = format!("{gone}; is a disk not mounted?");
        (
            self.case.decide(self.judge, whereabouts),
            Some(Error::invalid(why).at(&roots[first.root].given)),
        )
    }

    fn is_remembered(&self, number: usize, verdict: Verdict) -> bool {
        (self.asides[number].is_settled || verdict.condition.is_damage() && !self.scrub.accepts)
            && !self.clerk.is_in_doubt(self.case.waiting.name(number))
    }

    pub(super) fn report_late<E: From<Error>>(
        &mut self,
        verdicts: &[Verdict],
        mut visit: impl FnMut(Result<Finding>) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut number = 0;
        for late in
            mem::take(&mut self.backlog).drain(&self.book.records, self.scrub.hasher.algorithm())
        {
            let path = match late {
                Late::Decided(finding) => {
                    visit(finding)?;
                    continue;
                }
                Late::Undecided(path) => path,
            };
            visit(Ok(self.conclude(path, number, verdicts[number])?))?;
            number += 1;
        }
        Ok(())
    }

    fn conclude(&mut self, path: PathBuf, number: usize, verdict: Verdict) -> Result<Finding> {
        let (file, read) = (self.case.file(number), self.case.waiting.baseline(number));
        let hint =
            self.hints.get(&number).or(Some(&read).filter(|_| self.asides[number].is_vouched_for));
        let outcome = self.examiner.outcome(&file, verdict, hint);
        let (stat_data, is_untagged) =
            self.examiner.tell_caches_later(&path, &outcome, &file, read.time);
        if self.is_remembered(number, verdict) {
            self.clerk.note_late(
                &Sighting { stat_data, ..file },
                &outcome,
                &self.case.waiting,
                number,
            )?;
        }
        Ok(self.finding(path, read.digest, verdict, &outcome, is_untagged))
    }

    pub(super) fn report_missing<E: From<Error>>(
        &mut self,
        verdicts: &[Verdict],
        whereabouts: &mut Whereabouts<'_>,
        mut visit: impl FnMut(Result<Finding>) -> Result<(), E>,
    ) -> Result<(), E> {
        let (book, mut missing) = (self.book, Vec::new());
        for (number, fate) in self.case.fates(self.judge, whereabouts, verdicts, &|file| {
            self.is_remembered(file, verdicts[file])
        }) {
            let is_news = matches!(fate, Fate::Missing | Fate::Displaced)
                && !book.records.baseline(number).is_missing;
            if is_news && fate == Fate::Missing && whereabouts.is_excluded(number) {
                continue;
            }
            self.clerk.note_fate(number, fate)?;
            if is_news {
                missing
                    .push((self.roots.locate(&book.path(number)).map(|at| at.root).min(), number));
            }
        }
        missing.sort_unstable();
        missing.into_iter().try_for_each(|(_, number)| {
            let (path, expected) =
                (self.roots.shown(&book.path(number)), Some(book.records.baseline(number).digest));
            visit(Ok(Finding {
                path,
                condition: Condition::Missing,
                digest: None,
                expected,
                moved_from: None,
            }))
        })
    }
}
