//! The fingerprint of a change's paths and modes. Changes with different shapes are never equal.

use super::change::Change;
use super::diff::{File, Summary};
use crate::git::id::fingerprint;
use crate::git::objects::Objects;
use crate::{Result, Token};

#[derive(Default)]
struct Shape(u64);

impl Summary for Shape {
    type Value = [u8; 8];

    const OPTIONS: &[&str] = &[];

    fn file(&mut self, file: File<'_>) {
        // Settings can hide a submodule from git's comparison, so none counts here.
        if !file.is_submodule() {
            self.0 = self.0.wrapping_add(fingerprint(&file.heading()));
        }
    }

    fn finish(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }
}

impl Objects<'_> {
    pub(in crate::git) fn shapes(&self, changes: &[Change]) -> Result<Vec<u64>> {
        let map = ("patch-shapes", Token::builder().part("mtac patch shapes 1"));
        let compute = |unknown: &[Change]| self.summarise::<Shape>(unknown);
        let shapes = self.cached_or_computed(map, changes, compute)?;
        Ok(shapes.into_iter().map(u64::from_be_bytes).collect())
    }
}
