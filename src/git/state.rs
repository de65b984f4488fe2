//! What changes the shape of a history without changing its ids.

use std::collections::BTreeMap;

use sha1::{Digest, Sha1};

use super::{ObjectFormat, ObjectId};
use crate::support::escape::excerpt;
use crate::{Error, Result, Token};

/// A repository's grafts, shallow commits and replace refs, as plain data.
///
/// ```
/// let token = mtac::git::GraphState::new().token();
/// assert_eq!(token.to_string(), "e01316f0daf27ab7725f4e3ec15a0d1b64f0a6bc");
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GraphState {
    /// `None` marks a shallow commit.
    grafts: BTreeMap<ObjectId, Option<Vec<ObjectId>>>,
    replacements: BTreeMap<ObjectId, ObjectId>,
}

impl GraphState {
    /// The state of a repository that has none of them.
    pub fn new() -> Self {
        Self::default()
    }

    /// Gives `commit` other parents. As in git, a commit's first graft wins.
    pub fn add_graft(&mut self, commit: ObjectId, parents: impl IntoIterator<Item = ObjectId>) {
        self.grafts.entry(commit).or_insert_with(|| Some(parents.into_iter().collect()));
    }

    /// Cuts the history at `commit`, overriding any graft for it.
    pub fn add_shallow(&mut self, commit: ObjectId) {
        self.grafts.insert(commit, None);
    }

    /// Records a replace ref. Add none while replace refs are turned off.
    pub fn add_replacement(&mut self, original: ObjectId, replacement: ObjectId) {
        self.replacements.insert(original, replacement);
    }

    /// Adds the content of an `info/grafts` file, skipping the lines that git skips.
    pub fn add_grafts_file(&mut self, text: &[u8], format: ObjectFormat) {
        for line in text.split(|&byte| byte == b'\n') {
            if let Some((commit, parents)) = parse_graft(line, format) {
                self.add_graft(commit, parents);
            }
        }
    }

    /// Adds the content of a `shallow` file.
    ///
    /// # Errors
    /// If a line does not start with an object id, which git too refuses.
    pub fn add_shallow_file(&mut self, text: &[u8], format: ObjectFormat) -> Result<()> {
        for (number, line) in (1..).zip(text.split_inclusive(|&byte| byte == b'\n')) {
            let bad = || {
                Error::invalid(format!("not an object id: {}", excerpt(line.trim_ascii_end())))
                    .on_line(number)
            };
            self.add_shallow(format.split_id(line).ok_or_else(bad)?.0);
        }
        Ok(())
    }

    /// The parents that a graft or a shallow boundary gives `commit` in place of its own.
    pub fn grafted_parents(&self, commit: &ObjectId) -> Option<&[ObjectId]> {
        self.grafts.get(commit).map(|parents| parents.as_deref().unwrap_or_default())
    }

    pub(super) fn has_replacements(&self) -> bool {
        !self.replacements.is_empty()
    }

    pub(super) fn is_shallow(&self, commit: &ObjectId) -> bool {
        self.grafts.get(commit) == Some(&None)
    }

    /// The `info/grafts`, `shallow` and `packed-refs` that give a repository this state.
    pub(super) fn as_files(&self) -> [String; 3] {
        let [mut grafts, mut shallow, mut refs] = <[String; 3]>::default();
        for (commit, parents) in &self.grafts {
            let file = if parents.is_some() { &mut grafts } else { &mut shallow };
            let parents = parents.iter().flatten().map(|parent| format!(" {parent}"));
            *file += &format!("{commit}{}\n", String::from_iter(parents));
        }
        for (original, replacement) in &self.replacements {
            refs += &format!("{replacement} refs/replace/{original}\n");
        }
        [grafts, shallow, refs]
    }

    /// The validity token of anything computed from the shape of the history.
    pub fn token(&self) -> Token {
        let mut hasher = Sha1::new();
        hasher.update("grafts");
        for (commit, parents) in &self.grafts {
            hasher.update(commit);
            match parents {
                None => hasher.update("shallow"),
                Some(parents) => {
                    hasher.update((parents.len() as u32).to_be_bytes());
                    parents.iter().for_each(|parent| hasher.update(parent));
                }
            }
        }
        hasher.update("replace");
        for (original, replacement) in &self.replacements {
            hasher.update(original);
            hasher.update(replacement);
        }
        Token::new(hasher.finalize().into())
    }
}

/// Git wants exactly one space character between ids, trims the end, and then stops at a NUL.
fn parse_graft(line: &[u8], format: ObjectFormat) -> Option<(ObjectId, Vec<ObjectId>)> {
    let is_space = |byte: &u8| b" \t\r".contains(byte);
    let end = line.iter().rposition(|byte| !is_space(byte))?;
    let line = line[..=end].split(|&byte| byte == 0).next()?;
    let (commit, mut rest) = format.split_id(line)?;
    let mut parents = Vec::new();
    while let Some((separator, after)) = rest.split_first() {
        let (parent, after) = format.split_id(after).filter(|_| is_space(separator))?;
        parents.push(parent);
        rest = after;
    }
    Some((commit, parents))
}
