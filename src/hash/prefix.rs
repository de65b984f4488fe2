//! The digest of a file's first bytes, which can go on as the file grows, or from a checkpoint.

use std::fs::File;

use blake3::hazmat::{self, ChainingValue, HasherExt, Mode};
use serde::{Deserialize, Serialize};
use sha2::digest::common::hazmat::SerializableState;

use super::algorithm::State;
use super::read::Reading;
use super::{Algorithm, Digest, Examined, Hasher, NamedFile, ReadStart};
use crate::support::sys;
use crate::{Key, Result};

/// Checkpoints lie at multiples of this. A power of two, so a BLAKE3 subtree.
pub(crate) const BLOCK_LEN: u64 = 1 << 20;

/// The bytes before an end that must be as they were for a reading to go on from there.
const TAIL_LEN: usize = 4096;

/// The state of a hash at a multiple of [`BLOCK_LEN`].
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Checkpoint {
    pub(crate) offset: u64,
    /// The SHA-1 of the bytes just before the offset.
    pub(crate) tail: [u8; Key::LEN],
    pub(crate) state: Vec<u8>,
}

#[derive(Clone)]
pub(crate) struct HashedPrefix {
    /// For BLAKE3, of the last block alone, because its crate cannot write a state down.
    state: State,
    /// For BLAKE3, the largest whole subtrees before that block.
    subtrees: Vec<ChainingValue>,
    len: u64,
    /// Where the last checkpoint was taken.
    checkpointed: u64,
    tail: Vec<u8>,
}

impl HashedPrefix {
    pub(crate) fn new(algorithm: Algorithm) -> Self {
        Self {
            state: State::new(algorithm),
            subtrees: Vec::new(),
            len: 0,
            checkpointed: 0,
            tail: Vec::new(),
        }
    }

    /// `None` if `file` has other bytes before the checkpoint. At least a byte must be added.
    pub(crate) fn resume(
        algorithm: Algorithm,
        checkpoint: &Checkpoint,
        file: &File,
    ) -> Option<Self> {
        fn load<T: SerializableState>(bytes: &[u8]) -> Option<T> {
            T::deserialize(bytes.try_into().ok()?).ok()
        }
        let (Checkpoint { offset, state, .. }, mut subtrees) = (checkpoint, Vec::new());
        let tail = tail_of(file, *offset).filter(|tail| {
            *Key::from_name(tail).as_bytes() == checkpoint.tail && offset.is_multiple_of(BLOCK_LEN)
        })?;
        let state = match algorithm {
            Algorithm::Md5 => State::Md5(load(state)?),
            Algorithm::Sha1 => State::Sha1(load(state)?),
            Algorithm::Sha256 => State::Sha256(load(state)?),
            Algorithm::Sha512 => State::Sha512(load(state)?),
            Algorithm::Blake3 => {
                subtrees.extend(state.as_chunks().0);
                (subtrees.len() == offset.count_ones() as usize).then(|| block_at(*offset))?
            }
        };
        Some(Self { state, subtrees, len: *offset, checkpointed: *offset, tail })
    }

    /// How this build writes each algorithm's state, which its crates do not promise to keep.
    pub(crate) fn state_samples() -> impl Iterator<Item = Vec<u8>> {
        Algorithm::ALL.iter().map(|&algorithm| {
            let mut prefix = Self::new(algorithm);
            prefix.state.update(&[1; 200]);
            prefix.state_bytes()
        })
    }

    pub(crate) fn len(&self) -> u64 {
        self.len
    }

    /// Whether `file` still has the last bytes that were hashed.
    pub(crate) fn ends_as_in(&self, file: &File) -> bool {
        tail_of(file, self.len).is_some_and(|tail| tail == self.tail)
    }

    /// Hashes `file` up to `end`. `false` if it ends sooner.
    pub(crate) fn extend(
        &mut self,
        hasher: &Hasher,
        file: &File,
        end: u64,
        mut passed: impl FnMut(Checkpoint),
    ) -> Result<bool> {
        hasher.read_range(file, self.len..end, |bytes| {
            // Only now is it certain that the block before is not the last, nor BLAKE3's root.
            if self.len.is_multiple_of(BLOCK_LEN) && self.len > self.checkpointed {
                passed(self.end_block());
            }
            self.state.update(bytes);
            self.len += bytes.len() as u64;
            self.tail.extend(&bytes[bytes.len().saturating_sub(TAIL_LEN)..]);
            self.tail.drain(..self.tail.len().saturating_sub(TAIL_LEN));
        })
    }

    /// For a prefix that was read from the start of `file` up to the size in its stat data. Gives the
    /// digest to the hasher's caches, unless the file has changed since `start`.
    pub(crate) fn remember_if_unchanged(
        &self,
        hasher: &Hasher,
        file: NamedFile<'_>,
        open: &File,
        start: ReadStart,
    ) -> Result<Option<Examined>> {
        let (digest, stat) = (self.digest(), Some(file.stat));
        let reading =
            Reading { digest, size: self.len, stat, started: start.time, is_clean: start.is_clean };
        Ok((sys::fstat(open)?.data == file.stat.data)
            .then(|| hasher.remember(file, open, &reading)))
    }

    fn end_block(&mut self) -> Checkpoint {
        if let State::Blake3(block) = &self.state {
            let siblings = (self.len / BLOCK_LEN).trailing_zeros() as usize;
            let siblings = self.subtrees.split_off(self.subtrees.len() - siblings);
            self.subtrees.push(merge(&siblings, block.finalize_non_root()));
            self.state = block_at(self.len);
        }
        self.checkpointed = self.len;
        Checkpoint {
            offset: self.len,
            tail: *Key::from_name(&self.tail).as_bytes(),
            state: self.state_bytes(),
        }
    }

    fn state_bytes(&self) -> Vec<u8> {
        match &self.state {
            State::Md5(state) => state.serialize().to_vec(),
            State::Sha1(state) => state.serialize().to_vec(),
            State::Sha256(state) => state.serialize().to_vec(),
            State::Sha512(state) => state.serialize().to_vec(),
            State::Blake3(_) => self.subtrees.concat(),
        }
    }

    pub(crate) fn digest(&self) -> Digest {
        match (&self.state, self.subtrees.split_first()) {
            (State::Blake3(block), Some((left, rest))) => {
                let root = hazmat::merge_subtrees_root(
                    left,
                    &merge(rest, block.finalize_non_root()),
                    Mode::Hash,
                );
                Digest::padded(Algorithm::Blake3, root.as_bytes())
            }
            (state, _) => state.clone().finish(),
        }
    }
}

fn block_at(offset: u64) -> State {
    let mut block = blake3::Hasher::new();
    block.set_input_offset(offset);
    State::Blake3(Box::new(block))
}

fn merge(before: &[ChainingValue], last: ChainingValue) -> ChainingValue {
    before
        .iter()
        .rfold(last, |right, left| hazmat::merge_subtrees_non_root(left, &right, Mode::Hash))
}

fn tail_of(file: &File, end: u64) -> Option<Vec<u8>> {
    let mut tail = vec![0; end.min(TAIL_LEN as u64) as usize];
    let start = end - tail.len() as u64;
    sys::read_exact_at(file, &mut tail, start).ok().map(|()| tail)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn any_steps_from_any_checkpoint_give_the_plain_digest() {
        let (mut random, block) = (fastrand::Rng::with_seed(8), BLOCK_LEN as usize);
        let (mut content, mut file) = (vec![0; 7 * block + 5], tempfile::tempfile().unwrap());
        random.fill(&mut content);
        file.write_all(&content).unwrap();
        let hasher = Hasher::new();
        for &algorithm in Algorithm::ALL {
            let (mut prefix, mut checkpoints) = (HashedPrefix::new(algorithm), Vec::new());
            for end in [
                0,
                1,
                block - 1,
                block,
                block,
                block + 1,
                2 * block,
                4 * block,
                6 * block + 77,
                content.len(),
            ] {
                let expected = algorithm.digest(&content[..end]);
                assert!(
                    prefix
                        .extend(&hasher, &file, end as u64, |passed| checkpoints.push(passed))
                        .unwrap()
                );
                assert_eq!(prefix.digest(), expected, "{algorithm} {end}");
                if let Some(checkpoint) = random.choice(&checkpoints) {
                    let mut resumed = HashedPrefix::resume(algorithm, checkpoint, &file).unwrap();
                    resumed.extend(&hasher, &file, end as u64, drop).unwrap();
                    assert_eq!(resumed.digest(), expected, "{algorithm} {end}");
                }
            }
            assert_eq!(checkpoints.len(), 7);
            assert!(!prefix.extend(&hasher, &file, content.len() as u64 + 1, drop).unwrap());
        }
    }
}
