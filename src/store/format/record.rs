//! The records of a data file, their addresses, and the hashes under which the index has them.

use byteorder::{BigEndian, ByteOrder};

use crate::Key;
use crate::support::arithmetic::mix;

pub(crate) const HEADER_LEN: usize = 44;

/// The header starts with the last use, which is written in place and so has no checksum.
pub(crate) const USE_LEN: usize = 4;

/// A moved value is followed by an address.
pub(crate) const SEEN_LEN: usize = 8;

const LEN_BITS: u32 = 29;

/// The index knows the record at every multiple of this, so that the log can be sampled by bytes.
pub(crate) const LANDMARK_SPACING: u64 = 16 << 10;

/// The number of a data file, then an offset in it, 32 bits each. Later records have higher ones.
pub(crate) type Address = u64;

pub(crate) fn start_of(file: u32) -> Address {
    u64::from(file) << 32
}

#[inline]
pub(crate) fn file_of(address: Address) -> u32 {
    (address >> 32) as u32
}

#[inline]
pub(crate) fn offset_of(address: Address) -> usize {
    address as u32 as usize
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Put = 1,
    /// A copy that saves a value from a clean-up. It counts unless its key or the floor changed
    /// after the address that its writer had seen.
    Moved,
    Remove,
    Clear,
    /// Says what a map is called, in each file that has values of it.
    Name,
    /// Its map is one of the constants below, and its key starts with a number.
    Control,
    /// Only in the index.
    Landmark,
}

/// Starts each file, with the store's id. In place of a last use it comes to have the next file's number.
pub(crate) const BEGIN: u64 = 1;
/// Ends a file. What follows is void, and its writers try again in the next file.
pub(crate) const SEAL: u64 = 2;
/// Names the address of a write that was cut short. All from there to here is void.
pub(crate) const RESUME: u64 = 3;
/// Names the address below which all is evicted. Its body is the address that its writer had seen.
pub(crate) const FLOOR: u64 = 4;

pub(crate) const NO_KEY: Key = Key::new([0; Key::LEN]);

/// What a record is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Subject {
    pub(crate) kind: Kind,
    pub(crate) map: u64,
    pub(crate) key: Key,
}

impl Subject {
    pub(crate) fn whole_map(kind: Kind, map: u64) -> Self {
        Self { kind, map, key: NO_KEY }
    }

    pub(crate) fn control(what: u64, number: u64) -> Self {
        let mut key = [0; Key::LEN];
        BigEndian::write_u64(&mut key, number);
        Self { kind: Kind::Control, map: what, key: key.into() }
    }

    pub(crate) fn landmark(address: Address) -> Self {
        Self { kind: Kind::Landmark, ..Self::control(0, address) }
    }

    pub(crate) fn is_control(&self, what: u64) -> bool {
        (self.kind, self.map) == (Kind::Control, what)
    }

    pub(crate) fn number(&self) -> u64 {
        self.key.head()
    }

    #[inline]
    pub(crate) fn is_value(&self) -> bool {
        matches!(self.kind, Kind::Put | Kind::Moved)
    }

    #[inline]
    pub(crate) fn is_value_of(&self, other: &Self) -> bool {
        self.is_value() && self.map == other.map && self.key.rank() == other.key.rank()
    }

    /// Of the records with one hash, the index has the last. Should two keys ever share one, the
    /// record tells them apart, and the older is a miss.
    #[inline]
    pub(crate) fn hash(&self) -> u64 {
        let (kind, (a, b, c)) = match self.kind {
            Kind::Put | Kind::Moved | Kind::Remove => (Kind::Put, self.key.rank()),
            Kind::Control => (Kind::Control, NO_KEY.rank()),
            other => (other, self.key.rank()),
        };
        mix(mix(mix(mix(self.map) ^ a) ^ b) ^ (kind as u64) << 32 ^ u64::from(c))
    }

    /// Adds a record about this to `bytes`, with the `parts` joined as its body.
    pub(crate) fn append_to(&self, bytes: &mut Vec<u8>, used: u32, parts: &[&[u8]]) {
        let start = bytes.len();
        bytes.extend_from_slice(&[0; HEADER_LEN]);
        parts.iter().for_each(|part| bytes.extend_from_slice(part));
        let (header, body) = bytes[start..].split_at_mut(HEADER_LEN);
        let word = (self.kind as u32) << LEN_BITS | body.len() as u32;
        BigEndian::write_u32_into(&[used, 0, word, checksum(word, body)], &mut header[..16]);
        BigEndian::write_u64(&mut header[16..], self.map);
        header[24..].copy_from_slice(self.key.as_bytes());
        let check = crc32fast::hash(&header[8..]);
        BigEndian::write_u32(&mut header[4..], check);
    }

    pub(crate) fn to_bytes(self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.append_to(&mut bytes, 0, &[]);
        bytes
    }
}

/// It starts from the kind and the length, so that a lookup needs no other check.
#[inline]
fn checksum(word: u32, body: &[u8]) -> u32 {
    let mut crc = crc32fast::Hasher::new_with_initial(word);
    crc.update(body);
    crc.finalize()
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Header {
    pub(crate) subject: Subject,
    pub(crate) used: u32,
    word: u32,
    body_check: u32,
}

impl Header {
    /// The header that `bytes` start with, if it is sound.
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        Self::parse_unchecked(bytes)
            .filter(|_| BigEndian::read_u32(&bytes[4..]) == crc32fast::hash(&bytes[8..HEADER_LEN]))
    }

    /// For a caller who has just made the header, or who compares its subject and checks its body.
    #[inline]
    pub(crate) fn parse_unchecked(bytes: &[u8]) -> Option<Self> {
        use Kind::{Clear, Control, Moved, Name, Put, Remove};
        let bytes = bytes.first_chunk::<HEADER_LEN>()?;
        let number = |at: usize| BigEndian::read_u32(&bytes[at..]);
        let (used, word, body_check) = (number(0), number(8), number(12));
        let kinds = [Put, Moved, Remove, Clear, Name, Control];
        let kind = *kinds.get(((word >> LEN_BITS) as usize).checked_sub(1)?)?;
        let (map, key) = (BigEndian::read_u64(&bytes[16..]), Key::split(&bytes[24..]).0);
        Some(Self { subject: Subject { kind, map, key }, used, word, body_check })
    }

    /// The length of the whole record.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        HEADER_LEN + (self.word & ((1 << LEN_BITS) - 1)) as usize
    }

    #[inline]
    pub(crate) fn value_len(&self) -> usize {
        let seen_len = if self.subject.kind == Kind::Moved { SEEN_LEN } else { 0 };
        (self.len() - HEADER_LEN).saturating_sub(seen_len)
    }

    /// The body of the record that `bytes` start with, if it is all there and sound.
    #[inline]
    pub(crate) fn body<'a>(&self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        bytes
            .get(HEADER_LEN..self.len())
            .filter(|body| checksum(self.word, body) == self.body_check)
    }
}
