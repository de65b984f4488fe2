//! The findings that queue behind a deferred file, so that all are reported in the order of the walk.
//!
//! There may be millions, so each path is stored without the prefix that it shares with the one before.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};

use byteorder::{ByteOrder, NativeEndian};

use crate::Result;
use crate::hash::{Algorithm, Digest};
use crate::scrub::ledger::Records;
use crate::scrub::{Condition, Finding};
use crate::support::sys::{bytes_of, path_of};

#[derive(Clone, Copy)]
enum Kind {
    /// The number of the record with its digest follows its path.
    Ok,
    /// Its digest follows its path.
    New,
    Deferred,
    Other,
}

struct Item {
    kind: Kind,
    shared_len: u16,
    own_len: u32,
}

pub(super) enum Queued {
    Finding(Result<Finding>),
    /// The next of the deferred files.
    Deferred(PathBuf),
}

#[derive(Default)]
pub(super) struct Backlog {
    items: Vec<Item>,
    bytes: Vec<u8>,
    last_path: Vec<u8>,
    others: VecDeque<Result<Finding>>,
}

impl Backlog {
    /// Gives the finding back if nothing waits before it. `own` is the record of its name.
    pub(super) fn pass(
        &mut self,
        finding: Result<Finding>,
        own: Option<usize>,
    ) -> Option<Result<Finding>> {
        match (&finding, own) {
            _ if self.items.is_empty() => return Some(finding),
            (Ok(Finding { path, condition: Condition::Ok, digest, expected, .. }), Some(own))
                if digest == expected =>
            {
                self.push(Kind::Ok, path);
                self.bytes.extend((own as u32).to_ne_bytes());
            }
            (Ok(Finding { path, condition: Condition::New, digest: Some(digest), .. }), _) => {
                self.push(Kind::New, path);
                self.bytes.extend_from_slice(digest.as_bytes());
            }
            _ => {
                self.push(Kind::Other, Path::new(""));
                self.others.push_back(finding);
            }
        }
        None
    }

    pub(super) fn push_deferred(&mut self, path: &Path) {
        self.push(Kind::Deferred, path);
    }

    fn push(&mut self, kind: Kind, path: &Path) {
        let path = bytes_of(path);
        let pairs = path.iter().zip(&self.last_path).take(u16::MAX.into());
        let shared_len = pairs.take_while(|(a, b)| a == b).count();
        self.items.push(Item {
            kind,
            shared_len: shared_len as u16,
            own_len: (path.len() - shared_len) as u32,
        });
        self.bytes.extend_from_slice(&path[shared_len..]);
        path.clone_into(&mut self.last_path);
    }

    pub(super) fn drain(
        mut self,
        records: &Records,
        algorithm: Algorithm,
    ) -> impl Iterator<Item = Queued> {
        let (mut last_path, mut at) = (Vec::new(), 0);
        self.items.into_iter().filter_map(move |item| {
            let mut take = |len: usize| {
                at += len;
                at - len..at
            };
            last_path.truncate(item.shared_len as usize);
            last_path.extend_from_slice(&self.bytes[take(item.own_len as usize)]);
            let path = path_of(&last_path).into_owned();
            let (condition, digest) = match item.kind {
                Kind::Ok => (
                    Condition::Ok,
                    records.baseline(NativeEndian::read_u32(&self.bytes[take(4)]) as usize).digest,
                ),
                Kind::New => (
                    Condition::New,
                    Digest::padded(algorithm, &self.bytes[take(algorithm.digest_len())]),
                ),
                Kind::Deferred => return Some(Queued::Deferred(path)),
                Kind::Other => return self.others.pop_front().map(Queued::Finding),
            };
            let expected = (condition == Condition::Ok).then_some(digest);
            Some(Queued::Finding(Ok(Finding::new(path, condition, Some(digest), expected))))
        })
    }
}
