//! The bytes of a ledger, read and written as a stream. FORMAT.md specifies them.

use std::io::{self, BufRead, Write};

use crate::hash::{Algorithm, Digest};
use crate::support::stamp::Stamp;

const SIGNATURE: &[u8; 8] = b"MTAL\0\0\0\x01";

/// Their numbers in the file are their positions here.
const ALGORITHMS: [Algorithm; 5] =
    [Algorithm::Md5, Algorithm::Sha1, Algorithm::Sha256, Algorithm::Sha512, Algorithm::Blake3];

/// After the name: the algorithm, the state, the time, the damage and the stamp.
const FIXED_LEN: usize = 1 + 1 + 8 + 8 + Stamp::LEN;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    Present,
    /// Reported as missing. The digest stays, in case the file comes back.
    Gone,
    /// Only among changes: the record has moved to another name.
    Superseded,
}

/// What a file should hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Baseline {
    pub(super) digest: Digest,
    pub(super) stamp: Stamp,
    pub(super) state: State,
    /// When this was found. Of two scrubs' findings, the later stands.
    pub(super) time: i64,
    /// The start of the digest of the bad content that was last read, or 0.
    pub(super) damage: u64,
}

impl Baseline {
    /// `None` if the name is empty or too long.
    pub(super) fn encode(&self, name: &[u8]) -> Option<Box<[u8]>> {
        let len = u16::try_from(name.len()).ok().filter(|len| *len > 0)?;
        let algorithm = ALGORITHMS.iter().position(|known| *known == self.digest.algorithm())?;
        let numbers = [self.time.to_be_bytes(), self.damage.to_be_bytes()];
        let kinds = [algorithm as u8, self.state as u8];
        Some(
            [
                &len.to_be_bytes(),
                name,
                &kinds,
                numbers.as_flattened(),
                &self.stamp.to_bytes(),
                self.digest.as_bytes(),
            ]
            .concat()
            .into(),
        )
    }

    /// The baseline of the record that starts `record`.
    pub(super) fn decode(record: &[u8]) -> Option<Self> {
        let (&[algorithm, state], rest) =
            record.get(2 + name_of(record).len()..)?.split_first_chunk()?;
        let (time, rest) = rest.split_first_chunk()?;
        let (damage, rest) = rest.split_first_chunk()?;
        let (stamp, rest) = rest.split_first_chunk()?;
        let algorithm = *ALGORITHMS.get(usize::from(algorithm))?;
        Some(Self {
            digest: Digest::from_bytes(algorithm, rest.get(..algorithm.digest_len())?).ok()?,
            stamp: Stamp::from_bytes(stamp),
            state: *[State::Present, State::Gone, State::Superseded].get(usize::from(state))?,
            time: i64::from_be_bytes(*time),
            damage: u64::from_be_bytes(*damage),
        })
    }
}

/// The name of the record that starts `record`.
pub(super) fn name_of(record: &[u8]) -> &[u8] {
    let name = record
        .split_first_chunk()
        .and_then(|(len, rest)| rest.get(..u16::from_be_bytes(*len).into()));
    name.unwrap_or_default()
}

/// Gives records in order. Only once it has given `None` are they known to be undamaged.
pub(super) struct Reader<R> {
    input: R,
    pub(super) is_portable: bool,
    checksum: crc32fast::Hasher,
    record: Vec<u8>,
    previous: Vec<u8>,
}

fn damaged(how: &str) -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidData,
        format!(
            "the ledger is damaged ({how}); restore it from a backup, or move it away to start a new one"
        ),
    )
}

impl<R: BufRead> Reader<R> {
    pub(super) fn new(input: R) -> io::Result<Self> {
        let mut reader = Self {
            input,
            is_portable: false,
            checksum: crc32fast::Hasher::new(),
            record: Vec::new(),
            previous: Vec::new(),
        };
        reader.is_portable = match reader.take(SIGNATURE.len() + 1)?.strip_prefix(SIGNATURE) {
            Some([kind @ (0 | 1)]) => *kind == 1,
            _ => return Err(damaged("it does not start as a version 1 ledger does")),
        };
        reader.checksum.update(&reader.record);
        reader.record.clear();
        Ok(reader)
    }

    pub(super) fn next(&mut self) -> io::Result<Option<&[u8]>> {
        std::mem::swap(&mut self.record, &mut self.previous);
        self.record.clear();
        let len = self.take(2)?.iter().fold(0, |len, &byte| len << 8 | usize::from(byte));
        if len == 0 {
            self.checksum.update(&self.record);
            let expected = self.checksum.clone().finalize().to_be_bytes();
            let is_whole = self.take(4)? == expected && self.input.fill_buf()?.is_empty();
            return if is_whole { Ok(None) } else { Err(damaged("its checksum is wrong")) };
        }
        let fields = &self.take(len + FIXED_LEN)?[len..];
        let algorithm =
            ALGORITHMS.get(usize::from(fields[0])).filter(|_| fields[1] <= State::Gone as u8);
        self.take(algorithm.ok_or_else(|| damaged("a record is malformed"))?.digest_len())?;
        if name_of(&self.record) <= name_of(&self.previous) {
            return Err(damaged("its records are out of order"));
        }
        self.checksum.update(&self.record);
        Ok(Some(&self.record))
    }

    /// Adds `len` bytes to the record.
    fn take(&mut self, len: usize) -> io::Result<&[u8]> {
        let start = self.record.len();
        self.record.resize(start + len, 0);
        match self.input.read_exact(&mut self.record[start..]) {
            Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => {
                Err(damaged("it is cut short"))
            }
            read => read.map(|()| &self.record[start..]),
        }
    }
}

/// Writes the records of `old` with `changes` laid over them. Returns how many there are.
pub(super) fn merge(
    mut old: Option<Reader<impl BufRead>>,
    changes: &mut [Box<[u8]>],
    is_portable: bool,
    mut out: impl Write,
) -> io::Result<usize> {
    let time = |record: &[u8]| Baseline::decode(record).map(|baseline| baseline.time);
    changes.sort_by(|a, b| name_of(a).cmp(name_of(b)).then_with(|| time(a).cmp(&time(b))));
    let mut changes =
        changes.chunk_by(|a, b| name_of(a) == name_of(b)).filter_map(<[_]>::last).peekable();
    let stays = |change: &[u8]| {
        Baseline::decode(change).is_some_and(|baseline| baseline.state != State::Superseded)
    };

    let (mut checksum, mut pieces) = (crc32fast::Hasher::new(), 0);
    let mut write = |bytes: &[u8]| {
        checksum.update(bytes);
        pieces += 1;
        out.write_all(bytes)
    };
    write(&[&SIGNATURE[..], &[is_portable.into()]].concat())?;
    while let Some(record) = old.as_mut().map(Reader::next).transpose()?.flatten() {
        let mut is_replaced = false;
        while let Some(change) = changes.next_if(|change| name_of(change) <= name_of(record)) {
            let is_same = name_of(change) == name_of(record);
            is_replaced = is_same && time(change) >= time(record);
            if (is_replaced || !is_same) && stays(change) {
                write(change)?;
            }
        }
        if !is_replaced {
            write(record)?;
        }
    }
    changes.filter(|change| stays(change)).try_for_each(|change| write(change))?;
    write(&[0; 2])?;
    out.write_all(&checksum.finalize().to_be_bytes())?;
    out.flush().map(|()| pieces - 2)
}
