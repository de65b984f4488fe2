//! Reading one file, on a worker thread.

use std::collections::HashSet;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock};
use std::thread;
use std::time::Duration;

use super::links::Readings;
use crate::Result;
use crate::error::AtPath;
use crate::hash::cache::examine::unstable;
use crate::hash::cache::file::NamedFile;
use crate::hash::cache::freshness::vouches_from;
use crate::hash::hasher::working_dir;
use crate::hash::read::Reading;
use crate::hash::xattr;
use crate::hash::{Algorithm, Digest, Hasher};
use crate::scrub::classify::{Assessment, Classifier, FoundFile};
use crate::scrub::ledger::{Baseline, Snapshot};
use crate::scrub::{Condition, Scrub};
use crate::support::clock;
use crate::support::stat::{NANOS_PER_SECOND as SECOND, Stat, StatData};
use crate::support::sys::{self, Links};

/// A file that is dated further ahead than this got its times from another clock, so waiting is no use.
const MAX_WAIT: Duration = Duration::from_secs(3);

pub(super) struct Scanner<'a> {
    pub(super) scrub: &'a Scrub,
    pub(super) hasher: &'a Hasher,
    pub(super) snapshot: &'a Snapshot,
    pub(super) classifier: &'a Classifier<'a>,
    cwd: PathBuf,
    pub(super) started: i64,
    /// How many files cannot be tagged, and one of them.
    pub(super) untagged: Mutex<Option<(usize, PathBuf)>>,
    /// Whether the hasher's table has records, which can give hints.
    has_records: bool,
    /// The algorithm and size of each record that has another algorithm than the scrub.
    other_algorithms: OnceLock<HashSet<(Algorithm, u64)>>,
    links: Readings,
}

/// What reading a file has shown.
pub(super) struct Scanned {
    pub(super) digest: Digest,
    /// As [`FoundFile::others`].
    pub(super) others: Vec<Digest>,
    /// The stat data and the device. `None` if the kernel makes the content up, as in `/proc`.
    pub(super) stat_data: Option<(StatData, u64)>,
    /// When the reading started.
    pub(super) time: i64,
    /// No write can have come after the reading and left the stat data as it is. Otherwise a healthy
    /// file is reported but not remembered.
    pub(super) is_settled: bool,
    /// The *hint*: what the file's attributes or the hasher's table say, if the ledger does not know this content.
    pub(super) hint: Option<Box<Baseline>>,
    /// `None` if the file is deferred.
    pub(super) assessment: Option<Assessment>,
    /// Neither its record nor its caches need an update. That holds for nearly every file.
    pub(super) is_unchanged: bool,
}

impl Scanned {
    pub(super) fn found_file<'a>(
        &'a self,
        name: &'a [u8],
        own: Option<usize>,
    ) -> Option<FoundFile<'a>> {
        let (stat_data, device) = self.stat_data?;
        Some(FoundFile { name, own, stat_data, device, digest: self.digest, others: &self.others })
    }
}

impl<'a> Scanner<'a> {
    pub(super) fn new(
        scrub: &'a Scrub,
        snapshot: &'a Snapshot,
        classifier: &'a Classifier<'a>,
        started: i64,
    ) -> Self {
        let (hasher, cwd) = (&scrub.hasher, working_dir());
        let (untagged, other_algorithms, links) = Default::default();
        let has_records = hasher.table().is_some_and(|table| !table.is_empty());
        Self {
            scrub,
            hasher,
            snapshot,
            classifier,
            cwd,
            started,
            untagged,
            has_records,
            other_algorithms,
            links,
        }
    }

    /// `path` and `stat` are as the walk found them, and `own` is the record of `name`.
    pub(super) fn scan(
        &self,
        path: &Path,
        stat: &Stat,
        name: &[u8],
        own: Option<usize>,
    ) -> Result<Scanned> {
        let (open, reading) = self.read(self.hasher, path, stat)?;
        let has_writer = sys::has_writer(&open);
        let mut scanned = Scanned {
            digest: reading.digest,
            others: Vec::new(),
            stat_data: reading.stat.map(|stat| (stat.data, stat.device)),
            time: reading.started,
            is_settled: self.is_settled(&reading) && !has_writer,
            hint: None,
            assessment: None,
            is_unchanged: false,
        };
        let Some(stat) = reading.stat else { return Ok(scanned) };
        let known = own.map(|own| self.snapshot.records.baseline(own));
        scanned.is_unchanged = !self.hasher.shared.settings.xattr
            && known.is_some_and(|known| {
                known == Baseline::new(reading.digest, stat.data, known.verified_at)
            });
        if known.is_none_or(|known| known.digest != reading.digest) {
            // After an edit, the hasher may have seen the good content before the ledger does.
            let is_newer = |hint: &Baseline| {
                hint.stat_data.mtime == stat.data.mtime
                    && hint.digest.algorithm() == reading.digest.algorithm()
            };
            let hint = self
                .find_hint(path, name, &open, stat, known)
                .filter(|hint| known.is_none() || is_newer(hint));
            scanned.others = self.other_digests(path, &stat, known.or(hint))?;
            scanned.hint = hint.map(Box::new);
        }
        let file = scanned.found_file(name, own).expect("it has stat data");
        // On Windows the times of a file that is open for writing may lag behind its bytes.
        if has_writer && self.classifier.may_be_damaged(&file, scanned.hint.as_deref()) {
            return Err(unstable(path));
        }
        let mut assessment = self.classifier.assess_alone(&file);
        let outcome = assessment
            .filter(|_| !scanned.is_unchanged)
            .map(|assessment| self.outcome(&file, assessment, scanned.hint.as_deref()));
        if outcome.as_ref().is_some_and(|it| it.condition == Condition::Accepted)
            && scanned.hint.is_some()
        {
            // Accepting replaces the hint, which may be the only evidence. That waits for the report.
            assessment = None;
        } else if let Some(outcome) = outcome {
            let stat_data =
                self.update_caches(path, &open, &stat, &outcome, &file, reading.started);
            scanned.stat_data = Some((stat_data, stat.device));
        }
        scanned.assessment = assessment;
        Ok(scanned)
    }

    fn read(&self, hasher: &Hasher, path: &Path, stat: &Stat) -> Result<(File, Reading)> {
        if stat.links < 2 {
            self.wait_for(stat.data);
            return hasher.write_back_and_read(path);
        }
        let (open, stat) = sys::open_regular(path, Links::Follow).at(path)?;
        self.wait_for(stat.data);
        self.links.read_once(hasher, path, open, &stat, |reading| self.is_settled(reading))
    }

    /// From when the file can be read safely. A write in the same clock tick as the last one leaves
    /// the stat data as it is, so a write just after an early reading would later look like rot.
    fn settles_at(&self, stat_data: StatData) -> Option<i64> {
        let is_soon = |at: &i64| *at <= self.started || self.time_until(*at) < MAX_WAIT;
        Some(vouches_from(stat_data)).filter(is_soon)
    }

    fn time_until(&self, at: i64) -> Duration {
        clock::duration(at.saturating_sub(self.hasher.shared.settings.clock.now()))
    }

    fn wait_for(&self, stat_data: StatData) {
        if let Some(at) = self.settles_at(stat_data).filter(|at| *at > self.started) {
            thread::sleep(self.time_until(at));
        }
        if self.hasher.shared.settings.xattr && !self.scrub.is_dry {
            self.hasher.wait_until_settled(stat_data, self.started);
        }
    }

    fn is_settled(&self, reading: &Reading) -> bool {
        reading
            .stat
            .is_some_and(|stat| self.settles_at(stat.data).is_none_or(|at| at <= reading.started))
    }

    /// The file's digests under the other algorithms of its own record and, unless that one has its
    /// content, of the records of its size.
    fn other_digests(
        &self,
        path: &Path,
        stat: &Stat,
        own: Option<Baseline>,
    ) -> Result<Vec<Digest>> {
        let (usual, mut digests) = (self.hasher.algorithm(), Vec::new());
        let other_algorithms = self.other_algorithms.get_or_init(|| {
            let all = self.snapshot.records.baselines();
            let all = all.map(|(_, known)| (known.digest.algorithm(), known.stat_data.size));
            all.filter(|(algorithm, _)| *algorithm != usual).collect()
        });
        let own_algorithm =
            own.map(|own| own.digest.algorithm()).filter(|algorithm| *algorithm != usual);
        let is_wanted = |algorithm: &Algorithm| {
            Some(*algorithm) != own_algorithm
                && other_algorithms.contains(&(*algorithm, stat.data.size))
        };
        for algorithm in
            own_algorithm.into_iter().chain(Algorithm::ALL.iter().copied().filter(is_wanted))
        {
            let (_, again) = self.read(&self.hasher.with_algorithm(algorithm), path, stat)?;
            if again.stat.is_none_or(|again| again.version() != stat.version()) {
                return Err(unstable(path));
            }
            digests.push(again.digest);
            if own.is_some_and(|own| own.digest == again.digest) {
                break;
            }
        }
        Ok(digests)
    }

    /// A baseline from the file's attributes or from the hasher's table. One with the file's present
    /// mtime is preferred, and then the attribute's, because no later hashing replaces that.
    fn find_hint(
        &self,
        path: &Path,
        name: &[u8],
        file: &File,
        stat: Stat,
        known: Option<Baseline>,
    ) -> Option<Baseline> {
        let baseline = |digest, stat_data| Baseline::new(digest, stat_data, 0);
        let resolved = self.has_records.then(|| self.snapshot.path_for(name));
        let records = resolved
            .iter()
            .flat_map(|resolved| [path, resolved])
            .flat_map(|path| self.hasher.records_of(NamedFile::new(&self.cwd, path, stat)));
        let records: Vec<_> =
            records.map(|record| baseline(record.digest, record.stat_data)).collect();
        let tag = self
            .hasher
            .table()
            .and_then(|_| xattr::any_open_tag(file, self.hasher.algorithm(), stat.data));
        // A tag that repeats the record is ignored, because only the record has the mtime's fraction.
        let is_known = |tag: &xattr::Tag| {
            known.is_some_and(|known| {
                known.digest == tag.digest && known.stat_data.mtime / SECOND == tag.mtime
            })
        };
        let from_tag = tag.filter(|tag| !is_known(tag)).map(|tag| {
            // A tag has whole seconds. It gets the file's own fraction, so that rot is not taken for an edit.
            let mtime = stat.data.mtime.saturating_add(
                tag.mtime.saturating_sub(stat.data.mtime / SECOND).saturating_mul(SECOND),
            );
            baseline(tag.digest, StatData { mtime, ..stat.data })
        });
        records
            .into_iter()
            .chain(from_tag)
            .max_by_key(|found| found.stat_data.mtime == stat.data.mtime)
    }
}
