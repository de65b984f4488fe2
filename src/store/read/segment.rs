//! Reading the records of one segment, through a mapping or by system calls.

use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering, fence};
use std::sync::{Arc, OnceLock};

use memmap2::{MmapOptions, MmapRaw};

use crate::store::blob::{Blob, Bytes, try_vec};
use crate::store::directory::Directory;
use crate::store::format::names::Name;
use crate::store::format::record::{Address, Begin, CONTROL_LEN, HEADER_LEN, Header};
use crate::support::sys;

/// So many lookups in a sealed segment are served by system calls before it is mapped. Mapping it and
/// touching a page costs as much as several of those.
const LOOKUPS_BEFORE_MAPPING: u32 = 8;

/// A longer range of a file that is not mapped gets a mapping of its own, and is not copied.
const LONGEST_COPY: usize = 256 << 10;

/// A mapping of a segment, and how much of it the file is known to fill. Touching more raises SIGBUS.
pub(in crate::store) struct Mapping {
    pub(in crate::store) map: Arc<MmapRaw>,
    filled: AtomicUsize,
}

impl Mapping {
    pub(in crate::store) fn new(map: MmapRaw, file_len: usize) -> Self {
        Self { filled: file_len.min(map.len()).into(), map: Arc::new(map) }
    }

    fn whole(map: MmapRaw) -> Self {
        let len = map.len();
        Self::new(map, len)
    }

    pub(in crate::store) fn note_file_len(&self, len: usize) {
        self.filled.fetch_max(len.min(self.map.len()), Ordering::Relaxed);
    }

    #[inline]
    fn covers(&self, end: usize) -> bool {
        end <= self.filled.load(Ordering::Relaxed)
    }
}

/// A segment before the head. Its records never change, and it holds no descriptor.
pub(in crate::store) struct SealedSegment {
    pub(in crate::store) number: u32,
    mapping: OnceLock<Option<Mapping>>,
    lookups: AtomicU32,
}

impl SealedSegment {
    pub(in crate::store) fn new(number: u32) -> Self {
        Self { number, mapping: OnceLock::new(), lookups: 0.into() }
    }

    #[inline]
    pub(in crate::store) fn reader(
        &self,
        directory: &Directory,
        log: u64,
        purpose: Purpose,
    ) -> io::Result<Reader<'_>> {
        match self.mapping.get() {
            Some(Some(mapping)) => {
                Ok(Reader::new(self.number, log, Some(mapping), Descriptor::None))
            }
            _ => self.open(directory, log, purpose),
        }
    }

    #[cold]
    fn open(&self, directory: &Directory, log: u64, purpose: Purpose) -> io::Result<Reader<'_>> {
        let file = directory.open_to_read(Name::Segment(self.number))?;
        let is_busy = self.lookups.fetch_add(1, Ordering::Relaxed) >= LOOKUPS_BEFORE_MAPPING;
        if self.mapping.get().is_none() && (is_busy || purpose == Purpose::Scan) {
            // Threads may race to do this, so that none waits for another.
            let map = (!sys::is_address_space_limited())
                .then(|| MmapOptions::new().map_raw_read_only(&file));
            let _ = self.mapping.set(map.and_then(Result::ok).map(Mapping::whole));
        }
        let mapping = self.mapping.get().and_then(Option::as_ref);
        Ok(Reader::new(self.number, log, mapping, Descriptor::Owned(file)))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::store) enum Purpose {
    OneRecord,
    Scan,
}

pub(in crate::store) enum Descriptor<'a> {
    None,
    Borrowed(&'a File),
    Owned(File),
}

/// Reads from a mapping as far as that reaches, and from the file beyond.
pub(in crate::store) struct Reader<'a> {
    pub(in crate::store) segment: u32,
    log: u64,
    mapping: Option<&'a Mapping>,
    descriptor: Descriptor<'a>,
    /// Bytes of the file, and their offset.
    prefetched: (usize, Vec<u8>),
}

impl<'a> Reader<'a> {
    #[inline]
    pub(in crate::store) fn new(
        segment: u32,
        log: u64,
        mapping: Option<&'a Mapping>,
        descriptor: Descriptor<'a>,
    ) -> Self {
        Self { segment, log, mapping, descriptor, prefetched: (0, Vec::new()) }
    }

    #[inline]
    fn file(&self) -> Option<&File> {
        match &self.descriptor {
            Descriptor::None => None,
            Descriptor::Borrowed(file) => Some(file),
            Descriptor::Owned(file) => Some(file),
        }
    }

    pub(in crate::store) fn file_len(&self) -> io::Result<usize> {
        match self.file() {
            Some(file) => Ok(file.metadata()?.len() as usize),
            None => Ok(self.mapping.map_or(0, |mapping| mapping.map.len())),
        }
    }

    /// A byte that another process may be writing, or 0 past the end of the file. What that process
    /// wrote before it is visible afterwards.
    #[inline]
    pub(in crate::store) fn shared_byte(&self, offset: usize) -> io::Result<u8> {
        let byte = match self.mapping.filter(|mapping| mapping.covers(offset + 1)) {
            // SAFETY: the byte is within the mapping and the file, and reading one byte is atomic.
            Some(mapping) => unsafe { mapping.map.as_ptr().add(offset).read_volatile() },
            None => self.read_from_file(offset, 1)?.map_or(0, |bytes| bytes[0]),
        };
        fence(Ordering::Acquire);
        Ok(byte)
    }

    /// Fetches the start of a whole record's body along with its header: into the processor's cache,
    /// or in one system call.
    #[inline]
    pub(in crate::store) fn prefetch(&mut self, offset: usize) -> io::Result<()> {
        match (self.mapping, self.file()) {
            (Some(mapping), _) if mapping.covers(offset + 256) => {
                let record = Bytes::Mapped(&mapping.map, offset..offset + 256);
                record.iter().step_by(64).for_each(sys::prefetch);
            }
            (None, Some(file)) => {
                let mut bytes = vec![0; 1024];
                let len = sys::read_at(file, &mut bytes, offset as u64)?;
                bytes.truncate(len);
                self.prefetched = (offset, bytes);
            }
            _ => {}
        }
        Ok(())
    }

    /// `None` if the file ends before them.
    #[inline]
    pub(in crate::store) fn bytes(
        &self,
        offset: usize,
        len: usize,
    ) -> io::Result<Option<Bytes<'a>>> {
        match self.mapping.filter(|mapping| mapping.covers(offset + len)) {
            Some(mapping) => Ok(Some(Bytes::Mapped(&mapping.map, offset..offset + len))),
            None => self.read_from_file(offset, len),
        }
    }

    #[cold]
    fn read_from_file(&self, offset: usize, len: usize) -> io::Result<Option<Bytes<'a>>> {
        let (start, prefetched) = &self.prefetched;
        if let Some(bytes) =
            offset.checked_sub(*start).and_then(|skipped| prefetched.get(skipped..skipped + len))
        {
            return Ok(Some(Bytes::Owned(Blob::from_vec(bytes.to_vec()))));
        }
        let Some(file) = self.file() else { return Ok(None) };
        if let Some(mapping) = self.mapping.filter(|mapping| offset + len <= mapping.map.len()) {
            mapping.note_file_len(self.file_len()?);
            return Ok(mapping
                .covers(offset + len)
                .then(|| Bytes::Mapped(&mapping.map, offset..offset + len)));
        }
        if len > LONGEST_COPY {
            if self.file_len()? < offset + len {
                return Ok(None);
            }
            let map = MmapOptions::new().offset(offset as u64).len(len).map_raw_read_only(file)?;
            return Ok(Some(Bytes::Owned(Bytes::Mapped(&Arc::new(map), 0..len).into_blob())));
        }
        let (mut bytes, mut done) = (try_vec(len)?, 0);
        while done < len {
            match sys::read_at(file, &mut bytes[done..], (offset + done) as u64)? {
                0 => return Ok(None),
                count => done += count,
            }
        }
        Ok(Some(Bytes::Owned(Blob::from_vec(bytes))))
    }

    #[inline]
    fn header_bytes(&self, offset: usize) -> io::Result<Option<[u8; HEADER_LEN]>> {
        Ok(self.bytes(offset, HEADER_LEN)?.and_then(|bytes| bytes.first_chunk().copied()))
    }

    /// The header at `offset`, with one flipped bit corrected. `None` if it is damaged further.
    #[inline]
    pub(in crate::store) fn header(&self, offset: usize) -> io::Result<Option<Header>> {
        let address = Address::new(self.segment, offset);
        Ok(self
            .header_bytes(offset)?
            .and_then(|bytes| Header::parse_or_correct(&bytes, self.log, address)))
    }

    /// The header at `offset`, if it needs no correction.
    pub(in crate::store) fn exact_header(&self, offset: usize) -> io::Result<Option<Header>> {
        let address = Address::new(self.segment, offset);
        Ok(self.header_bytes(offset)?.and_then(|bytes| Header::parse(&bytes, self.log, address)))
    }

    /// The body of the record at `offset`, if it passes its checksum.
    #[inline]
    pub(in crate::store) fn body(
        &self,
        offset: usize,
        header: &Header,
    ) -> io::Result<Option<Bytes<'a>>> {
        let body = self.bytes(offset + HEADER_LEN, header.body_len as usize)?;
        body.iter().flat_map(|body| body.iter().take(4096).step_by(64)).for_each(sys::prefetch);
        Ok(body.filter(|body| header.matches_body(body)))
    }

    pub(in crate::store) fn begin(&self) -> io::Result<Option<Begin>> {
        Ok(self.header_bytes(CONTROL_LEN)?.and_then(|bytes| Begin::parse(&bytes, self.segment)))
    }

    /// The offset of the first sound header after damage at `offset`, or else `end`.
    pub(in crate::store) fn skip_damage(&self, offset: usize, end: usize) -> io::Result<usize> {
        for next in offset + 1..end.min(self.file_len()?) {
            if self.exact_header(next)?.is_some() {
                return Ok(next);
            }
        }
        Ok(end)
    }

    /// Whether a power cut has taken part of the record at `offset`, which was never synced.
    ///
    /// A power cut shortens a file, or leaves whole sectors as the zeros that they were before. Any
    /// other flaw is damage to a record that was once whole, so it must not bring an older value back.
    pub(in crate::store) fn is_torn(
        &self,
        offset: usize,
        header: Option<&Header>,
    ) -> io::Result<bool> {
        const SECTOR_LEN: usize = 512;
        let len = header.map_or(HEADER_LEN, Header::len);
        let Some(record) = self.bytes(offset, len)? else { return Ok(true) };
        let first_sector = ((offset + 1).next_multiple_of(SECTOR_LEN) - offset).min(len);
        let is_blank = |bytes: &[u8]| bytes.iter().all(|byte| *byte == 0);
        let Some(header) = header else {
            let rest_len = SECTOR_LEN.min(self.file_len()?.saturating_sub(offset + first_sector));
            let rest = self.bytes(offset + first_sector, rest_len)?;
            // One bit that has flipped in the zeros after the log is no record either.
            let bits: u32 = record.iter().map(|byte| byte.count_ones()).sum();
            return Ok(
                bits <= 1 || (first_sector < len && rest.is_some_and(|rest| is_blank(&rest)))
            );
        };
        let body = &record[HEADER_LEN..];
        Ok(!header.matches_body(body)
            && record[first_sector..].chunks(SECTOR_LEN).any(is_blank)
            && !header.is_one_bit_off(body))
    }
}
