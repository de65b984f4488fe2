//! The bytes of a delta, around its records. Version 2 is written, and version 1 is also read.
//! FORMAT.md specifies both.

use byteorder::{BigEndian, ByteOrder};
use sha1::{Digest, Sha1};

use super::header::Header;
use super::records::Records;
use crate::Key;
use crate::support::stat::StatData;

const SIGNATURE: &[u8; 4] = b"MTAD";
const VERSION: u32 = 2;
const CHECKED_FROM: usize = 12;
const PREAMBLE_LEN: usize = 96;

/// The offset of the first record.
pub(crate) const RECORDS_START: usize = PREAMBLE_LEN + Header::LEN;

/// A record's flag: its key is removed.
pub(crate) const REMOVED: u8 = 1;

/// A record's flag: the compaction's file holds this change already.
pub(crate) const COMPACTED: u8 = 2;

/// How a delta recognises its main file once the stat data has changed, as it does in a copy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum BaseRef {
    /// The SHA-1 of the whole file.
    Digest([u8; 20]),
    /// For a file that is too large to be read in one small save: the [`checksum_of`] its
    /// [`samples`] and of the records that the delta hides.
    SampledChecksum(u128),
}

/// It is a sum, so that records can be added later and in any order.
pub(crate) fn checksum_of<'a>(records: impl IntoIterator<Item = (Key, &'a [u8])>) -> u128 {
    let digest = |(key, value)| Sha1::new_with_prefix(key).chain_update(value).finalize();
    let terms = records.into_iter().map(|record| BigEndian::read_u128(&digest(record)));
    terms.fold(0, u128::wrapping_add)
}

/// Up to 16 records, evenly spaced.
pub(crate) fn samples(records: Records<'_>) -> impl Iterator<Item = (Key, &[u8])> {
    records.iter().step_by(records.len().div_ceil(16).max(1)).map(Key::split)
}

/// The state of a compaction that is spread over saves.
#[derive(Clone)]
pub(crate) struct Compaction {
    /// Of the file that is being written, as the last save left it.
    pub(crate) file: StatData,
    /// The state of SHA-1 after the file's bytes. At the end, that is their digest.
    pub(crate) sha1_state: [u8; 20],
    /// `None` once the compaction has finished.
    pub(crate) cursor: Option<Cursor>,
}

/// Where the next slice of a compaction starts.
#[derive(Clone)]
pub(crate) struct Cursor {
    /// How many of the main file's records have been dealt with.
    pub(crate) main_done: u64,
    /// The key of the last record that was written, whole or in part.
    pub(crate) last_key: Key,
    /// The rest of that record, since the file grows by whole blocks.
    pub(crate) unwritten: Vec<u8>,
}

impl Compaction {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let (file, bytes) = bytes.split_first_chunk()?;
        let (&sha1_state, bytes) = bytes.split_first_chunk()?;
        let mut cursor = None;
        if !bytes.is_empty() {
            let (main_done, bytes) = bytes.split_first_chunk()?;
            let (last_key, unwritten) = bytes.split_first_chunk()?;
            let (main_done, last_key) = (u64::from_be_bytes(*main_done), Key::new(*last_key));
            cursor = Some(Cursor { main_done, last_key, unwritten: unwritten.to_vec() });
        }
        Some(Self { file: StatData::from_bytes(file), sha1_state, cursor })
    }

    fn append_to(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self.file.to_bytes());
        bytes.extend(self.sha1_state);
        if let Some(cursor) = &self.cursor {
            bytes.extend(cursor.main_done.to_be_bytes());
            bytes.extend(cursor.last_key.as_bytes());
            bytes.extend(&cursor.unwritten);
        }
    }
}

/// All that a delta holds beside its records and their flags.
#[derive(Clone)]
pub(crate) struct Metadata {
    pub(crate) header: Header,
    pub(crate) base: BaseRef,
    pub(crate) main_stat_data: StatData,
    /// The total size of the deltas that have been written over this main file.
    pub(crate) written: u64,
    pub(crate) compaction: Option<Compaction>,
}

impl Metadata {
    /// For the first delta of a main file.
    pub(crate) fn new(header: Header, base: BaseRef, main_stat_data: StatData) -> Self {
        Self { header, base, main_stat_data, written: 0, compaction: None }
    }

    pub(crate) fn finished_compaction(&self) -> Option<&Compaction> {
        self.compaction.as_ref().filter(|compaction| compaction.cursor.is_none())
    }

    /// Completes `file`, which has zeros up to [`RECORDS_START`] and then its records.
    pub(crate) fn encode_into(&self, file: &mut Vec<u8>, flags: &[u8]) {
        file.extend(flags);
        self.compaction.iter().for_each(|compaction| compaction.append_to(file));
        file[..4].copy_from_slice(SIGNATURE);
        BigEndian::write_u32(&mut file[4..], VERSION);
        match self.base {
            BaseRef::Digest(digest) => file[12..32].copy_from_slice(&digest),
            BaseRef::SampledChecksum(sum) => BigEndian::write_u128(&mut file[12..], sum),
        }
        file[32..64].copy_from_slice(&self.main_stat_data.to_bytes());
        let is_sampled = matches!(self.base, BaseRef::SampledChecksum(_));
        let written = self.written.saturating_add(file.len() as u64);
        let numbers = [flags.len() as u64, 0, is_sampled.into(), written];
        BigEndian::write_u64_into(&numbers, &mut file[64..PREAMBLE_LEN]);
        file[PREAMBLE_LEN..RECORDS_START].copy_from_slice(&self.header.to_bytes());
        let crc = crc_of(file, VERSION);
        BigEndian::write_u32(&mut file[8..], crc);
    }

    /// With the numbers of records and of flags. `None` if the file is damaged: a lost record would
    /// uncover the older value in the main file, so all of it is checked, whatever its values.
    pub(crate) fn parse(file: &[u8]) -> Option<(Self, usize, usize)> {
        let (start, body) = file.split_first_chunk::<RECORDS_START>()?;
        let version = BigEndian::read_u32(start.strip_prefix(SIGNATURE)?);
        if !matches!(version, 1 | 2) || BigEndian::read_u32(&start[8..]) != crc_of(file, version) {
            return None;
        }
        let number = |offset: usize| BigEndian::read_u64(&start[offset..]);
        let mut metadata = Self {
            header: Header::parse(&start[PREAMBLE_LEN..]).ok()?,
            base: BaseRef::Digest(*start[12..].first_chunk()?),
            main_stat_data: StatData::from_bytes(start[32..].first_chunk()?),
            written: number(88),
            compaction: None,
        };
        let stride = metadata.header.stride();
        if version == 1 {
            return Some((metadata, body.len() / stride, 0));
        }
        if number(80) != 0 {
            metadata.base = BaseRef::SampledChecksum(BigEndian::read_u128(&start[12..]));
        }
        let count = usize::try_from(number(64)).ok()?;
        let after_flags = body.get(count.checked_mul(stride.checked_add(1)?)?..)?;
        if !after_flags.is_empty() {
            metadata.compaction = Some(Compaction::parse(after_flags)?);
        }
        Some((metadata, count, count))
    }
}

/// The CRC does not cover the version. Version 2 inverts it, so that a damaged version fails it too.
fn crc_of(file: &[u8], version: u32) -> u32 {
    let crc = crc32fast::hash(&file[CHECKED_FROM..]);
    if version == 1 { crc } else { !crc }
}
