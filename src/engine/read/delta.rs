//! The file that holds incremental saves, and how it is tied to one main file.

use std::fs::File;
use std::path::{Path, PathBuf};

use byteorder::{BigEndian, ByteOrder};

use super::layer::{Content, Layer};
use crate::engine::format::header::Header;
use crate::support::stamp::{Stamp, Stat};
use crate::support::{publish, sys};

const SIGNATURE: &[u8; 8] = b"MTAD\0\0\0\x01";
const CHECKED_FROM: usize = 12;
pub(crate) const PREAMBLE_LEN: usize = 96;

pub(crate) fn path_beside(table: &Path) -> PathBuf {
    publish::with_suffix(table, ".mtac-delta")
}

/// What a delta records about its main file and itself.
#[derive(Clone, Copy)]
pub(crate) struct Preamble {
    pub(crate) main_digest: [u8; 20],
    pub(crate) main_stamp: Stamp,

    pub(crate) own_inode: u64,

    /// The bytes written to deltas of this main file, this one included.
    pub(crate) written: u64,
}

impl Preamble {
    /// Fills in the start of `file`, whose table is already in place.
    pub(crate) fn seal(&self, file: &mut [u8]) {
        file[..8].copy_from_slice(SIGNATURE);
        file[12..32].copy_from_slice(&self.main_digest);
        file[32..64].copy_from_slice(&self.main_stamp.to_bytes());
        // The zeros are birth times, under which older readers would ignore a delta that belongs.
        let numbers = [0, self.own_inode, 0, self.written];
        BigEndian::write_u64_into(&numbers, &mut file[64..PREAMBLE_LEN]);
        let checksum = crc32fast::hash(&file[CHECKED_FROM..]);
        BigEndian::write_u32(&mut file[8..], checksum);
    }

    fn parse(file: &[u8]) -> Option<Self> {
        let bytes =
            file.first_chunk::<PREAMBLE_LEN>().filter(|bytes| bytes.starts_with(SIGNATURE))?;
        if BigEndian::read_u32(&bytes[8..]) != crc32fast::hash(&file[CHECKED_FROM..]) {
            return None;
        }
        let number = |offset: usize| BigEndian::read_u64(&bytes[offset..]);
        Some(Self {
            main_digest: *bytes[12..].first_chunk()?,
            main_stamp: Stamp::from_bytes(bytes[32..].first_chunk()?),

            own_inode: number(72),

            written: number(88),
        })
    }
}

pub(crate) struct Delta {
    pub(crate) preamble: Preamble,
    pub(crate) layer: Layer,
}

impl Delta {
    /// `None` if the file is damaged. A lost record would uncover the older value in the main
    /// file, so the whole delta is checked, whatever the type of its values.
    pub(crate) fn parse(file: File, stat: Stat, content: Content) -> Option<Self> {
        let preamble = Preamble::parse(content.bytes())?;
        let header = Header::parse(&content.bytes()[PREAMBLE_LEN..]).ok()?;
        let layer = Layer::new(
            sys::CAN_REPLACE_OPEN_FILES.then_some(file),
            stat,
            content,
            header,
            PREAMBLE_LEN + Header::LEN,
        );
        Some(Self { preamble, layer })
    }

    /// Whether `file`, which has this delta's stamp, is this delta. One that is not held open, so that
    /// it can be replaced, may have passed its number on.
    pub(crate) fn is_in(&self, file: &File) -> bool {
        let mut preamble = [0; PREAMBLE_LEN];
        sys::CAN_REPLACE_OPEN_FILES
            || (sys::read_exact_at(file, &mut preamble, 0).is_ok()
                && self.layer.content.bytes().starts_with(&preamble))
    }

    /// Whether this delta was written on top of `main`, or of a file with the same content.
    pub(crate) fn belongs_to(&self, main: &Layer) -> bool {
        let (recorded, stamp) = (&self.preamble, main.stat.stamp);
        self.layer.header == main.header
            && stamp.size == recorded.main_stamp.size
            && (stamp == recorded.main_stamp || main.digest() == recorded.main_digest)
    }
}
