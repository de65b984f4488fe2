//! Reading a data file's next record, and telling a write that was cut short from damage.
//!
//! Writers append without a lock, so one may land behind half of a dead writer's record. Each reads
//! up to its own record before it returns, and if it cannot, it appends a `RESUME` and the record
//! again. So every reader must come to the same end here, however much of the file it sees.

use memchr::memmem;

use super::record::{self, Address, HEADER_LEN, Header, RESUME, SEAL, Subject, USE_LEN};

/// A power cut loses whole sectors.
const SECTOR_LEN: usize = 512;

pub(crate) enum Next {
    End,
    Record(Header),
    /// The log goes on in the next file.
    Seal,
    /// Its header is sound and its body is not, so its key is a miss.
    Rotten(Header),
    /// This many bytes are void, up to a `RESUME`.
    Void(usize),
    /// No write from here on has returned yet.
    Unfinished(Unfinished),
    /// Writes that have returned may be lost here, and nothing says of which keys.
    Damaged,
}

#[derive(Clone, Copy)]
pub(crate) enum Unfinished {
    /// A write is under way, or was cut short.
    Short,
    /// It may also be a rotten last record. What is appended next will tell.
    Suspect(Subject),
    /// A power cut kept the file's length and lost its last bytes.
    Blank,
}

/// What stands at `address`. `bytes` go from there to the end of the file.
#[inline]
pub(crate) fn next(bytes: &[u8], address: Address) -> Next {
    match Header::parse(bytes) {
        Some(header) if header.body(bytes).is_some() => {
            if header.subject.is_control(SEAL) {
                Next::Seal
            } else {
                Next::Record(header)
            }
        }
        None if bytes.is_empty() => Next::End,
        header => unsound(header, bytes, address),
    }
}

#[cold]
fn unsound(header: Option<Header>, bytes: &[u8], address: Address) -> Next {
    let has_header_at = |at: usize| bytes.get(at..).and_then(Header::parse).is_some();
    let followed = header.map(|header| header.len()).filter(|len| has_header_at(*len));
    let resume = Subject::control(RESUME, address).to_bytes();
    let searched = bytes.get(USE_LEN..followed.unwrap_or(bytes.len())).unwrap_or_default();
    if let Some(len) = memmem::find(searched, &resume[USE_LEN..]) {
        // A file that lost its first record does not say whose it is, so it takes no others.
        return if record::offset_of(address) == 0 { Next::Seal } else { Next::Void(len) };
    }
    match header {
        Some(header) if followed.is_some() => Next::Rotten(header),
        Some(header) if bytes.len() < header.len() => Next::Unfinished(Unfinished::Short),
        Some(header) if bytes.len() < header.len() + HEADER_LEN => {
            Next::Unfinished(Unfinished::Suspect(header.subject))
        }
        Some(header) if (1..header.len()).rev().any(has_header_at) => {
            Next::Unfinished(Unfinished::Short)
        }
        Some(header) => Next::Rotten(header),
        // No record fits in less than a header.
        None if bytes.len() < HEADER_LEN || (1..HEADER_LEN).any(has_header_at) => {
            Next::Unfinished(Unfinished::Short)
        }
        None if is_blank(bytes, record::offset_of(address)) => Next::Unfinished(Unfinished::Blank),
        None => Next::Damaged,
    }
}

/// Whether all is zeros from the header's start, or from a sector that starts inside it.
fn is_blank(bytes: &[u8], offset: usize) -> bool {
    // A few zeros could be damage to the last record's own bytes.
    let kept = Some(offset.next_multiple_of(SECTOR_LEN) - offset)
        .filter(|kept| *kept < HEADER_LEN && bytes.len() - kept >= HEADER_LEN);
    bytes[kept.unwrap_or(0)..].iter().all(|byte| *byte == 0)
}

/// The distance to the next sound header, or to the end. For a caller whom no false one can mislead.
pub(crate) fn skip_damage(bytes: &[u8]) -> usize {
    (1..bytes.len()).find(|at| Header::parse(&bytes[*at..]).is_some()).unwrap_or(bytes.len())
}
