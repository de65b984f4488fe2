//! The records of version 1, whose writers appended without a lock.
//!
//! One could land behind half of a dead writer's record. It then appended a *resume* record, which
//! names the address of that half and makes all in between void.

use byteorder::{BigEndian, ByteOrder};
use memchr::memmem;

use crate::Key;
use crate::store::format::record::{Address, Kind, RecordKey};

pub(super) const HEADER_LEN: usize = 44;
const LEN_BITS: u32 = 29;

// What a control record has in place of a map.
pub(super) const BEGIN: u64 = 1;
const SEAL: u64 = 2;
const RESUME: u64 = 3;
pub(super) const FLOOR: u64 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OldKind {
    Put = 1,
    Moved,
    Remove,
    Clear,
    Name,
    Control,
}

#[derive(Clone, Copy)]
pub(super) struct OldHeader {
    pub(super) kind: OldKind,
    pub(super) map: u64,
    pub(super) key: Key,
    pub(super) last_use: u32,
    kind_and_len: u32,
    body_checksum: u32,
}

impl OldHeader {
    /// The header that `bytes` start with, if it is sound.
    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        use OldKind::{Clear, Control, Moved, Name, Put, Remove};
        let bytes = bytes.first_chunk::<HEADER_LEN>()?;
        let number = |offset: usize| BigEndian::read_u32(&bytes[offset..]);
        let kinds = [Put, Moved, Remove, Clear, Name, Control];
        let kind = kinds.into_iter().find(|kind| *kind as u32 == number(8) >> LEN_BITS)?;
        let (map, key) = (BigEndian::read_u64(&bytes[16..]), Key::split(&bytes[24..]).0);
        (number(4) == crc32fast::hash(&bytes[8..])).then(|| Self {
            kind,
            map,
            key,
            last_use: number(0),
            kind_and_len: number(8),
            body_checksum: number(12),
        })
    }

    pub(super) fn is_control(&self, what: u64) -> bool {
        (self.kind, self.map) == (OldKind::Control, what)
    }

    /// Its key in today's terms. Of control records only floors are indexed.
    pub(super) fn record_key(&self) -> RecordKey {
        let kind = match self.kind {
            OldKind::Put | OldKind::Moved => Kind::Value,
            OldKind::Remove => Kind::Removal,
            OldKind::Clear => Kind::Clear,
            OldKind::Name => Kind::Label,
            OldKind::Control => return RecordKey::CLEANED,
        };
        RecordKey { kind, map: self.map, key: self.key }
    }

    pub(super) fn len(&self) -> usize {
        HEADER_LEN + (self.kind_and_len & ((1 << LEN_BITS) - 1)) as usize
    }

    /// A moved value is followed by an address.
    pub(super) fn value_len(&self) -> usize {
        (self.len() - HEADER_LEN).saturating_sub(if self.kind == OldKind::Moved { 8 } else { 0 })
    }

    /// The body of the record that `bytes` start with, if it is all there and sound.
    pub(super) fn body<'a>(&self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        bytes
            .get(HEADER_LEN..self.len())
            .filter(|body| checksum(self.kind_and_len, body) == self.body_checksum)
    }
}

fn checksum(kind_and_len: u32, body: &[u8]) -> u32 {
    let mut crc = crc32fast::Hasher::new_with_initial(kind_and_len);
    crc.update(body);
    crc.finalize()
}

pub(super) enum Next<'a> {
    Record(OldHeader, &'a [u8]),
    /// Its key is a miss. The flag says that no record follows.
    BadBody(OldHeader, bool),
    /// This many bytes are void, up to a resume.
    Void(usize),
    /// The log goes on in the next file.
    Seal,
    /// No write from here on has returned.
    End,
    /// Writes that had returned may be lost here, and nothing says of which keys.
    Damaged,
}

/// What stands at `address`. `bytes` go from there to the end of the file.
pub(super) fn next(bytes: &[u8], address: Address) -> Next<'_> {
    let header = OldHeader::parse(bytes);
    if let Some((header, body)) = header.and_then(|header| Some((header, header.body(bytes)?))) {
        return if header.is_control(SEAL) { Next::Seal } else { Next::Record(header, body) };
    }
    let has_header_at = |offset: usize| bytes.get(offset..).and_then(OldHeader::parse).is_some();
    let followed = header.map(|header| header.len()).filter(|len| has_header_at(*len));
    let searched = bytes.get(4..followed.unwrap_or(bytes.len())).unwrap_or_default();
    match (memmem::find(searched, &resume_of(address)[4..]), header) {
        // A file that lost its first record took no others.
        (Some(_), _) if address.offset() == 0 => Next::Seal,
        (Some(0), _) => Next::Damaged,
        (Some(len), _) => Next::Void(len),
        (None, Some(header)) if followed.is_some() => Next::BadBody(header, false),
        (None, Some(header)) if bytes.len() < header.len() => Next::End,
        (None, Some(header)) if bytes.len() < header.len() + HEADER_LEN => {
            Next::BadBody(header, true)
        }
        (None, Some(header)) if (1..header.len()).rev().any(has_header_at) => Next::End,
        (None, Some(header)) => Next::BadBody(header, false),
        (None, None) if bytes.len() < HEADER_LEN || (1..HEADER_LEN).any(has_header_at) => Next::End,
        (None, None) if is_blank(bytes, address.offset()) => Next::End,
        (None, None) => Next::Damaged,
    }
}

/// The record that makes the bytes from `address` up to itself void.
fn resume_of(address: Address) -> [u8; HEADER_LEN] {
    let (mut bytes, kind_and_len) = ([0; HEADER_LEN], (OldKind::Control as u32) << LEN_BITS);
    BigEndian::write_u32_into(&[kind_and_len, checksum(kind_and_len, &[])], &mut bytes[8..16]);
    BigEndian::write_u64_into(&[RESUME, address.0], &mut bytes[16..32]);
    let check = crc32fast::hash(&bytes[8..]);
    BigEndian::write_u32(&mut bytes[4..], check);
    bytes
}

/// Whether a power cut has left only zeros from the header's start, or from a sector inside it.
fn is_blank(bytes: &[u8], offset: usize) -> bool {
    let kept = Some(offset.next_multiple_of(512) - offset)
        .filter(|kept| *kept < HEADER_LEN && bytes.len() - kept >= HEADER_LEN);
    bytes[kept.unwrap_or(0)..].iter().all(|byte| *byte == 0)
}
