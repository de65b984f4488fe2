//! The bytes of a ledger, read and written as a stream. FORMAT.md specifies them.

use std::fs::File;
use std::io::{self, Read, Write};
use std::mem;
use std::ops::Range;

use crate::hash::{Algorithm, Digest};
use crate::support::stat::StatData;

const SIGNATURE: &[u8; 8] = b"MTAL\0\0\0\x01";

/// Their numbers in the file are their positions here.
const ALGORITHMS: [Algorithm; 5] =
    [Algorithm::Md5, Algorithm::Sha1, Algorithm::Sha256, Algorithm::Sha512, Algorithm::Blake3];

/// After the name: the algorithm, the state, the time, the bad digest and the stat data.
const FIXED_LEN: usize = 1 + 1 + 8 + 8 + StatData::LEN;

const CHECKSUM_LEN: usize = 4;

/// Longer than any record. The checksum is computed a buffer at a time, because long runs are fastest.
const BUFFER_LEN: usize = 256 << 10;

/// What a file should hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Baseline {
    pub(crate) digest: Digest,
    pub(crate) stat_data: StatData,
    /// It was reported missing. The digest stays, in case the file comes back.
    pub(crate) is_missing: bool,
    /// When the file was last read and had this content, or 0.
    pub(crate) verified_at: i64,
    /// If the file is damaged, the [`digest_prefix`] of what was last read. Otherwise 0.
    pub(crate) bad_digest: u64,
}

impl Baseline {
    pub(crate) fn new(digest: Digest, stat_data: StatData, verified_at: i64) -> Self {
        Self { digest, stat_data, is_missing: false, verified_at, bad_digest: 0 }
    }

    /// Appends the record. `None`, with nothing appended, if the name is empty or too long.
    pub(super) fn encode(&self, name: &[u8], out: &mut Vec<u8>) -> Option<()> {
        let len = u16::try_from(name.len()).ok().filter(|len| *len > 0)?;
        let algorithm = ALGORITHMS.iter().position(|known| *known == self.digest.algorithm())?;
        out.extend(len.to_be_bytes());
        out.extend_from_slice(name);
        out.extend([algorithm as u8, self.is_missing.into()]);
        out.extend(self.verified_at.to_be_bytes());
        out.extend(self.bad_digest.to_be_bytes());
        out.extend(self.stat_data.to_bytes());
        out.extend_from_slice(self.digest.as_bytes());
        Some(())
    }

    /// The baseline of the record that starts `record`.
    pub(super) fn decode(record: &[u8]) -> Option<Self> {
        let (&[algorithm, state], rest) =
            record.get(2 + name_of(record).len()..)?.split_first_chunk()?;
        let (time, rest) = rest.split_first_chunk()?;
        let (bad_digest, rest) = rest.split_first_chunk()?;
        let (stat_data, rest) = rest.split_first_chunk()?;
        let algorithm = *ALGORITHMS.get(usize::from(algorithm))?;
        Some(Self {
            digest: Digest::from_bytes(algorithm, rest.get(..algorithm.digest_len())?).ok()?,
            stat_data: StatData::from_bytes(stat_data),
            is_missing: state != 0,
            verified_at: i64::from_be_bytes(*time),
            bad_digest: u64::from_be_bytes(*bad_digest),
        })
    }
}

/// Whether a file that starts with these bytes is a ledger, of any version.
#[cfg(feature = "cli")]
pub(crate) fn is_ledger(start: &[u8]) -> bool {
    start.starts_with(&SIGNATURE[..4])
}

/// The first 8 bytes of a digest, which are enough to recognise bad content. Never 0.
pub(crate) fn digest_prefix(digest: Digest) -> u64 {
    digest.as_bytes().first_chunk().map_or(0, |start| u64::from_be_bytes(*start)).max(1)
}

/// The name of the record that starts `record`.
pub(super) fn name_of(record: &[u8]) -> &[u8] {
    let name = record
        .split_first_chunk()
        .and_then(|(len, rest)| rest.get(..u16::from_be_bytes(*len).into()));
    name.unwrap_or_default()
}

/// Where a record has its time. The byte before says whether its file is missing.
pub(super) fn time_in(record: &[u8]) -> Range<usize> {
    let start = 2 + name_of(record).len() + 2;
    start..start + 8
}

/// The name for the record of a missing file whose own name another file has taken. It has a NUL,
/// so no file can have it, and it sorts right after `name`.
pub(crate) fn displaced_name(name: &[u8], digest: Digest) -> Vec<u8> {
    with_suffix(name, digest_prefix(digest))
}

/// The name for a *known-bad record*. It stands for no file, and stays after a damaged file was
/// repaired, so that the bad content is recognised if it turns up again.
pub(crate) fn known_bad_name(name: &[u8], bad_digest: u64) -> Vec<u8> {
    with_suffix(without_suffix(name), bad_digest)
}

fn with_suffix(name: &[u8], number: u64) -> Vec<u8> {
    [name, format!("\0{number:016x}").as_bytes()].concat()
}

/// The name that a record's file had, without the suffix of a displaced or known-bad record.
pub(crate) fn without_suffix(name: &[u8]) -> &[u8] {
    match name.split_last_chunk::<17>() {
        Some((own, [0, ..])) => own,
        _ => name,
    }
}

/// Whether a record's name is a [`displaced_name`] or a [`known_bad_name`].
pub(crate) fn is_displaced(name: &[u8]) -> bool {
    without_suffix(name).len() < name.len()
}

/// Gives records in order. Only once it has given `None` are they known to be undamaged.
pub(super) struct Reader {
    input: File,
    pub(super) len: u64,
    pub(super) is_portable: bool,
    buffer: Vec<u8>,
    /// How much of the buffer has been given out.
    used: usize,
    /// Of the bytes before the buffer.
    checksum: crc32fast::Hasher,
    last_name: Vec<u8>,
}

fn damaged(how: &str) -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidData,
        format!(
            "the ledger is damaged ({how}); restore it from a backup, or move it away to start a new one"
        ),
    )
}

impl Reader {
    pub(super) fn new(input: File, len: u64) -> io::Result<Self> {
        let (buffer, checksum, last_name) = Default::default();
        let mut reader =
            Self { input, len, is_portable: false, buffer, used: 0, checksum, last_name };
        reader.is_portable = match reader.peek(SIGNATURE.len() + 1)?.strip_prefix(SIGNATURE) {
            Some([kind @ (0 | 1)]) => *kind == 1,
            _ => return Err(damaged("it does not start as a version 1 ledger does")),
        };
        Ok(Self { used: SIGNATURE.len() + 1, ..reader })
    }

    pub(super) fn next(&mut self) -> io::Result<Option<&[u8]>> {
        let name_len = self.peek(2)?.iter().fold(0, |len, &byte| len << 8 | usize::from(byte));
        if name_len == 0 {
            self.peek(2 + CHECKSUM_LEN)?;
            let (summed, rest) = self.buffer.split_at(self.used + 2);
            self.checksum.update(summed);
            let is_whole = rest == self.checksum.clone().finalize().to_be_bytes()
                && self.input.read(&mut [0])? == 0;
            return if is_whole { Ok(None) } else { Err(damaged("its checksum is wrong")) };
        }
        let fields = &self.peek(2 + name_len + FIXED_LEN)?[2 + name_len..];
        let algorithm = ALGORITHMS.get(usize::from(fields[0])).filter(|_| fields[1] <= 1);
        let digest_len = algorithm.ok_or_else(|| damaged("a record is malformed"))?.digest_len();
        let len = self.peek(2 + name_len + FIXED_LEN + digest_len)?.len();
        let record = &self.buffer[self.used..][..len];
        if *name_of(record) <= *self.last_name {
            return Err(damaged("its records are out of order"));
        }
        name_of(record).clone_into(&mut self.last_name);
        self.used += len;
        Ok(Some(record))
    }

    /// The next `len` bytes, which stay in the buffer.
    fn peek(&mut self, len: usize) -> io::Result<&[u8]> {
        if self.buffer.len() - self.used < len {
            self.checksum.update(self.buffer.drain(..mem::take(&mut self.used)).as_slice());
            (&self.input).take(BUFFER_LEN as u64).read_to_end(&mut self.buffer)?;
        }
        self.buffer[self.used..].get(..len).ok_or_else(|| damaged("it is cut short"))
    }
}

/// Takes records in the order of their names.
pub(super) struct Writer<W> {
    out: W,
    buffer: Vec<u8>,
    checksum: crc32fast::Hasher,
}

impl<W: Write> Writer<W> {
    pub(super) fn new(out: W, is_portable: bool) -> Self {
        let buffer = [&SIGNATURE[..], &[is_portable.into()]].concat();
        Self { out, buffer, checksum: crc32fast::Hasher::new() }
    }

    pub(super) fn write(&mut self, record: &[u8]) -> io::Result<()> {
        if self.buffer.len() + record.len() > BUFFER_LEN {
            self.checksum.update(&self.buffer);
            self.out.write_all(self.buffer.drain(..).as_slice())?;
        }
        self.buffer.extend_from_slice(record);
        Ok(())
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        self.buffer.extend([0; 2]);
        self.checksum.update(&self.buffer);
        self.buffer.extend(self.checksum.finalize().to_be_bytes());
        self.out.write_all(&self.buffer)
    }
}
