//! Which files change all the time, and which of those only grow.

use std::path::{Path, PathBuf};

use super::Settings;
use crate::hash::Matcher;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Volatility {
    AnyChange,
    AppendOnly,
}

/// The patterns under one root.
pub(super) struct VolatileMatcher {
    root: PathBuf,
    matchers: [(Matcher, Volatility); 2],
}

impl VolatileMatcher {
    pub(super) fn new(root: &Path, settings: &Settings) -> Self {
        let matchers = [
            (settings.append_only.under(root), Volatility::AppendOnly),
            (settings.any_change.under(root), Volatility::AnyChange),
        ];
        Self { root: root.to_owned(), matchers }
    }

    pub(super) fn of(&self, relative: &Path) -> Option<Volatility> {
        let covering =
            self.matchers.iter().find(|(matcher, _)| matcher.covers(&self.root, relative));
        covering.map(|(_, volatility)| *volatility)
    }
}
