//! A command's two output streams, the order in which they came, and when it ran.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::support::clock;

/// The most output that a [`Run`](super::Run) caches, both streams together, in bytes: 16 MiB.
pub const MAX_OUTPUT_LEN: usize = 16 << 20;

/// The two streams are numbered: 0 is standard output, and 1 is standard error.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Transcript {
    #[serde(with = "blob")]
    stdout: Vec<u8>,
    #[serde(with = "blob")]
    stderr: Vec<u8>,
    /// The lengths of the pieces, from standard output and standard error in turn.
    turns: Vec<u32>,
    /// In nanoseconds since the epoch.
    pub(super) started_at: i64,
    pub(super) ended_at: i64,
    /// Whether a piece was dropped because it would have passed [`MAX_OUTPUT_LEN`].
    #[serde(skip)]
    pub(super) is_past_limit: bool,
}

impl Transcript {
    /// `None` if it is dated in the future, as after the clock was set back.
    pub(super) fn age(&self) -> Option<Duration> {
        clock::now().checked_sub(self.started_at)?.try_into().ok().map(Duration::from_nanos)
    }

    pub(super) fn run_time(&self) -> Duration {
        clock::duration(self.ended_at.saturating_sub(self.started_at))
    }

    pub(super) fn push(&mut self, stream: usize, bytes: &[u8]) {
        self.is_past_limit |= self.stdout.len() + self.stderr.len() + bytes.len() > MAX_OUTPUT_LEN;
        if !self.is_past_limit && !bytes.is_empty() {
            while self.turns.is_empty() || (self.turns.len() - 1) % 2 != stream {
                self.turns.push(0);
            }
            let last = self.turns.len() - 1;
            self.turns[last] += bytes.len() as u32;
            [&mut self.stdout, &mut self.stderr][stream].extend_from_slice(bytes);
        }
    }

    pub(super) fn pieces(&self) -> impl Iterator<Item = (usize, &[u8])> {
        let mut rest = [&self.stdout[..], &self.stderr[..]];
        let turns = (0..2).cycle().zip(&self.turns);
        turns.map_while(move |(stream, &len)| {
            Some((stream, rest[stream].split_off(..len as usize)?))
        })
    }
}

/// Stores a stream as text if it is text, and else as base64.
mod blob {
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

    use crate::content::entry::JsonBytes;

    pub(super) fn serialize<S: Serializer>(bytes: &[u8], to: S) -> Result<S::Ok, S::Error> {
        JsonBytes::new(bytes).serialize(to)
    }

    pub(super) fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<Vec<u8>, D::Error> {
        JsonBytes::deserialize(from)?.into_bytes().ok_or_else(|| de::Error::custom("not base64"))
    }
}
