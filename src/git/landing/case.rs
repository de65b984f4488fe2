//! What is known so far of one branch that the target does not reach, and the states of its judging.

use super::branch::Branch;
use super::condition::Invalidation;
use super::edit::Edit;
use crate::git::{MergeStatus, ObjectId};

/// Where and how a branch's work arrived.
#[derive(Clone)]
pub(super) struct Landing {
    /// A position on the mainline.
    pub(super) at: usize,
    pub(super) status: MergeStatus,
    /// The target's commits that hold the work.
    pub(super) upstream: Vec<ObjectId>,
}

/// A commit of the mainline that took landed work back.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Undo {
    pub(super) at: usize,
    /// Merging the branch would not bring back what was undone, so a later merge that changes
    /// nothing proves nothing. That is so if the branch has since merged the undone work back from
    /// the target, or if that work only led back to what the base has.
    pub(super) is_invisible_to_merges: bool,
}

/// How far the judging of a branch has come.
///
/// ```text
///              a merge changes nothing          no undo follows
/// Searching ---------------------------> Found -----------------> Landed
///   |  ^                                  | |
///   |  '------ an undo follows -----------' | an undo follows that no merge can see
///   |                                       v
///   |-- no candidate left, after an undo --> Reverted
///   '-- no candidate left -----------------> NotLanded
/// ```
pub(super) enum State {
    /// A landing is sought at the position `from` or later.
    Searching {
        from: usize,
    },
    /// Merging the branch at this position changes nothing. An undo has not been looked for yet.
    Found {
        at: usize,
    },
    Landed(Landing),
    /// It landed, the commit at this position undid that, and it has not landed again.
    Reverted {
        at: usize,
    },
    NotLanded,
}

/// One branch while it is being judged.
pub(super) struct Case {
    pub(super) branch: Branch,
    pub(super) state: State,
    /// The branch's whole change. The files that the target changes least often come first.
    pub(super) edits: Vec<Edit>,
    /// The change of each of its commits, if it has several. They are read once it has been found.
    pub(super) commit_edits: Vec<Vec<Edit>>,
    /// A check could not be made because an object is missing, so the verdict is not cached. A landing
    /// that was found all the same stands, though it might have come earlier or in another way.
    pub(super) lacks_objects: bool,
    pub(super) conditions: Conditions,
    /// The last landing that was undone, and the position of that undo.
    undone: Option<(Landing, usize)>,
}

impl Case {
    pub(super) fn new(branch: Branch, conditions: Vec<Invalidation>) -> Self {
        Self {
            branch,
            state: State::NotLanded,
            edits: Vec::new(),
            commit_edits: Vec::new(),
            lacks_objects: false,
            conditions: Conditions(conditions),
            undone: None,
        }
    }

    pub(super) fn is_searching(&self) -> bool {
        matches!(self.state, State::Searching { .. })
    }

    pub(super) fn all_edits(&self) -> impl Iterator<Item = &Edit> {
        self.edits.iter().chain(self.commit_edits.iter().flatten())
    }

    /// The next position after `position` at which one of its files changes.
    pub(super) fn next_change(&self, position: usize) -> Option<usize> {
        self.edits.iter().filter_map(|edit| Some(edit.history.after(position).first()?.at)).min()
    }

    /// Moves on from [`State::Searching`] when no candidate is left.
    pub(super) fn end_search(&mut self) {
        let reverted = |(_, at): &(Landing, usize)| State::Reverted { at: *at };
        self.state = self.undone.as_ref().map_or(State::NotLanded, reverted);
    }

    /// Moves on from [`State::Found`], now that it is known whether the landing was undone.
    pub(super) fn conclude(&mut self, landing: Landing, undo: Option<Undo>) {
        // If a merge changes nothing at the very commit that looked like an undo, that was no undo,
        // and the earlier landing stands.
        let mistaken = self.undone.take().filter(|(_, undone_at)| *undone_at == landing.at);
        let landing = mistaken.map_or(landing, |(earlier, _)| earlier);
        self.state = match undo {
            None => State::Landed(landing),
            Some(Undo { at, is_invisible_to_merges: true }) => State::Reverted { at },
            Some(Undo { at, .. }) => {
                self.undone = Some((landing, at));
                State::Searching { from: at }
            }
        };
    }
}

/// A verdict holds for a later target unless a new commit meets one of these.
#[derive(Default)]
pub(super) struct Conditions(pub(super) Vec<Invalidation>);

impl Conditions {
    /// Adds a condition on the file of `edit`.
    pub(super) fn invalidate_on(&mut self, condition: Invalidation, edit: &Edit) {
        self.0.push(condition);
        // After a rename, a new file may take the old path.
        if edit.latest_path() != edit.change.path {
            self.0.push(Invalidation::Touches(edit.change.path));
        }
    }

    pub(super) fn invalidate_on_any_change(&mut self, edits: &[Edit]) {
        edits
            .iter()
            .for_each(|edit| self.invalidate_on(Invalidation::Touches(edit.latest_path()), edit));
    }
}
