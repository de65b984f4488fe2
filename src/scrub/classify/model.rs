//! Tests the classifier against an archive whose whole history is known: every rot is reported, no healthy file
//! is called damaged, and no good digest is lost in silence. The archive does nothing that the manual
//! says cannot be known.

use std::collections::{BTreeMap, HashSet};

use fastrand::Rng;

use super::*;
use crate::hash::{Algorithm, Digest};
use crate::scrub::Condition;
use crate::scrub::ledger::{Baseline, Records, digest_prefix, displaced_name, known_bad_name};
use crate::support::stat::StatData;

type Name = Vec<u8>;

#[derive(Clone, Debug)]
struct File {
    content: u64,
    /// What it should hold.
    good: u64,
    stat_data: StatData,
    birth: i64,
    /// A scrub has read this file since it was written or duplicated.
    is_known: bool,
    /// A scrub has read it as it is.
    is_seen: bool,
}

fn digest_of(content: u64) -> Digest {
    Algorithm::Md5.digest(content.to_be_bytes())
}

#[derive(Default)]
struct Archive {
    files: BTreeMap<Name, File>,
    /// Deleted files, which may come back.
    deleted: Vec<File>,
    /// Damaged files in whose place a backup was put. They come back once that has been scrubbed.
    aside: Vec<File>,
    ledger: BTreeMap<Name, Baseline>,
    now: i64,
    /// Since the last scrub, a known file has got a new inode.
    was_copied: bool,
    /// Since the last scrub, a file has been duplicated.
    was_duplicated: bool,
    history: Vec<String>,
}

impl FileSystem for Archive {
    fn disk_of(&self, _: usize, _: &FoundFile<'_>) -> DiskMatch {
        DiskMatch::Same
    }

    fn has_left(&self, record: usize, _: &FoundFile<'_>) -> bool {
        !self.files.contains_key(self.ledger.keys().nth(record).unwrap())
    }

    fn is_under_empty_dir(&self, _: usize) -> bool {
        false
    }

    fn birth_time(&self, file: &FoundFile<'_>) -> Option<i64> {
        Some(self.files[file.name].birth)
    }
}

impl Archive {
    fn tick(&mut self) -> i64 {
        self.now += 1_000_000_007;
        self.now
    }

    /// Writes `file` to a new inode, which as on ext4 has the lowest free number.
    fn place(&mut self, name: Name, mut file: File) {
        let is_free = |inode: &u64| self.files.values().all(|file| file.stat_data.inode != *inode);
        file.stat_data.inode = (1..).find(is_free).unwrap();
        (file.birth, file.stat_data.ctime) = (self.tick(), self.now);
        self.files.insert(name, file);
    }

    fn write(&mut self, name: Name, size: u64, mtime: Option<i64>) {
        let now = self.tick();
        let stat_data = StatData { size, mtime: mtime.unwrap_or(now), ..StatData::default() };
        let (content, good) = (now as u64, now as u64);
        self.place(
            name,
            File { content, good, stat_data, birth: 0, is_known: false, is_seen: false },
        );
    }

    fn rename(&mut self, from: &Name, to: Name) {
        let Some(mut file) = self.files.remove(from) else { return };
        file.stat_data.ctime = self.tick();
        self.deleted.extend(self.files.insert(to, file));
    }

    fn step(&mut self, rng: &mut Rng) {
        let name = |dir: u8, file: u8| vec![b'a' + dir, b'/', b'0' + file];
        let (dir, any) = (rng.u8(..3), name(rng.u8(..3), rng.u8(..5)));
        let Some((old, file)) = rng.choice(self.files.clone()) else {
            return self.write(any, 1, None);
        };
        // A duplicate and its original can be told apart only by their inodes.
        let may_copy = !self.was_duplicated;
        // A record holds one bad content, and a duplicate's can take its place.
        let all = self.files.values().chain(&self.deleted);
        let has_duplicate = all.filter(|other| other.good == file.good).count() > 1;
        // Among files of one size and mtime, a renamed and rotten copy may have got another's record.
        let damage = (digest_of(file.good), digest_prefix(digest_of(file.content)));
        let is_rightly_paired =
            self.records().any(|known| (known.digest, known.bad_digest) == damage);
        let action = match rng.u8(..13) {
            0 => {
                self.write(any.clone(), rng.u64(1..3), None);
                "write"
            }
            1 => {
                let now = self.tick();
                let stat_data = StatData { mtime: now, ctime: now, ..file.stat_data };
                let (content, good) = (now as u64, now as u64);
                self.files.insert(
                    old.clone(),
                    File { content, good, stat_data, is_known: false, ..file },
                );
                "edit"
            }
            2 => {
                self.rename(&old, any.clone());
                "rename"
            }
            3 => {
                for (from, to) in [(&old, &vec![0]), (&any, &old), (&vec![0], &any)] {
                    self.rename(from, to.clone());
                }
                "swap"
            }
            4 => {
                (0..9).rev().for_each(|file| self.rename(&name(dir, file), name(dir, file + 1)));
                "renumber"
            }
            5 if dir != any[0] - b'a' => {
                (0..10).for_each(|file| self.rename(&name(dir, file), name(any[0] - b'a', file)));
                "move a folder"
            }
            6 => {
                self.deleted.extend(self.files.remove(&old));
                "delete"
            }
            7 if may_copy && !self.deleted.is_empty() && !self.files.contains_key(&any) => {
                let file = self.deleted.swap_remove(rng.usize(..self.deleted.len()));
                self.place(any.clone(), file);
                self.was_copied = true;
                "return"
            }
            8 if may_copy => {
                let mut files = Vec::from_iter(std::mem::take(&mut self.files));
                rng.shuffle(&mut files);
                files.into_iter().for_each(|(name, file)| self.place(name, file));
                self.was_copied = true;
                "copy the tree"
            }
            9 if !self.was_copied && file.is_seen => {
                let to = format!("copies/{}", self.tick()).into_bytes();
                self.place(to, File { is_known: false, ..file });
                self.was_duplicated = true;
                "duplicate"
            }
            10 | 11 if file.is_known => {
                let content = self.tick() as u64;
                self.files.insert(old.clone(), File { content, is_seen: false, ..file });
                "rot"
            }
            12 if may_copy && file.is_seen && is_rightly_paired && !has_duplicate => {
                self.files.remove(&old);
                self.place(
                    old.clone(),
                    File { content: file.good, is_known: false, is_seen: false, ..file },
                );
                self.aside.push(file);
                self.was_copied = true;
                "restore"
            }
            _ => return,
        };
        let [old, any] = [old, any].map(|name| name.escape_ascii().to_string());
        self.history.push(format!("{action} (folder {dir}, {old}, {any})"));
    }

    /// Returns each file's assessment, and the digests that findings have named as lost.
    fn scrub(&mut self) -> (BTreeMap<Name, Assessment>, HashSet<Digest>) {
        let (mut records, now) = (Records::default(), self.tick());
        self.ledger.iter().for_each(|(name, known)| records.push(name, known).unwrap());
        let covered =
            Vec::from_iter((0..records.len()).map(|number| !records.is_known_bad(number)));
        let classifier = Classifier::new(&records, &covered);
        let (mut scan, mut assessments) = (Scan::new(&records), Vec::new());
        for (name, file) in &self.files {
            let own = self.ledger.keys().position(|known| known == name);
            let (stat_data, digest) = (file.stat_data, digest_of(file.content));
            let file = FoundFile { name, own, stat_data, device: 0, digest, others: &[] };
            let assessment = classifier.assess_alone(&file);
            scan.add(&records, &file, now, assessment).unwrap();
            assessments.extend(assessment.map(|assessment| (file, assessment)));
        }
        for (state, _) in scan.states.iter_mut().zip(&covered).filter(|(_, covered)| **covered) {
            if *state == PathState::Unseen {
                *state = PathState::Gone;
            }
        }
        let late = classifier.assess(&scan, self);

        let (mut ledger, mut replaced) = (self.ledger.clone(), HashSet::new());
        for (number, change) in classifier.record_changes(&scan, self, &late, &|_| true) {
            let (name, known) = (records.name(number), records.baseline(number));
            let missing = Baseline { is_missing: true, ..known };
            match change {
                RecordChange::Moved => ledger.remove(name),
                RecordChange::Copied => {
                    ledger.remove(name);
                    ledger.insert(displaced_name(name, known.digest), missing)
                }
                RecordChange::Missing => ledger.insert(name.to_vec(), missing),
                RecordChange::Displaced => {
                    ledger.insert(displaced_name(name, known.digest), missing)
                }
                RecordChange::Repaired => {
                    ledger.insert(known_bad_name(name, known.bad_digest), missing)
                }
            };
        }
        assessments
            .extend(late.iter().enumerate().map(|(at, assessment)| (scan.file(at), *assessment)));
        for (file, assessment) in &assessments {
            let before = assessment.against().map(|record| records.baseline(record));
            let damaged = before.filter(|_| assessment.condition.is_damage());
            ledger.insert(file.name.to_vec(), file.baseline(now, damaged.as_ref()));
            replaced.extend(
                before.filter(|_| assessment.condition == Condition::Edited).map(|it| it.digest),
            );
        }
        let assessments = assessments
            .iter()
            .map(|(file, assessment)| (file.name.to_vec(), *assessment))
            .collect();
        self.ledger = ledger;
        (assessments, replaced)
    }

    fn digests(&self) -> HashSet<Digest> {
        self.records().map(|known| known.digest).collect()
    }

    /// Those that stand for a file.
    fn records(&self) -> impl Iterator<Item = Baseline> {
        let records = self
            .ledger
            .iter()
            .filter(|(name, known)| **name != known_bad_name(name, known.bad_digest));
        records.map(|(_, known)| *known)
    }

    /// Returns how many files were found damaged.
    fn check(&mut self) -> usize {
        let (before, (assessments, replaced)) = (self.digests(), self.scrub());
        let (after, history) = (self.digests(), &self.history);
        assert!(before.difference(&after).all(|lost| replaced.contains(lost)), "{history:#?}");
        for (name, file) in &mut self.files {
            let (assessment, name) = (assessments[name], name.escape_ascii());
            assert_eq!(
                assessment.condition.is_damage(),
                file.content != file.good,
                "{name} is {assessment:?} after {history:#?}"
            );
            (file.is_known, file.is_seen) = (true, true);
        }
        // A file can come back for as long as a record waits for it.
        let mut waiting = Vec::from_iter(self.records().filter(|known| known.is_missing));
        self.deleted.retain(|file| {
            let is_its = |known: &Baseline| {
                (known.digest, known.stat_data.mtime)
                    == (digest_of(file.good), file.stat_data.mtime)
            };
            waiting.iter().position(is_its).map(|at| waiting.swap_remove(at)).is_some()
        });
        (self.was_copied, self.was_duplicated) = (false, false);
        self.history.push("scrub".into());
        for file in std::mem::take(&mut self.aside) {
            let name = format!("aside/{}", self.tick()).into_bytes();
            self.place(name, File { is_known: false, is_seen: false, ..file });
            (self.was_copied, self.was_duplicated) = (true, true);
        }
        assessments.values().filter(|assessment| assessment.condition.is_damage()).count()
    }
}

/// Returns how often a file was found damaged.
fn play(seed: u64) -> usize {
    let (mut rng, mut archive) = (Rng::with_seed(seed), Archive::default());
    // Unpacked files can all have one mtime, and one size.
    let (mtime, max_size) = (rng.bool().then_some(0), rng.u64(1..4));
    for name in ["a/1", "a/2", "a/3", "b/1", "b/2", "b/3"] {
        archive.write(name.into(), rng.u64(1..=max_size), mtime);
    }
    archive.history.push(format!("seed {seed}, mtime {mtime:?}"));
    archive.check();
    let round = |_| {
        (0..rng.u8(..6)).for_each(|_| archive.step(&mut rng));
        archive.check()
    };
    (0..8).map(round).sum()
}

#[test]
fn every_rot_is_reported_and_nothing_else() {
    let seeds = if std::env::var_os("MTAC_LONG_TESTS").is_some() { 100_000 } else { 1000 };
    let damaged: usize = (0..seeds).map(play).sum();
    assert!(damaged as u64 > seeds, "{damaged}");
}
