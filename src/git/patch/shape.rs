//! A change's *shape* is a hash of its paths and modes. Changes with different shapes are never equal.

use super::change::Change;
use super::diff::File;
use crate::git::id::fingerprint;
use crate::git::objects::Objects;
use crate::{Result, Token};

fn shape(files: &[File]) -> [u8; 8] {
    // Settings can hide a submodule from git's comparison, so none counts here.
    let counted = files.iter().filter(|file| !file.is_submodule());
    counted.map(|file| fingerprint(&file.heading())).fold(0, u64::wrapping_add).to_be_bytes()
}

impl Objects<'_> {
    pub(in crate::git) fn shapes(&self, changes: &[Change]) -> Result<Vec<u64>> {
        let map = ("patch-shapes", Token::builder().part("mtac patch shapes 1"));
        let compute = |unknown: &[Change]| self.summarise(unknown, &[], |files, _| shape(files));
        let shapes = self.cached_or_computed(map, changes, compute)?;
        Ok(shapes.into_iter().map(u64::from_be_bytes).collect())
    }
}
