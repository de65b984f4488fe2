//! The bytes of a delta, around its records. FORMAT.md specifies both versions.

use byteorder::{BigEndian, ByteOrder};
use sha1::{Digest, Sha1};

use super::header::Header;
use super::records::Records;
use crate::Key;
use crate::support::stat::StatData;

const SIGNATURE: &[u8; 4] = b"MTAD";
const CHECKED_FROM: usize = 12;
const PREAMBLE_LEN: usize = 96;

/// The offset of the first record.
pub(crate) const RECORDS_START: usize = PREAMBLE_LEN + Header::LEN;

/// In a record's mark: its key is removed.
pub(crate) const REMOVED: u8 = 1;

/// In a record's mark: the fold's file holds this change already.
pub(crate) const FOLDED: u8 = 2;

/// How a main file that has lost its stat data, as a copy does, is still known.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Tie {
    /// The SHA-1 of all of it.
    Digest([u8; 20]),
    /// For a file that is too large to be read in one small save: the [`spot`]s of its
    /// [`samples`] and of each record that the delta hides, summed.
    Spots(u128),
}

pub(crate) fn spot(key: &Key, value: &[u8]) -> u128 {
    BigEndian::read_u128(&Sha1::new_with_prefix(key).chain_update(value).finalize())
}

/// Up to 16 records, evenly spaced.
pub(crate) fn samples(records: Records<'_>) -> impl Iterator<Item = (Key, &[u8])> {
    records.iter().step_by(records.len().div_ceil(16).max(1)).map(Key::split)
}

/// A fold that is spread over saves.
#[derive(Clone)]
pub(crate) struct Fold {
    /// Of the file that is being written, as the last save left it.
    pub(crate) file: StatData,
    /// The state of SHA-1 after the file's bytes. At the end, that is their digest.
    pub(crate) hashed: [u8; 20],
    /// `None` once the file is whole.
    pub(crate) place: Option<Place>,
}

/// Where a fold goes on.
#[derive(Clone)]
pub(crate) struct Place {
    /// How many of the main file's records are behind it.
    pub(crate) passed: u64,
    /// The key of the last record that was begun.
    pub(crate) last: Key,
    /// The rest of that record, since the file grows by whole blocks.
    pub(crate) rest: Vec<u8>,
}

impl Fold {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let (file, bytes) = bytes.split_first_chunk()?;
        let (hashed, bytes) = bytes.split_first_chunk()?;
        let mut fold = Self { file: StatData::from_bytes(file), hashed: *hashed, place: None };
        if !bytes.is_empty() {
            let (passed, bytes) = bytes.split_first_chunk()?;
            let (last, rest) = bytes.split_first_chunk()?;
            let (passed, last) = (u64::from_be_bytes(*passed), Key::new(*last));
            fold.place = Some(Place { passed, last, rest: rest.to_vec() });
        }
        Some(fold)
    }

    fn append_to(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self.file.to_bytes());
        bytes.extend(self.hashed);
        if let Some(place) = &self.place {
            bytes.extend(place.passed.to_be_bytes());
            bytes.extend(place.last.as_bytes());
            bytes.extend(&place.rest);
        }
    }
}

/// All that a delta holds beside its records and their marks.
#[derive(Clone)]
pub(crate) struct Frame {
    pub(crate) header: Header,
    pub(crate) tie: Tie,
    pub(crate) main_stat_data: StatData,
    /// The bytes written to deltas of this main file, this one included.
    pub(crate) written: u64,
    pub(crate) fold: Option<Fold>,
}

impl Frame {
    /// Completes `file`, which has its records from [`RECORDS_START`] to its end, and counts it as
    /// written. Version 1, which every release reads, is used wherever it can say the same.
    pub(crate) fn seal(&self, file: &mut Vec<u8>, marks: &[u8], own_inode: u64) {
        let is_spotted = matches!(self.tie, Tie::Spots(_));
        let is_plain = !is_spotted && self.fold.is_none() && marks.iter().all(|mark| *mark == 0);
        if !is_plain {
            file.extend(marks);
            self.fold.iter().for_each(|fold| fold.append_to(file));
        }
        file[..4].copy_from_slice(SIGNATURE);
        BigEndian::write_u32(&mut file[4..], if is_plain { 1 } else { 2 });
        match self.tie {
            Tie::Digest(digest) => file[12..32].copy_from_slice(&digest),
            Tie::Spots(sum) => BigEndian::write_u128(&mut file[12..], sum),
        }
        file[32..64].copy_from_slice(&self.main_stat_data.to_bytes());
        // Version 1 has zeros for birth times, under which older readers ignore a delta that belongs.
        let count = if is_plain { 0 } else { marks.len() as u64 };
        let written = self.written.saturating_add(file.len() as u64);
        let numbers = [count, own_inode, is_spotted.into(), written];
        BigEndian::write_u64_into(&numbers, &mut file[64..PREAMBLE_LEN]);
        file[PREAMBLE_LEN..RECORDS_START].copy_from_slice(&self.header.to_bytes());
        let checksum = crc32fast::hash(&file[CHECKED_FROM..]);
        BigEndian::write_u32(&mut file[8..], checksum ^ version_salt(is_plain));
    }

    /// With the numbers of records and of marks. `None` if the file is damaged: a lost record would
    /// uncover the older value in the main file, so all of it is checked, whatever its values.
    pub(crate) fn parse(file: &[u8]) -> Option<(Self, usize, usize)> {
        let (start, body) = file.split_first_chunk::<RECORDS_START>()?;
        let version = BigEndian::read_u32(start.strip_prefix(SIGNATURE)?);
        let is_plain = version == 1;
        let checksum = crc32fast::hash(&file[CHECKED_FROM..]) ^ version_salt(is_plain);
        if !matches!(version, 1 | 2) || BigEndian::read_u32(&start[8..]) != checksum {
            return None;
        }
        let number = |offset: usize| BigEndian::read_u64(&start[offset..]);
        let mut frame = Self {
            header: Header::parse(&start[PREAMBLE_LEN..]).ok()?,
            tie: Tie::Digest(*start[12..].first_chunk()?),
            main_stat_data: StatData::from_bytes(start[32..].first_chunk()?),
            written: number(88),
            fold: None,
        };
        let stride = frame.header.stride();
        if is_plain {
            return Some((frame, body.len() / stride, 0));
        }
        if number(80) != 0 {
            frame.tie = Tie::Spots(BigEndian::read_u128(&start[12..]));
        }
        let count = usize::try_from(number(64)).ok()?;
        let fold = body.get(count.checked_mul(stride.checked_add(1)?)?..)?;
        if !fold.is_empty() {
            frame.fold = Some(Fold::parse(fold)?);
        }
        Some((frame, count, count))
    }
}

/// The checksum does not cover the version. With this, a damaged version fails it in every release.
fn version_salt(is_plain: bool) -> u32 {
    if is_plain { 0 } else { u32::MAX }
}
