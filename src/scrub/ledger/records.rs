//! A list of records, kept in their encoded form because that takes the least memory.

use std::io;

use super::format::{Baseline, Reader, is_displaced, known_bad_name, name_of};
use crate::{Error, Result};

#[derive(Default)]
pub(crate) struct Records {
    bytes: Vec<u8>,
    starts: Vec<usize>,
}

impl Records {
    pub(super) fn read(mut input: Reader) -> io::Result<Self> {
        let mut records = Self::default();
        records.bytes.try_reserve_exact(input.len.try_into().unwrap_or(usize::MAX))?;
        while let Some(record) = input.next()? {
            records.push_encoded(record);
        }
        Ok(records)
    }

    pub(crate) fn push(&mut self, name: &[u8], baseline: &Baseline) -> Result<()> {
        let start = self.bytes.len();
        baseline
            .encode(name, &mut self.bytes)
            .map(|()| self.starts.push(start))
            .ok_or_else(|| Error::invalid("the path is too long for the ledger"))
    }

    pub(super) fn push_encoded(&mut self, record: &[u8]) {
        self.starts.push(self.bytes.len());
        self.bytes.extend_from_slice(record);
    }

    pub(crate) fn len(&self) -> usize {
        self.starts.len()
    }

    pub(super) fn encoded(&self, number: usize) -> &[u8] {
        let end = self.starts.get(number + 1).copied().unwrap_or(self.bytes.len());
        &self.bytes[self.starts[number]..end]
    }

    pub(crate) fn name(&self, number: usize) -> &[u8] {
        name_of(&self.bytes[self.starts[number]..])
    }

    pub(crate) fn baseline(&self, number: usize) -> Baseline {
        Baseline::decode(self.encoded(number)).expect("each record was checked or made here")
    }

    /// Whether the record has a [`known_bad_name`].
    pub(crate) fn is_known_bad(&self, number: usize) -> bool {
        let name = self.name(number);
        is_displaced(name) && name == known_bad_name(name, self.baseline(number).bad_digest)
    }

    pub(crate) fn baselines(&self) -> impl Iterator<Item = (usize, Baseline)> {
        (0..self.len()).map(|number| (number, self.baseline(number)))
    }

    /// Of records in the order of their names, how many come before `name`.
    pub(crate) fn count_before(&self, name: &[u8]) -> usize {
        self.starts.partition_point(|&start| name_of(&self.bytes[start..]) < name)
    }
}
