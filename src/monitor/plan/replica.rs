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
pub(super) struct ReplicaFile {
    pub(super) digest: Digest,
    pub(super) size: Option<u64>,
}

/// Reads checksum lines, and the JSON lines of `mtac hash --json`, which have sizes.
pub(super) fn read(mut list: List<'_>) -> Result<Vec<(ReplicaFile, PathBuf)>> {
    let mut files = Vec::new();
    let take_json = |line: &[u8], files: &mut Vec<_>| {
        let file = line.starts_with(b"{").then(|| from_json(line)).transpose();
        files.extend(file.map_err(|why| Error::invalid(format!("{NEITHER_FORM}: {why}")))?);
        Ok(line.starts_with(b"{"))
    };
    while let Some(line) = list.next_unless(|line| take_json(line, &mut files)) {
        match line? {
            Line::Entry(digest, path) => files.push((ReplicaFile { digest, size: None }, path)),
            Line::Malformed(number) => {
                let why = list.lacking_algorithm().unwrap_or_else(|| NEITHER_FORM.to_owned());
                return Err(Error::invalid(why).at(&list.name).on_line(number));
            }
        }
    }
    Ok(files)
}

fn from_json(line: &[u8]) -> Result<(ReplicaFile, PathBuf), &'static str> {
    let line =
        str::from_utf8(line).or(Err("it is not UTF-8, so convert it from its legacy code page"))?;
    let object: Value = serde_json::from_str(line).or(Err("it is not one whole JSON object"))?;
    let text = |field| object.get(field)?.as_str();
    let algorithm = text("algorithm")
        .and_then(|name| name.parse().ok())
        .ok_or("it has no known \"algorithm\"")?;
    let digest = text("digest").and_then(|digits| Digest::from_hex(algorithm, digits).ok());
    let digest = digest.ok_or("it has no \"digest\" of that algorithm")?;
    let path = match text("path_hex") {
        Some(digits) => {
            let mut bytes = vec![0; digits.len() / 2];
            hex::decode(digits.as_bytes(), &mut bytes).ok_or("its \"path_hex\" is not hex")?;
            path_of(&bytes).into_owned()
        }
        None => text("path").ok_or("it has no \"path\"")?.into(),
    };
    let size =
        object.get("size").map(|size| size.as_u64().ok_or("its \"size\" is not a whole number"));
    Ok((ReplicaFile { digest, size: size.transpose()? }, path))
}
