//! Taking over a ledger that lies in a cache directory, where clearing the cache would lose it.
//!
//! The merged ledger is saved before the other one is renamed, and merging twice changes nothing. So
//! a scrub that is killed in between loses nothing, and the next one finishes the job.

use std::collections::BTreeMap;
use std::path::Path;
use std::{fs, io};

use super::classify::FoundFile;
use super::ledger::{
    Baseline, Ledger, Records, Snapshot, digest_prefix, displaced_name, is_displaced,
    known_bad_name, without_suffix,
};
use crate::error::AtPath;
use crate::support::{publish, sys};
use crate::{Error, Result, escaped};

impl Ledger {
    /// Moves the records of the former ledger into this one, if there is one.
    pub(super) fn take_over(&self) -> Result<()> {
        let Some((path, former)) = self.read_former()? else { return Ok(()) };
        self.rewrite(|own| merge(own, &former))?;
        let renamed = publish::with_suffix(path, ".old");
        match fs::rename(path, &renamed) {
            Ok(()) => publish::sync_dir(path.parent().unwrap_or(path)).at(path)?,
            // Another scrub has taken it over at the same time.
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(()),
            Err(cause) => {
                let problem = "has been taken over, so remove it; it cannot be renamed";
                return Err(Error::io(path, cause).context(problem));
            }
        }
        let (from, to) = (escaped(&renamed), escaped(self.path()));
        log::warn!("the ledger in the cache directory is now part of {to}; {from} can be deleted");
        Ok(())
    }

    /// This ledger as it will be after [`Ledger::take_over`]. No file is changed.
    pub(super) fn read_with_former(&self) -> Result<Snapshot> {
        // In this order, a takeover by another process cannot hide the records from both reads.
        let (former, own) = (self.read_former()?, self.read()?);
        let Some((_, former)) = former else { return Ok(own) };
        Ok(Snapshot { records: merge(&own, &former)?, is_new: false, ..own })
    }

    fn read_former(&self) -> Result<Option<(&Path, Snapshot)>> {
        let Some(path) = self.former.as_deref() else { return Ok(None) };
        // The cache directory may be the state directory, or hold a link to this ledger.
        let (theirs, ours) = (sys::stat(path).ok(), sys::stat(self.path()).ok());
        let is_this_one = theirs.zip(ours).is_some_and(|(theirs, ours)| theirs.is_unchanged(&ours));
        let is_absent = sys::lstat(path).is_err_and(|cause| sys::is_absent(&cause));
        if is_absent || is_this_one {
            return Ok(None);
        }
        let former = Self::new(path.to_owned(), false).read()?;
        Ok((!former.is_new).then_some((path, former)))
    }
}

/// The records of both ledgers, under names of the kind that `own` has.
fn merge(own: &Snapshot, former: &Snapshot) -> Result<Records> {
    let named = |(number, baseline)| (own.records.name(number).to_vec(), baseline);
    let mut merged = BTreeMap::from_iter(own.records.baselines().map(named));
    for (number, theirs) in former.records.baselines() {
        let name = former.records.name(number);
        let suffix = &name[without_suffix(name).len()..];
        let name = [&own.name_for(&former.path(number)), suffix].concat();
        let ours = *merged.entry(name.clone()).or_insert(theirs);
        if ours != theirs && !is_displaced(&name) {
            merged.extend(reconcile(name, ours, theirs));
        }
    }
    let mut records = Records::default();
    merged.iter().try_for_each(|(name, baseline)| records.push(name, baseline))?;
    Ok(records)
}

/// The records that stand for two baselines of one file. They are what a scrub would make of the
/// earlier baseline on finding the later content, except that an edit keeps the earlier digest too.
fn reconcile(name: Vec<u8>, ours: Baseline, theirs: Baseline) -> Vec<(Vec<u8>, Baseline)> {
    let [earlier, later] =
        if ours.verified_at < theirs.verified_at { [ours, theirs] } else { [theirs, ours] };
    let Baseline { stat_data, digest, .. } = later;
    let file = FoundFile { name: &name, own: None, stat_data, device: 0, digest, others: &[] };
    let missing = |baseline| Baseline { is_missing: true, ..baseline };
    let mut records = Vec::new();
    let kept = if file.compare(&earlier).is_damage() {
        // Digests of two algorithms say nothing about each other, so the next scrub decides.
        let differs = earlier.digest.algorithm() == later.digest.algorithm();
        let bad_digest = if differs { digest_prefix(later.digest) } else { earlier.bad_digest };
        Baseline { bad_digest, is_missing: later.is_missing, ..earlier }
    } else {
        if !file.holds(&earlier) && later.bad_digest != digest_prefix(earlier.digest) {
            records.push((displaced_name(&name, earlier.digest), missing(earlier)));
        }
        later
    };
    for damaged in [earlier, later] {
        if ![0, kept.bad_digest].contains(&damaged.bad_digest) {
            records.push((known_bad_name(&name, damaged.bad_digest), missing(damaged)));
        }
    }
    records.push((name, kept));
    records
}
