//! What a replica says that it holds.

use std::path::PathBuf;

use serde_json::Value;

use crate::hash::Digest;
use crate::hash::list::{Line, List};
use crate::support::hex;
use crate::support::sys::path_of;
use crate::{Error, Result};

const NEITHER_FORM: &str = "not a checksum line, or an object as `mtac hash --json` prints it";

/// One file of a replica.
#[derive(Clone, Copy)]
pub(super) struct Held {
    pub(super) digest: Digest,
    pub(super) size: Option<u64>,
}

struct SizedLine(Line, Option<u64>);

impl From<Line> for SizedLine {
    fn from(line: Line) -> Self {
        Self(line, None)
    }
}

/// Reads checksum lines, and the JSON lines of `mtac hash --json`, which have sizes.
pub(super) fn read(mut list: List<'_>) -> Result<Vec<(Held, PathBuf)>> {
    let json = |number, line: &[u8]| {
        line.starts_with(b"{").then(|| from_json(line).unwrap_or(Line::Malformed(number).into()))
    };
    let mut files = Vec::new();
    while let Some(line) = list.next_or(json) {
        match line? {
            SizedLine(Line::Entry(digest, path), size) => files.push((Held { digest, size }, path)),
            SizedLine(Line::Malformed(number), _) => {
                let why = list.lacking_algorithm().unwrap_or_else(|| NEITHER_FORM.to_owned());
                return Err(Error::invalid(why).at(&list.name).on_line(number));
            }
        }
    }
    Ok(files)
}

fn from_json(line: &[u8]) -> Option<SizedLine> {
    let object: Value = serde_json::from_slice(line).ok()?;
    let text = |field| object.get(field)?.as_str();
    let digest = Digest::from_hex(text("algorithm")?.parse().ok()?, text("digest")?).ok()?;
    let path = match text("path_hex") {
        Some(digits) => {
            let mut bytes = vec![0; digits.len() / 2];
            hex::decode(digits.as_bytes(), &mut bytes).map(|()| path_of(&bytes).into_owned())?
        }
        None => text("path")?.into(),
    };
    let size = object.get("size").map_or(Some(None), |size| size.as_u64().map(Some))?;
    Some(SizedLine(Line::Entry(digest, path), size))
}
