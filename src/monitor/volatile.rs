//! Which files change all the time, and which of those only grow.

use std::path::{Path, PathBuf};

use super::History;
use crate::hash::{Matcher, Patterns};

#[derive(Clone, Debug, Default)]
pub(super) struct Volatile {
    pub(super) any_change: Patterns,
    pub(super) append_only: Patterns,
    pub(super) history: Option<History>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Volatility {
    AnyChange,
    AppendOnly,
}

/// The patterns under one root.
pub(super) struct Classifier {
    root: PathBuf,
    matchers: [(Matcher, Volatility); 2],
}

impl Volatile {
    pub(super) fn under(&self, root: &Path) -> Classifier {
        let matchers = [
            (self.append_only.under(root), Volatility::AppendOnly),
            (self.any_change.under(root), Volatility::AnyChange),
        ];
        Classifier { root: root.to_owned(), matchers }
    }
}

impl Classifier {
    pub(super) fn of(&self, relative: &Path) -> Option<Volatility> {
        let covering =
            self.matchers.iter().find(|(matcher, _)| matcher.covers(&self.root, relative));
        covering.map(|(_, volatility)| *volatility)
    }
}
