//! Comparing the names of refs as the repository's disk does.
//!
//! Git keeps refs in files. On a disk that ignores case, `Develop` therefore finds the branch
//! `develop`, and `feature/two` is listed as `Feature/two` if that directory was there first.

use super::Repository;

/// Whether names that differ only in case are the same ref.
#[derive(Clone, Copy)]
pub(super) struct NameRules {
    pub(super) ignores_case: bool,
}

impl NameRules {
    /// A form of `name` that is equal for all spellings of one ref.
    pub(super) fn fold(self, name: &[u8]) -> Vec<u8> {
        match self.ignores_case {
            true => String::from_utf8_lossy(name).to_uppercase().into_bytes(),
            false => name.to_vec(),
        }
    }

    pub(super) fn same(self, one: &[u8], other: &[u8]) -> bool {
        one == other || (self.ignores_case && self.fold(one) == self.fold(other))
    }

    /// The option that makes git's patterns match by these rules, though only for ASCII.
    pub(super) fn git_option(self) -> Option<&'static str> {
        self.ignores_case.then_some("--ignore-case")
    }
}

impl Repository {
    /// Whether the disk takes names that differ only in case for the same. For the command's use.
    #[doc(hidden)]
    pub fn ignores_case(&self) -> bool {
        // `core.ignoreCase` would be wrong for a repository that was copied from another disk.
        self.common_dir.join("ReFs").exists()
    }

    pub(super) fn name_rules(&self) -> NameRules {
        NameRules { ignores_case: self.ignores_case() }
    }
}
