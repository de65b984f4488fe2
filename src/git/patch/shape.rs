//! The fingerprint of a change's paths and modes. Changes with different shapes are never equal.

use super::Change;
use super::diff::{File, Summary, fingerprint};
use crate::git::{GraphState, Repository};
use crate::{Result, Token};

#[derive(Default)]
struct Shape(u64);

impl Summary for Shape {
    type Value = u64;

    const OPTIONS: &[&str] = &[];

    fn file(&mut self, file: File<'_>) {
        // Settings can hide a submodule from git's comparison, so none counts here.
        if !file.is_submodule() {
            self.0 = self.0.wrapping_add(fingerprint(&file.heading()));
        }
    }

    fn finish(self) -> u64 {
        self.0
    }
}

impl Repository {
    pub(in crate::git) fn shapes(
        &self,
        state: &GraphState,
        changes: &[Change],
    ) -> Result<Vec<u64>> {
        let table = ("patch-shapes", Token::builder().part("mtac patch shapes 1"));
        self.through_table(state, table, changes, |unknown| self.summarise::<Shape>(state, unknown))
    }
}
