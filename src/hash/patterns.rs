//! Glob patterns that pick files out of a tree.

use std::path::Path;

use globset::{Candidate, GlobBuilder, GlobSet, GlobSetBuilder};

use crate::{Error, Result, escaped};

/// A set of globs, much as in `.gitignore`.
///
/// | Pattern | Matches |
/// | --- | --- |
/// | `*.log` | That name at any depth |
/// | `build/` | Only a directory of that name, at any depth |
/// | `docs/*.md`, `/notes` | That path, from the root of the walk or as the walk prints it |
/// | `src/**/*.rs` | `**` crosses directories, and `*` does not |
///
/// A pattern that matches a directory covers everything in it. There is no negation.
#[derive(Clone, Debug, Default)]
pub struct Patterns {
    of_files: GlobSet,
    of_dirs: GlobSet,
}

impl Patterns {
    /// Compiles the globs.
    ///
    /// # Errors
    /// If one is malformed.
    pub fn new(globs: impl IntoIterator<Item: AsRef<str>>) -> Result<Self> {
        let (mut of_files, mut of_dirs) = (GlobSetBuilder::new(), GlobSetBuilder::new());
        for text in globs {
            let text = text.as_ref();
            let body = text.trim_end_matches('/');
            let spellings = match body.strip_prefix("./").or(body.strip_prefix('/')) {
                Some(from_root) => vec![from_root.to_owned(), body.to_owned()],
                None if body.contains('/') => vec![body.to_owned()],
                None => vec![format!("**/{body}")],
            };
            for spelling in spellings.iter().filter(|_| !body.is_empty()) {
                let glob = GlobBuilder::new(spelling).literal_separator(true).build().map_err(
                    |cause| {
                        Error::invalid(format!("bad pattern '{}': {}", escaped(text), cause.kind()))
                    },
                )?;
                if !text.ends_with('/') {
                    of_files.add(glob.clone());
                }
                of_dirs.add(glob);
            }
        }
        let build = |set: GlobSetBuilder| set.build().map_err(|cause| Error::invalid(cause.kind()));
        Ok(Self { of_files: build(of_files)?, of_dirs: build(of_dirs)? })
    }

    /// Whether a pattern matches this entry itself.
    pub(super) fn matches(&self, path: &Path, relative: &Path, is_dir: bool) -> bool {
        let set = if is_dir { &self.of_dirs } else { &self.of_files };
        !set.is_empty()
            && [relative, path].iter().any(|path| set.is_match_candidate(&Candidate::new(path)))
    }

    /// Whether a pattern matches the entry at `relative` under `root`, or a directory between them.
    #[cfg(feature = "monitor")]
    pub(crate) fn covers(&self, root: &Path, relative: &Path, is_dir: bool) -> bool {
        let entries = relative.ancestors().take_while(|entry| !entry.as_os_str().is_empty());
        let mut entries = entries.enumerate();
        !self.of_dirs.is_empty()
            && entries
                .any(|(height, entry)| self.matches(&root.join(entry), entry, is_dir || height > 0))
    }
}
