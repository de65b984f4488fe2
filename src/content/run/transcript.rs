//! A command's two output streams, and the order in which they came.

use serde::{Deserialize, Serialize};

use crate::content::entry::Blob;

/// The most output that a [`Run`](super::Run) caches, both streams together, in bytes: 16 MiB.
pub const MAX_OUTPUT_LEN: usize = 16 << 20;

#[derive(Default)]
pub(super) struct Transcript {
    streams: [Vec<u8>; 2],
    /// The lengths of the pieces, from standard output and standard error in turn.
    turns: Vec<u32>,
}

#[derive(PartialEq, Serialize, Deserialize)]
pub(super) struct Stored {
    stdout: Blob,
    stderr: Blob,
    turns: Vec<u32>,
}

impl Transcript {
    /// Adds a piece, unless that would pass the limit.
    pub(super) fn push(&mut self, stream: usize, bytes: &[u8]) -> bool {
        let fits = self.streams[0].len() + self.streams[1].len() + bytes.len() <= MAX_OUTPUT_LEN;
        if fits && !bytes.is_empty() {
            while self.turns.is_empty() || (self.turns.len() - 1) % 2 != stream {
                self.turns.push(0);
            }
            let last = self.turns.len() - 1;
            self.turns[last] += bytes.len() as u32;
            self.streams[stream].extend_from_slice(bytes);
        }
        fits
    }

    pub(super) fn pieces(&self) -> impl Iterator<Item = (usize, &[u8])> {
        let mut rest = self.streams.each_ref().map(Vec::as_slice);
        let turns = (0..2).cycle().zip(&self.turns);
        turns.map_while(move |(stream, &len)| {
            Some((stream, rest[stream].split_off(..len as usize)?))
        })
    }

    pub(super) fn into_stored(self) -> Stored {
        let [stdout, stderr] = self.streams.map(|bytes| Blob::new(&bytes));
        Stored { stdout, stderr, turns: self.turns }
    }

    pub(super) fn from_stored(stored: Stored) -> Option<Self> {
        let streams = [stored.stdout.into_bytes()?, stored.stderr.into_bytes()?];
        let transcript = Self { streams, turns: stored.turns };
        let replayed: usize = transcript.pieces().map(|(_, bytes)| bytes.len()).sum();
        (replayed == transcript.streams.iter().map(Vec::len).sum::<usize>()).then_some(transcript)
    }
}
