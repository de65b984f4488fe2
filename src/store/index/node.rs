//! One file of the index: a table of width 0, whose keys are a hash, an address and a check.
//!
//! A lost entry would uncover an older one further down. So each entry's check covers its position,
//! and a hash is absent only between two sound neighbours.

use std::io::{self, Write};
use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use byteorder::{BigEndian, ByteOrder};

use super::hints::{Hint, Hints};
use crate::engine::{Content, Header};
use crate::store::format::names::{Name, Slice};
use crate::store::format::record::Address;
use crate::store::listing::path_in;
use crate::store::snag::{Attempt, Snag};
use crate::support::arithmetic::{mix, scale};
use crate::support::publish::{IfOpen, TempFile};
use crate::support::stat::Stat;
use crate::support::sys::{self, Links};
use crate::{Key, Token};

pub(crate) const ENTRY_LEN: usize = Key::LEN;

/// A hash, and the address of its last record.
pub(crate) type Entry = (u64, Address);

type Stored = [u8; ENTRY_LEN];

/// Making the hints for this many entries costs what they save on one lookup.
const ENTRIES_REPAID_PER_LOOKUP: usize = 64;

/// Which index file this is, in which store.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Label {
    pub(crate) id: u64,
    pub(crate) slice: Slice,
    pub(crate) to: Address,
}

impl Label {
    pub(crate) fn name(self) -> Name {
        Name::Index(self.slice, self.to)
    }

    fn salt(self, from: Address) -> u64 {
        let parts = [*self.slice.hashes().start(), self.slice.depth.into(), self.to, from];
        parts.into_iter().fold(mix(self.id), |salt, part| mix(salt ^ part))
    }
}

pub(crate) struct Node {
    pub(crate) label: Label,
    /// It has the records from here on. Those before are left to its four children.
    pub(crate) from: Address,
    salt: u64,
    content: Content,
    lookups: AtomicUsize,
    /// `None` inside if there can be none.
    hints: OnceLock<Option<Hints>>,
}

impl Node {
    pub(crate) fn open(dir: &Path, label: Label) -> Attempt<Self> {
        let (file, stat) = match sys::open_regular(&path_in(dir, label.name()), Links::Refuse) {
            // The data may be readable all the same.
            Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => Err(Snag::BadIndex)?,
            opened => opened?,
        };
        let content = Content::load(&file, stat.data.size, true)?;
        content.map().inspect(|map| sys::advise_huge_pages(map));
        let header = Header::parse(content.bytes()).map_err(|_| Snag::BadIndex)?;
        let from = BigEndian::read_u64(header.token.as_bytes());
        let salt = label.salt(from);
        if header != table_header(from, salt, content.bytes().len()) {
            return Err(Snag::BadIndex);
        }
        Ok(Self { label, from, salt, content, lookups: 0.into(), hints: OnceLock::new() })
    }

    /// Publishes a file of the `entries`, which are in order, with the access of `like`.
    pub(crate) fn write(
        dir: &Path,
        label: Label,
        from: Address,
        entries: &[Entry],
        like: &Stat,
    ) -> io::Result<()> {
        let (salt, len) = (label.salt(from), Header::LEN + entries.len() * ENTRY_LEN);
        let mut bytes = Vec::with_capacity(len);
        bytes.extend(table_header(from, salt, len).to_bytes());
        for (position, entry) in entries.iter().enumerate() {
            bytes.extend_from_slice(&encode(*entry, position, salt));
        }
        let mut temp_file = TempFile::create(dir, Some(like))?;
        temp_file.write_all(&bytes)?;
        temp_file.sync()?;
        temp_file.publish(&path_in(dir, label.name()), IfOpen::MoveAside)
    }

    #[inline]
    fn stored(&self) -> &[Stored] {
        let body = &self.content.bytes()[Header::LEN..];
        bytemuck::cast_slice(&body[..body.len() / ENTRY_LEN * ENTRY_LEN])
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.stored().len()
    }

    #[inline]
    pub(crate) fn entry(&self, position: usize) -> Attempt<Entry> {
        let stored = self.stored().get(position).ok_or(Snag::BadIndex)?;
        let entry = (hash_of(stored), BigEndian::read_u64(&stored[8..]));
        let is_sound = BigEndian::read_u32(&stored[16..]) == check(entry, position, self.salt);
        if is_sound { Ok(entry) } else { Err(Snag::BadIndex) }
    }

    #[inline]
    pub(crate) fn find(&self, hash: u64) -> Attempt<Option<Address>> {
        let position = self.search(hash);
        if position < self.len() {
            let (found, address) = self.entry(position)?;
            if found == hash {
                return Ok(Some(address));
            }
        }
        self.require_boundary(position, hash).map(|()| None)
    }

    /// Proves that the entries before `position` are those below `hash`.
    #[inline]
    fn require_boundary(&self, position: usize, hash: u64) -> Attempt<()> {
        let is_right = (position == 0 || self.entry(position - 1)?.0 < hash)
            && (position == self.len() || self.entry(position)?.0 >= hash);
        if is_right { Ok(()) } else { Err(Snag::BadIndex) }
    }

    /// The entries in `slice` whose address is at least `from`.
    pub(crate) fn entries(&self, slice: Slice, from: Address) -> Attempt<Vec<Entry>> {
        let (first, last) = slice.hashes().into_inner();
        let first = first.max(*self.label.slice.hashes().start());
        let start = self.search(first);
        self.require_boundary(start, first)?;
        let mut entries = Vec::with_capacity(
            self.len() >> (2 * slice.depth.saturating_sub(self.label.slice.depth)),
        );
        for position in start..self.len() {
            match self.entry(position)? {
                (hash, _) if hash > last => break,
                (_, address) if address < from => {}
                entry => entries.push(entry),
            }
        }
        Ok(entries)
    }

    /// The first position whose hash is not below `hash`, unless the file is damaged.
    fn search(&self, hash: u64) -> usize {
        let stored = self.stored();
        let place = |hash| scale(self.label.slice.fraction(hash), stored.len());
        // Each step takes the error to about its square root.
        let mut guess = place(hash);
        for _ in 0..3 {
            let Some(found) = stored.get(guess) else { break };
            guess =
                (guess + place(hash)).saturating_sub(place(hash_of(found))).min(stored.len() - 1);
        }
        guess -= stored[..guess].iter().rev().take_while(|entry| hash_of(entry) >= hash).count();
        guess + stored[guess..].iter().take_while(|entry| hash_of(entry) < hash).count()
    }

    #[inline]
    pub(crate) fn hint(&self, hash: u64) -> Hint {
        match self.hints.get() {
            Some(Some(hints)) => hints.get(self.label.slice.fraction(hash), hash),
            Some(None) => Hint::Unknown,
            None => {
                self.work_towards_hints();
                Hint::Unknown
            }
        }
    }

    #[cold]
    fn work_towards_hints(&self) {
        if self.lookups.fetch_add(1, Ordering::Relaxed) == self.len() / ENTRIES_REPAID_PER_LOOKUP {
            let placed = |entry: Entry| (self.label.slice.fraction(entry.0), entry);
            let entries = (0..self.len()).map(|position| self.entry(position).ok().map(placed));
            let _ = self.hints.set(Hints::of(entries, self.label.name().file()));
        }
    }
}

#[inline]
fn hash_of(stored: &Stored) -> u64 {
    BigEndian::read_u64(stored)
}

#[inline]
fn check((hash, address): Entry, position: usize, salt: u64) -> u32 {
    (mix(mix(hash ^ salt.wrapping_add(position as u64)) ^ address) >> 32) as u32
}

#[inline]
fn encode(entry: Entry, position: usize, salt: u64) -> Stored {
    let mut stored = [0; ENTRY_LEN];
    BigEndian::write_u64_into(&[entry.0, entry.1], &mut stored[..16]);
    BigEndian::write_u32(&mut stored[16..], check(entry, position, salt));
    stored
}

/// Its token is laid out as an entry, of `from` and the file's length.
fn table_header(from: Address, salt: u64, len: usize) -> Header {
    Header { width: 0, token: Token::new(encode((from, len as u64), 0, !salt)) }
}

/// `newer` over `older`, both in order.
pub(crate) fn merge(newer: Vec<Entry>, older: Vec<Entry>) -> Vec<Entry> {
    if older.is_empty() {
        return newer;
    }
    let mut merged = Vec::with_capacity(newer.len() + older.len());
    let (mut taken_newer, mut taken_older) = (0, 0);
    // Without a branch on the hashes, which no processor could predict.
    while let (Some(new), Some(old)) = (newer.get(taken_newer), older.get(taken_older)) {
        merged.push(*[old, new][usize::from(new.0 <= old.0)]);
        taken_newer += usize::from(new.0 <= old.0);
        taken_older += usize::from(old.0 <= new.0);
    }
    merged.extend(newer[taken_newer..].iter().chain(&older[taken_older..]));
    merged
}
