//! Writing a table in whole, aligned blocks.

use std::io;

/// Writes of one aligned huge page let the page cache hold the table in huge pages.
pub(super) const BLOCK_LEN: usize = 2 << 20;

/// Gathers runs of bytes, and passes each full block to `write`.
pub(super) struct Blocks<W> {
    pub(super) partial: Vec<u8>,
    pub(super) write: W,
}

impl<W: FnMut(&[u8]) -> io::Result<()>> Blocks<W> {
    #[inline]
    pub(super) fn add(&mut self, mut run: &[u8]) -> io::Result<()> {
        while let Some((fill, rest)) = run.split_at_checked(BLOCK_LEN - self.partial.len()) {
            run = rest;
            if self.partial.is_empty() {
                (self.write)(fill)?;
            } else {
                self.partial.extend_from_slice(fill);
                (self.write)(&self.partial)?;
                self.partial.clear();
            }
        }
        self.partial.extend_from_slice(run);
        Ok(())
    }
}
