//! Verdicts in `cache/verdicts`, for the last few targets.

use hashbrown::HashMap;

use super::Verdict;
use super::watch::Watch;
use crate::git::patch::fingerprint;
use crate::git::{Doubt, MergeStatus, Merged, ObjectFormat, ObjectId};
use crate::{Cache, Checked, Key};

const MAX_TARGETS: usize = 4;

/// A record is cut into pieces. Each starts with the head of its target, and a hash of the whole
/// record, so that the pieces of two writers are never put together.
pub(super) type Piece = Checked<[u8; 16 + PAYLOAD]>;
const PAYLOAD: usize = 112;

const STATUSES: [MergeStatus; 5] = [
    MergeStatus::Merged,
    MergeStatus::Rebased,
    MergeStatus::Squashed,
    MergeStatus::Unmerged,
    MergeStatus::Contained,
];

/// The name of the record that lists the targets, the newest first.
const TARGETS: [&[u8]; 2] = [b"targets", b""];

pub(super) struct Memory<'a> {
    table: &'a mut Cache<Piece>,
    format: ObjectFormat,
}

impl<'a> Memory<'a> {
    pub(super) fn new(table: &'a mut Cache<Piece>, format: ObjectFormat) -> Self {
        Self { table, format }
    }

    pub(super) fn targets(&self) -> Vec<ObjectId> {
        let record = self.read(TARGETS).unwrap_or_default();
        record.chunks_exact(self.format.len()).flat_map(ObjectId::from_bytes).collect()
    }

    pub(super) fn recall(&self, target: ObjectId, tip: ObjectId) -> Option<Verdict> {
        decode(&self.read([target.as_bytes(), tip.as_bytes()])?, self.format)
    }

    pub(super) fn remember(&mut self, target: ObjectId, verdicts: &HashMap<ObjectId, Verdict>) {
        let records = verdicts.iter().filter_map(|(tip, verdict)| Some((tip, encode(verdict)?)));
        let records = Vec::from_iter(records);
        if records.is_empty() {
            return;
        }
        let mut targets = self.targets();
        if targets.first() != Some(&target) {
            targets.retain(|known| *known != target);
            targets.insert(0, target);
            targets.truncate(MAX_TARGETS);
            let heads = Vec::from_iter(targets.iter().map(|target| target.head().to_be_bytes()));
            self.table.retain(|_, Checked(piece)| heads.iter().any(|head| piece.starts_with(head)));
            self.write(
                TARGETS,
                target,
                &Vec::from_iter(targets.iter().flat_map(ObjectId::as_bytes).copied()),
            );
        }
        for (tip, record) in records {
            self.write([target.as_bytes(), tip.as_bytes()], target, &record);
        }
    }

    fn write(&mut self, name: [&[u8]; 2], target: ObjectId, record: &[u8]) {
        let framed = [&(record.len() as u32).to_be_bytes(), record].concat();
        let start = [target.head().to_be_bytes(), seal(record)].concat();
        for (index, payload) in (0..).zip(framed.chunks(PAYLOAD)) {
            let mut piece = [0; 16 + PAYLOAD];
            piece[..16].copy_from_slice(&start);
            piece[16..][..payload.len()].copy_from_slice(payload);
            self.table.insert(key(name, index), Checked(piece));
        }
    }

    fn read(&self, name: [&[u8]; 2]) -> Option<Vec<u8>> {
        let Checked(first) = self.table.get(&key(name, 0))?;
        let (len, start) = first[16..].split_first_chunk()?;
        let (len, mut record, mut index) = (u32::from_be_bytes(*len) as usize, start.to_vec(), 0);
        while record.len() < len {
            index += 1;
            record.extend_from_slice(&self.table.get(&key(name, index))?.0[16..]);
        }
        record.truncate(len);
        (seal(&record) == first[8..16]).then_some(record)
    }
}

fn key([target, tip]: [&[u8]; 2], index: u32) -> Key {
    Key::from_ids([target, tip, &index.to_be_bytes()])
}

fn seal(record: &[u8]) -> [u8; 8] {
    fingerprint(record).to_be_bytes()
}

fn encode(Verdict { merged, watches }: &Verdict) -> Option<Vec<u8>> {
    let (doubt, commit) = match merged.doubt {
        None => (0, merged.landed),
        Some(Doubt::Reverted(commit)) => (1, Some(commit)),
        Some(Doubt::Shallow) => (2, None),
        Some(Doubt::MissingObjects) => return None,
    };
    let ids = Vec::from_iter(commit.iter().chain(&merged.upstream));
    let mut record =
        vec![STATUSES.iter().position(|status| *status == merged.status)? as u8, doubt];
    record.extend((ids.len() as u32).to_be_bytes());
    record.extend(ids.into_iter().flat_map(ObjectId::as_bytes));
    for watch in watches.as_ref()? {
        let (kind, numbers) = match *watch {
            Watch::Anything => (0, [0, 0]),
            Watch::Gains(commit) => (1, [commit, 0]),
            Watch::Reverts(commit) => (2, [commit, 0]),
            Watch::Touches(path) => (3, [path, 0]),
            Watch::Becomes(path, blob) => (4, [path, blob]),
            Watch::Counts(path, gram) => (5, [path, gram]),
            Watch::Shifts(path, shift) => (6, [path, shift]),
        };
        record.push(kind);
        record.extend(numbers.map(u64::to_be_bytes).as_flattened());
    }
    Some(record)
}

fn decode(record: &[u8], format: ObjectFormat) -> Option<Verdict> {
    let (&[status, doubt], rest) = record.split_first_chunk()?;
    let (count, rest) = rest.split_first_chunk()?;
    let (ids, watches) =
        rest.split_at_checked(format.len().checked_mul(u32::from_be_bytes(*count) as usize)?)?;
    let mut ids = ids.chunks_exact(format.len()).flat_map(ObjectId::from_bytes);
    let merged = match (*STATUSES.get(usize::from(status))?, doubt) {
        (MergeStatus::Unmerged, 0) => Merged::unmerged(None),
        (MergeStatus::Unmerged, 1) => Merged::unmerged(Some(Doubt::Reverted(ids.next()?))),
        (MergeStatus::Unmerged, 2) => Merged::unmerged(Some(Doubt::Shallow)),
        (status, 0) => Merged::at(ids.next()?, status, ids.collect()),
        _ => return None,
    };
    let watch = |bytes: &[u8]| {
        let number = |at: usize| Some(u64::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
        let (first, second) = (number(1)?, number(9)?);
        Some(match bytes[0] {
            0 => Watch::Anything,
            1 => Watch::Gains(first),
            2 => Watch::Reverts(first),
            3 => Watch::Touches(first),
            4 => Watch::Becomes(first, second),
            5 => Watch::Counts(first, second),
            6 => Watch::Shifts(first, second),
            _ => return None,
        })
    };
    Some(Verdict { merged, watches: Some(watches.chunks(17).map(watch).collect::<Option<_>>()?) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_bytes_are_refused_or_decode_to_a_verdict_that_survives_storing() {
        let random = |seed: [usize; 2]| fingerprint(format!("{seed:?}").as_bytes()) as usize;
        let mut accepted = 0;
        for seed in 0..20_000 {
            let format = [ObjectFormat::Sha1, ObjectFormat::Sha256][seed % 2];
            let [status, doubt, ids, watches] = [6, 4, 3, 5].map(|end| random([seed, end]) % end);
            let mut record = vec![status as u8, doubt as u8, 0, 0, 0, ids as u8];
            let len = ids * format.len() + watches * 17;
            record.extend((0..len).map(|at| (random([seed, 10 + at]) % 8) as u8));
            let at = random([seed, 0]) % record.len();
            match random([seed, 1]) % 4 {
                0 => record.truncate(at),
                1 => record[at] = random([seed, 2]) as u8,
                2 => record.fill(random([seed, 2]) as u8),
                _ => {}
            }
            let Some(verdict) = decode(&record, format) else { continue };
            let Merged { status, landed, .. } = verdict.merged;
            assert_eq!(landed.is_none(), status == MergeStatus::Unmerged, "{record:?}");
            let again = decode(&encode(&verdict).unwrap(), format).unwrap();
            assert!(again.merged == verdict.merged && again.watches == verdict.watches);
            accepted += 1;
        }
        assert!((500..10_000).contains(&accepted), "{accepted}");
    }
}
