//! A command's two output streams, the order in which they came, and when it ran.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::content::entry::Blob;
use crate::support::clock;

/// The most output that a [`Run`](super::Run) caches, both streams together, in bytes: 16 MiB.
pub const MAX_OUTPUT_LEN: usize = 16 << 20;

pub(super) struct Transcript {
    streams: [Vec<u8>; 2],
    /// The lengths of the pieces, from standard output and standard error in turn.
    turns: Vec<u32>,
    /// In nanoseconds since the epoch.
    started_at: i64,
    ended_at: i64,
}

#[derive(PartialEq, Serialize, Deserialize)]
pub(super) struct Stored {
    stdout: Blob,
    stderr: Blob,
    turns: Vec<u32>,
    started_at: i64,
    ended_at: i64,
}

impl Transcript {
    pub(super) fn starting_now() -> Self {
        let now = clock::now();
        Self { streams: Default::default(), turns: Vec::new(), started_at: now, ended_at: now }
    }

    pub(super) fn ending_now(self) -> Self {
        Self { ended_at: clock::now(), ..self }
    }

    /// `None` if it is dated in the future, as after the clock was set back.
    pub(super) fn age(&self) -> Option<Duration> {
        clock::now().checked_sub(self.started_at)?.try_into().ok().map(Duration::from_nanos)
    }

    pub(super) fn run_time(&self) -> Duration {
        clock::duration(self.ended_at.saturating_sub(self.started_at))
    }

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
        let Self { turns, started_at, ended_at, .. } = self;
        Stored { stdout, stderr, turns, started_at, ended_at }
    }

    pub(super) fn from_stored(stored: Stored) -> Option<Self> {
        let Stored { stdout, stderr, turns, started_at, ended_at } = stored;
        let streams = [stdout.into_bytes()?, stderr.into_bytes()?];
        let transcript = Self { streams, turns, started_at, ended_at };
        let replayed: usize = transcript.pieces().map(|(_, bytes)| bytes.len()).sum();
        (replayed == transcript.streams.iter().map(Vec::len).sum::<usize>()).then_some(transcript)
    }
}
