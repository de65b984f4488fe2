//! Glob patterns that pick files out of a tree.

use std::path::Path;

use globset::{Glob, GlobBuilder, GlobSet, GlobSetBuilder};

use crate::support::sys::{self, bytes_of};
use crate::{Error, Result, escaped};

/// A set of globs, much as in `.gitignore`.
///
/// | Pattern | Matches |
/// | --- | --- |
/// | `*.log` | That name at any depth |
/// | `build/` | Only a directory of that name, at any depth |
/// | `docs/*.md`, `/notes` | That path from the root of the walk, or as the walk prints it if the root is spelled out |
/// | `src/**/*.rs` | `**` crosses directories, and `*` does not |
///
/// A pattern that matches a directory covers everything in it. There is no negation, and a wildcard
/// never stands for the root or what is above it.
#[derive(Clone, Debug, Default)]
pub struct Patterns {
    globs: Vec<Pattern>,
    from_root: Sets,
}

#[derive(Clone, Debug)]
struct Pattern {
    glob: Glob,
    is_for_dirs_only: bool,
}

#[derive(Clone, Debug, Default)]
struct Sets {
    of_files: GlobSet,
    of_dirs: GlobSet,
}

impl Patterns {
    /// Compiles the globs.
    ///
    /// # Errors
    /// If one is malformed.
    pub fn new(globs: impl IntoIterator<Item: AsRef<str>>) -> Result<Self> {
        let mut patterns = Vec::new();
        for given in globs {
            let text = sys::with_slashes(given.as_ref().as_bytes());
            let text = String::from_utf8_lossy(&text);
            let body = text.trim_end_matches('/');
            let spellings = match body.strip_prefix("./").or(body.strip_prefix('/')) {
                Some(from_root) => vec![from_root.to_owned(), body.to_owned()],
                None if body.contains('/') => vec![body.to_owned()],
                None => vec![format!("**/{body}")],
            };
            for spelling in spellings.iter().filter(|_| !body.is_empty()) {
                let glob = compile(spelling).map_err(|cause| {
                    Error::invalid(format!(
                        "bad pattern '{}': {}",
                        escaped(given.as_ref()),
                        cause.kind()
                    ))
                })?;
                patterns.push(Pattern { glob, is_for_dirs_only: text.ends_with('/') });
            }
        }
        Ok(Self { from_root: Sets::new(&patterns)?, globs: patterns })
    }

    /// Whether what they match in a directory is the same by whatever path it is reached.
    pub(super) fn go_by_name(&self) -> bool {
        let is_name = |text: &str| text.strip_prefix("**/").is_some_and(|name| !name.contains('/'));
        self.globs.iter().all(|pattern| is_name(pattern.glob.glob()))
    }

    /// The patterns as they apply in a walk of `root`.
    pub(crate) fn under(&self, root: &Path) -> Matcher {
        let root = sys::with_slashes(bytes_of(root));
        let depth = root.strip_suffix(b"/").unwrap_or(&root).split(|&byte| byte == b'/').count();
        let spelled: Vec<_> =
            self.globs.iter().filter_map(|pattern| pattern.spelling_out(depth)).collect();
        Matcher {
            from_root: self.from_root.clone(),
            as_printed: Sets::new(&spelled).unwrap_or_default(),
        }
    }
}

fn compile(text: &str) -> Result<Glob, globset::Error> {
    GlobBuilder::new(text).literal_separator(true).build()
}

impl Pattern {
    /// The pattern for whole paths, if its first `depth` names have no wildcard.
    fn spelling_out(&self, depth: usize) -> Option<Self> {
        let text = self.glob.glob().trim_start_matches("**/");
        let rest = text.splitn(depth + 1, '/').nth(depth)?;
        let root = text[..text.len() - rest.len()].replace("\\*", "").replace("\\?", "");
        // `**/build/**` is about directories called build, not about all of a root that is.
        let is_about_names =
            text != self.glob.glob() && rest.chars().all(|letter| "*/".contains(letter));
        let glob =
            (!root.contains(['*', '?']) && !is_about_names).then(|| compile(text).ok())??;
        Some(Self { glob, ..*self })
    }
}

impl Sets {
    fn new(patterns: &[Pattern]) -> Result<Self> {
        let build = |for_dirs: bool| {
            let mut set = GlobSetBuilder::new();
            for pattern in patterns.iter().filter(|pattern| for_dirs || !pattern.is_for_dirs_only) {
                set.add(pattern.glob.clone());
            }
            set.build().map_err(|cause| Error::invalid(cause.kind()))
        };
        Ok(Self { of_files: build(false)?, of_dirs: build(true)? })
    }

    fn matches(&self, path: &Path, is_dir: bool) -> bool {
        let set = if is_dir { &self.of_dirs } else { &self.of_files };
        !set.is_empty() && set.is_match(path)
    }
}

/// [`Patterns`] under one root.
pub(crate) struct Matcher {
    from_root: Sets,
    as_printed: Sets,
}

impl Matcher {
    pub(super) fn is_empty(&self) -> bool {
        self.from_root.of_dirs.is_empty()
    }

    /// Whether a pattern matches this entry itself.
    pub(super) fn matches(&self, path: &Path, relative: &Path, is_dir: bool) -> bool {
        self.from_root.matches(relative, is_dir) || self.as_printed.matches(path, is_dir)
    }

    /// Whether a pattern matches the file at `relative` under `root`, or a directory between them.
    #[cfg(any(feature = "content", feature = "monitor"))]
    pub(crate) fn covers(&self, root: &Path, relative: &Path) -> bool {
        let entries = relative.ancestors().take_while(|entry| !entry.as_os_str().is_empty());
        let mut entries = entries.enumerate();
        !self.is_empty()
            && entries.any(|(height, entry)| self.matches(&root.join(entry), entry, height > 0))
    }
}
