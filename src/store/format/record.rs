//! The records of a segment, their addresses, and the hashes under which the index has them.

use std::sync::LazyLock;

use byteorder::{BigEndian, ByteOrder};

use crate::Key;
use crate::support::arithmetic::mix;
use crate::support::sys;

pub(crate) const HEADER_LEN: usize = 52;

/// A segment starts with its control block, and its `Begin` record follows.
pub(crate) const CONTROL_LEN: usize = 64;

/// The offset of the record after `Begin`.
pub(crate) const FIRST_RECORD: usize = CONTROL_LEN + HEADER_LEN;

/// The index knows which record covers each multiple of this offset, so that a sample of the log can
/// be drawn by bytes.
pub(crate) const SAMPLE_SPACING: usize = 16 << 10;

/// The number of a segment, then an offset in it, 32 bits each. Later records have higher addresses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Address(pub(crate) u64);

impl Address {
    #[inline]
    pub(crate) fn new(segment: u32, offset: usize) -> Self {
        Self(u64::from(segment) << 32 | offset as u64)
    }

    #[inline]
    pub(crate) fn segment(self) -> u32 {
        (self.0 >> 32) as u32
    }

    #[inline]
    pub(crate) fn offset(self) -> usize {
        self.0 as u32 as usize
    }
}

/// A record's first byte. Each has two bits set, so that one flipped bit cannot make it the zero
/// that ends the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    Value = 0x03,
    /// A value that cleaning has copied forward.
    Copy = 0x05,
    Removal = 0x06,
    /// Removes all older values of its map.
    Clear = 0x09,
    /// Says what a map is called, in each segment that has values of it.
    Label = 0x0a,
    /// See [`Begin`].
    Begin = 0x0c,
    /// See [`Cleaned`].
    Cleaned = 0x11,
    /// Only in the index. See [`SAMPLE_SPACING`].
    Sample = 0x12,
}

/// What a record is about. Of the records with one [hash](Self::hash), the last one counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct RecordKey {
    pub(crate) kind: Kind,
    pub(crate) map: u64,
    pub(crate) key: Key,
}

impl RecordKey {
    pub(crate) const CLEANED: Self = Self::of_map(Kind::Cleaned, 0);

    pub(crate) const fn of_map(kind: Kind, map: u64) -> Self {
        Self { kind, map, key: Key::new([0; Key::LEN]) }
    }

    /// Should two keys ever share a hash, the record tells them apart, and the older is a miss.
    #[inline]
    pub(crate) fn hash(&self) -> u64 {
        let (kind, (a, b, c)) = match self.kind {
            Kind::Value | Kind::Copy | Kind::Removal => (Kind::Value, self.key.rank()),
            other => (other, (0, 0, 0)),
        };
        mix(mix(mix(mix(self.map) ^ a) ^ b) ^ (kind as u64) << 32 ^ u64::from(c))
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Header {
    pub(crate) record_key: RecordKey,
    /// How long after it was written the value expires. See `limits::lifetime_code`.
    pub(crate) lifetime_code: u8,
    /// In milliseconds since the epoch. A copy keeps the time of its original.
    pub(crate) written: u64,
    pub(crate) body_len: u32,
    /// Counts the records of the log, modulo 2^32.
    pub(crate) number: u32,
    pub(crate) body_checksum: u32,
}

impl Header {
    /// A header for `body`. Its number is set when it is appended.
    #[inline]
    pub(crate) fn new(record_key: RecordKey, body: &[u8]) -> Self {
        let (body_len, body_checksum) = (body.len() as u32, checksum(body));
        Self { record_key, lifetime_code: 0, written: 0, body_len, number: 0, body_checksum }
    }

    /// The length of the whole record.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        HEADER_LEN + self.body_len as usize
    }

    #[inline]
    pub(crate) fn is_value(&self) -> bool {
        matches!(self.record_key.kind, Kind::Value | Kind::Copy)
    }

    #[inline]
    pub(crate) fn matches_body(&self, body: &[u8]) -> bool {
        checksum(body) == self.body_checksum
    }

    /// Whether `body`, which fails its checksum, would pass with one bit flipped.
    pub(crate) fn is_one_bit_off(&self, body: &[u8]) -> bool {
        const POLYNOMIAL: u32 = 0xedb8_8320;
        // A flipped bit changes a CRC by a power of x that depends only on its distance from the
        // end. In a longer body, most differences are such a power by chance.
        let bits = 8 * body.len().min(16 << 20);
        let times_x = |power: &u32| Some(power >> 1 ^ ((power & 1) * POLYNOMIAL));
        let difference = checksum(body) ^ self.body_checksum;
        std::iter::successors(Some(POLYNOMIAL), times_x).take(bits).any(|power| power == difference)
    }

    /// The check covers the `log` id and the `address`, so the bytes are a header nowhere else.
    #[inline]
    pub(crate) fn to_bytes(self, log: u64, address: Address) -> [u8; HEADER_LEN] {
        let mut bytes = [0; HEADER_LEN];
        let first = (self.record_key.kind as u64) << 56 | u64::from(self.lifetime_code) << 48;
        let second = u64::from(self.body_len) << 32 | u64::from(self.number);
        let words = [first | self.written & ((1 << 48) - 1), second, self.record_key.map];
        BigEndian::write_u64_into(&words, &mut bytes[..24]);
        bytes[24..44].copy_from_slice(self.record_key.key.as_bytes());
        BigEndian::write_u32(&mut bytes[44..], self.body_checksum);
        let check = check_of(&bytes, log, address);
        BigEndian::write_u32(&mut bytes[48..], check);
        bytes
    }

    /// The header in `bytes`, if they are sound.
    #[inline]
    pub(crate) fn parse(bytes: &[u8; HEADER_LEN], log: u64, address: Address) -> Option<Self> {
        use Kind::{Begin, Cleaned, Clear, Copy, Label, Removal, Value};
        let kinds = [Value, Copy, Removal, Clear, Label, Begin, Cleaned];
        let kind = kinds.into_iter().find(|kind| *kind as u8 == bytes[0])?;
        let number_at = |offset: usize| BigEndian::read_u32(&bytes[offset..]);
        let (map, key) = (BigEndian::read_u64(&bytes[16..]), Key::split(&bytes[24..]).0);
        (number_at(48) == check_of(bytes, log, address)).then(|| Self {
            record_key: RecordKey { kind, map, key },
            lifetime_code: bytes[1],
            written: BigEndian::read_u64(bytes) & ((1 << 48) - 1),
            body_len: number_at(8),
            number: number_at(12),
            body_checksum: number_at(44),
        })
    }

    /// As [`Header::parse`], and it corrects one flipped bit. A header that cannot be read may have
    /// replaced any older value, so it would cost them all.
    #[inline]
    pub(crate) fn parse_or_correct(
        bytes: &[u8; HEADER_LEN],
        log: u64,
        address: Address,
    ) -> Option<Self> {
        Self::parse(bytes, log, address).or_else(|| Self::correct(bytes, log, address))
    }

    #[cold]
    fn correct(bytes: &[u8; HEADER_LEN], log: u64, address: Address) -> Option<Self> {
        (0..8 * HEADER_LEN).find_map(|bit| {
            let mut flipped = *bytes;
            flipped[bit / 8] ^= 1 << (bit % 8);
            Self::parse(&flipped, log, address)
        })
    }

    /// The hashes under which the index has the record at `address`.
    #[inline]
    pub(crate) fn hashes(&self, address: Address) -> impl Iterator<Item = u64> + use<> {
        let first_sample = address.offset().div_ceil(SAMPLE_SPACING);
        let samples = first_sample..(address.offset() + self.len()).div_ceil(SAMPLE_SPACING);
        let samples = samples.map(move |sample| sample_key(address.segment(), sample).hash());
        std::iter::once(self.record_key.hash()).chain(samples)
    }
}

/// The key of the record that covers the offset `sample * SAMPLE_SPACING` of a segment.
pub(crate) fn sample_key(segment: u32, sample: usize) -> RecordKey {
    RecordKey::of_map(Kind::Sample, Address::new(segment, sample).0)
}

#[inline]
fn checksum(body: &[u8]) -> u32 {
    // Making a hasher asks the processor what it can do, which takes as long as a short value does.
    static EMPTY: LazyLock<crc32fast::Hasher> = LazyLock::new(crc32fast::Hasher::new);
    const PIECE_LEN: usize = 4096;
    let mut hasher = EMPTY.clone();
    // The processor's own prefetching stops at the end of each page.
    let mut rest = body;
    while rest.len() > PIECE_LEN {
        let (piece, later) = rest.split_at(PIECE_LEN);
        later.iter().take(PIECE_LEN).step_by(64).for_each(sys::prefetch);
        hasher.update(piece);
        rest = later;
    }
    hasher.update(rest);
    hasher.finalize()
}

#[inline]
fn check_of(header: &[u8; HEADER_LEN], log: u64, address: Address) -> u32 {
    let words = header[..48].chunks_exact(8).map(BigEndian::read_u64);
    (words.fold(mix(log ^ address.0), |state, word| mix(state ^ word)) >> 32) as u32
}

/// The record that starts a segment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Begin {
    /// The log's random id.
    pub(crate) log: u64,
    /// The segment with which the log started.
    pub(crate) first_segment: u32,
    /// The offset at which the segment before this one ends. What follows it there is void.
    pub(crate) previous_end: u32,
    /// The number of the record after this one.
    pub(crate) first_record: u32,
    /// The length of all earlier segments, removed ones too.
    pub(crate) bytes_before: u64,
    /// The length at which its creator would seal it.
    pub(crate) capacity: u32,
    /// Whether its writers take turns by the atomic in its control block, and not by a file lock.
    pub(crate) has_atomic_lock: bool,
}

impl Begin {
    pub(crate) fn to_bytes(self, segment: u32) -> [u8; HEADER_LEN] {
        let mut key = [0; Key::LEN];
        BigEndian::write_u32_into(
            &[self.first_segment, self.previous_end, self.capacity],
            &mut key[..12],
        );
        BigEndian::write_u64(&mut key[12..], self.bytes_before);
        let record_key = RecordKey { kind: Kind::Begin, map: self.log, key: key.into() };
        let (lifetime_code, number) = (self.has_atomic_lock.into(), self.first_record);
        Header { lifetime_code, number, ..Header::new(record_key, &[]) }
            .to_bytes(0, Address::new(segment, CONTROL_LEN))
    }

    pub(crate) fn parse(bytes: &[u8; HEADER_LEN], segment: u32) -> Option<Self> {
        let header = Header::parse_or_correct(bytes, 0, Address::new(segment, CONTROL_LEN))?;
        let key = header.record_key.key.as_bytes();
        (header.record_key.kind == Kind::Begin).then(|| Self {
            log: header.record_key.map,
            first_segment: BigEndian::read_u32(key),
            previous_end: BigEndian::read_u32(&key[4..]),
            first_record: header.number,
            bytes_before: BigEndian::read_u64(&key[12..]),
            capacity: BigEndian::read_u32(&key[8..]),
            has_atomic_lock: header.lifetime_code != 0,
        })
    }
}

/// The record that cleaning appends before it removes a segment.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Cleaned {
    /// The oldest segment that stays.
    pub(crate) oldest_segment: u32,
    /// The totals since the store was made.
    pub(crate) evicted_values: u64,
    pub(crate) evicted_bytes: u64,
}

impl Cleaned {
    pub(crate) fn to_header(self) -> Header {
        let mut key = [0; Key::LEN];
        BigEndian::write_u32(&mut key, self.oldest_segment);
        BigEndian::write_u64_into(&[self.evicted_values, self.evicted_bytes], &mut key[4..]);
        Header::new(RecordKey { key: key.into(), ..RecordKey::CLEANED }, &[])
    }

    pub(crate) fn of(header: &Header) -> Self {
        let key = header.record_key.key.as_bytes();
        Self {
            oldest_segment: BigEndian::read_u32(key),
            evicted_values: BigEndian::read_u64(&key[4..]),
            evicted_bytes: BigEndian::read_u64(&key[12..]),
        }
    }
}
