//! Index tables: MTAC tables of width 0, whose keys are entries in the order of their hashes.
//!
//! Fillers stand between the entries, so that each is at the position that its hash suggests or a
//! little later. A lookup thus reads one or two cache lines. Each key ends in a check of its content
//! and position, since an entry that was lost unnoticed would bring an older value back.

use std::fs::File;
use std::io;
use std::ops::RangeInclusive;

use byteorder::{BigEndian, ByteOrder};
use memmap2::Mmap;

use super::Entry;
use crate::engine::Header;
use crate::store::directory::{self, Directory};
use crate::store::format::names::{Name, Span};
use crate::store::format::record::Address;
use crate::store::retry::{Attempt, Failure};
use crate::support::arithmetic::{mix, scale};
use crate::support::sys;
use crate::{Key, Token};

/// Set in a filler's address, and in that of no record.
const FILLER: u64 = 1 << 63;

/// What a table's token says.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::store) struct Summary {
    /// The range of hashes is spread over this many positions.
    slots: u32,
    pub(in crate::store) entries: u32,
    /// The number of the first record after the table's span.
    pub(in crate::store) next_record: u32,
    /// Whether any entry may be of a `Clear`. Otherwise lookups need not search for one.
    pub(in crate::store) has_clears: bool,
}

impl Summary {
    fn to_token(self, salt: u64) -> Token {
        let mut bytes = [0; 20];
        let fields = [self.slots, self.entries, self.next_record, self.has_clears.into()];
        BigEndian::write_u32_into(&fields, &mut bytes[..16]);
        Token::new(with_check(bytes, !salt))
    }

    fn parse(token: &[u8; 20], salt: u64) -> Option<Self> {
        let field = |index: usize| BigEndian::read_u32(&token[4 * index..]);
        let summary = Self {
            slots: field(0),
            entries: field(1),
            next_record: field(2),
            has_clears: field(3) != 0,
        };
        (with_check(*token, !salt) == *token).then_some(summary)
    }
}

fn salt_of(span: Span) -> u64 {
    mix(mix(mix(span.log) ^ span.start.0) ^ span.end.0)
}

/// `bytes` with their last 4 replaced by the check of the others.
#[inline]
fn with_check(mut bytes: [u8; Key::LEN], salt: u64) -> [u8; Key::LEN] {
    let check = mix(mix(BigEndian::read_u64(&bytes) ^ salt) ^ BigEndian::read_u64(&bytes[8..]));
    BigEndian::write_u32(&mut bytes[16..], (check >> 32) as u32);
    bytes
}

pub(in crate::store) struct IndexTable {
    pub(in crate::store) span: Span,
    pub(in crate::store) summary: Summary,
    salt: u64,
    map: Mmap,
}

impl IndexTable {
    pub(in crate::store) fn open(directory: &Directory, span: Span) -> Attempt<Self> {
        let file = directory.open_to_read(Name::Index(span)).map_err(Failure::unless_gone)?;
        let (map, salt) =
            (sys::map_published(&file, file.metadata()?.len() as usize)?, salt_of(span));
        let header = Header::parse(&map).ok().filter(|header| header.width == 0);
        let summary = header.and_then(|header| Summary::parse(header.token.as_bytes(), salt));
        Ok(Self { span, summary: summary.ok_or(Failure::DamagedIndex(span))?, salt, map })
    }

    pub(in crate::store) fn file_len(&self) -> usize {
        self.map.len()
    }

    #[inline]
    fn key_at(&self, position: usize) -> Attempt<&[u8; Key::LEN]> {
        let key = self.map.get(offset_of(position)..).and_then(<[u8]>::first_chunk);
        key.ok_or(Failure::DamagedIndex(self.span))
    }

    /// The entry or filler at `position`, if it passes its check.
    #[inline]
    fn checked(&self, position: usize) -> Attempt<Entry> {
        let key = self.key_at(position)?;
        if with_check(*key, self.salt.wrapping_add(position as u64)) != *key {
            return Err(Failure::DamagedIndex(self.span));
        }
        Ok(Entry {
            hash: BigEndian::read_u64(key),
            address: Address(BigEndian::read_u64(&key[8..])),
        })
    }

    #[inline]
    fn home_of(&self, hash: u64) -> usize {
        scale(hash, self.summary.slots as usize)
    }

    #[inline]
    pub(in crate::store) fn prefetch(&self, hash: u64) {
        let home = offset_of(self.home_of(hash));
        [home, home + 64]
            .into_iter()
            .filter_map(|offset| self.map.get(offset))
            .for_each(sys::prefetch);
    }

    #[inline]
    pub(in crate::store) fn find(&self, hash: u64) -> Attempt<Option<Address>> {
        let home = self.home_of(hash);
        let is_before = |key: &[u8; Key::LEN]| BigEndian::read_u64(key) < hash && key[8] < 0x80;
        let mut position = home;
        while is_before(self.key_at(position)?) {
            position += 1;
        }
        let entry = self.checked(position)?;
        if entry.hash == hash && entry.address.0 < FILLER {
            return Ok(Some(entry.address));
        }
        // Entries are in order, so two sound neighbours prove that the hash is absent.
        if position > home {
            self.checked(position - 1)?;
        }
        Ok(None)
    }

    /// Adds the entries with these `hashes` to `entries`, in order.
    pub(in crate::store) fn read_range(
        &self,
        hashes: &RangeInclusive<u64>,
        entries: &mut Vec<Entry>,
    ) -> Attempt<()> {
        let last_home = self.home_of(*hashes.end());
        for position in self.home_of(*hashes.start()).. {
            match self.checked(position)? {
                filler if filler.address.0 >= FILLER && position >= last_home => break,
                entry if entry.address.0 >= FILLER || entry.hash < *hashes.start() => {}
                entry if entry.hash > *hashes.end() => break,
                entry => entries.push(entry),
            }
        }
        Ok(())
    }

    /// The offsets of the keys that fail their checks or are missing.
    pub(in crate::store) fn damaged_offsets(&self) -> impl Iterator<Item = usize> {
        let keys = (self.map.len() - Header::LEN).div_ceil(Key::LEN);
        let ends_in_filler = keys > self.summary.slots as usize
            && self.checked(keys - 1).is_ok_and(|last| last.address.0 >= FILLER);
        let positions = 0..keys + usize::from(!ends_in_filler);
        positions.filter(|position| self.checked(*position).is_err()).map(offset_of)
    }
}

#[inline]
fn offset_of(position: usize) -> usize {
    Header::LEN + position * Key::LEN
}

/// Writes an index table from entries in the order of their hashes.
pub(in crate::store) struct TableWriter<'a> {
    file: &'a File,
    salt: u64,
    summary: Summary,
    position: usize,
    last_hash: u64,
    buffer: Vec<u8>,
    written: usize,
}

impl<'a> TableWriter<'a> {
    /// Writing whole aligned blocks of this size lets the page cache use huge pages.
    const BLOCK_LEN: usize = 2 << 20;

    pub(in crate::store) fn new(
        file: &'a File,
        span: Span,
        expected_entries: usize,
    ) -> io::Result<Self> {
        let slots = expected_entries + expected_entries / 7 + 1;
        let mut buffer = Vec::new();
        buffer.try_reserve_exact(offset_of(slots + 64).min(Self::BLOCK_LEN + Key::LEN))?;
        buffer.resize(Header::LEN, 0);
        let summary = Summary { slots: slots as u32, ..Summary::default() };
        Ok(Self {
            file,
            salt: salt_of(span),
            summary,
            position: 0,
            last_hash: 0,
            buffer,
            written: 0,
        })
    }

    #[inline]
    pub(in crate::store) fn push(&mut self, entry: Entry) -> io::Result<()> {
        self.fill_up_to(scale(entry.hash, self.summary.slots as usize))?;
        (self.last_hash, self.summary.entries) = (entry.hash, self.summary.entries + 1);
        self.push_key(entry.address.0)
    }

    /// A filler repeats the last hash with a rising address, which keeps the keys in order.
    #[inline]
    fn fill_up_to(&mut self, position: usize) -> io::Result<()> {
        (self.position..position).try_for_each(|position| self.push_key(FILLER | position as u64))
    }

    #[inline]
    fn push_key(&mut self, address: u64) -> io::Result<()> {
        let mut key = [0; Key::LEN];
        BigEndian::write_u64_into(&[self.last_hash, address], &mut key[..16]);
        self.buffer
            .extend_from_slice(&with_check(key, self.salt.wrapping_add(self.position as u64)));
        self.position += 1;
        if self.buffer.len() >= Self::BLOCK_LEN {
            directory::write_at(self.file, &self.buffer[..Self::BLOCK_LEN], self.written)?;
            self.buffer.drain(..Self::BLOCK_LEN);
            self.written += Self::BLOCK_LEN;
        }
        Ok(())
    }

    pub(in crate::store) fn finish(mut self, next_record: u32, has_clears: bool) -> io::Result<()> {
        // A last filler ends every search.
        self.fill_up_to(self.position.max(self.summary.slots as usize) + 1)?;
        directory::write_at(self.file, &self.buffer, self.written)?;
        let token = Summary { next_record, has_clears, ..self.summary }.to_token(self.salt);
        directory::write_at(self.file, &Header { width: 0, token }.to_bytes(), 0)
    }
}
