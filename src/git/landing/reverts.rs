//! The commits whose messages say that they revert others. After a conflict, only that tells a
//! revert from an ordinary edit.

use hashbrown::{HashMap, HashSet};

use super::condition::Invalidation;
use crate::Result;
use crate::git::ObjectId;
use crate::git::id::fingerprint;
use crate::git::objects::Objects;

const PHRASE: &[u8] = b"This reverts commit";

/// `git revert --reference` writes at least this many digits of an id.
const DIGITS: usize = 7;

/// How a message names a commit: by the first [`DIGITS`] digits of its id, or a hash of its subject.
type Name = u64;

#[derive(Default)]
pub(super) struct Reverts {
    subjects: HashMap<ObjectId, Name>,
    /// For each name, the commits whose messages have it, each with all the digits that it gives.
    by_name: HashMap<Name, Vec<(String, ObjectId)>>,
}

impl Reverts {
    pub(super) fn read(&mut self, git: &Objects<'_>, commits: HashSet<ObjectId>) -> Result<()> {
        let unread = commits.into_iter().filter(|commit| !self.subjects.contains_key(commit));
        git.read_each(&Vec::from_iter(unread), |commit, content| {
            let subject = subject_of(content);
            self.subjects.insert(commit, fingerprint(subject));
            let mut names = Vec::new();
            for at in memchr::memmem::find_iter(content, PHRASE) {
                let rest = content[at + PHRASE.len()..].trim_ascii_start().iter();
                let digits = String::from_iter(
                    rest.map(|byte| char::from(*byte)).take_while(char::is_ascii_hexdigit),
                );
                let name =
                    digits.get(..DIGITS).and_then(|name| Name::from_str_radix(name, 16).ok());
                names.extend(name.map(|name| (name, digits)));
            }
            // A squash of a revert may keep only its subject.
            if let Some(rest) = subject.strip_prefix(b"Revert \"").filter(|_| names.is_empty()) {
                let quoted = rest.iter().rposition(|byte| *byte == b'"').map(|end| &rest[..end]);
                names.extend(quoted.map(|quoted| (fingerprint(quoted), String::new())));
            }
            for (name, digits) in names {
                self.by_name.entry(name).or_default().push((digits, commit));
            }
        })
    }

    /// The conditions that these messages meet.
    pub(super) fn conditions_met(&self) -> impl Iterator<Item = Invalidation> {
        self.by_name.keys().copied().map(Invalidation::Reverts)
    }

    /// The commits that say they revert `commit`: by its id or, if its own message was read, by its
    /// subject. The conditions that another such commit would meet are added to `conditions`.
    pub(super) fn of(&self, commit: ObjectId, conditions: &mut Vec<Invalidation>) -> Vec<ObjectId> {
        let names = [commit.prefix() >> (64 - 4 * DIGITS)]
            .into_iter()
            .chain(self.subjects.get(&commit).copied());
        conditions.extend(names.clone().map(Invalidation::Reverts));
        let all = names.filter_map(|name| self.by_name.get(&name)).flatten();
        all.filter(|(digits, _)| commit.to_string().starts_with(digits))
            .map(|(_, by)| *by)
            .collect()
    }
}

/// The first line of a commit object's message.
pub(super) fn subject_of(commit: &[u8]) -> &[u8] {
    let lines = commit.split(|byte| *byte == b'\n');
    lines.skip_while(|line| !line.is_empty()).nth(1).unwrap_or_default()
}
