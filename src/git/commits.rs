//! Reading commits' parents from git.

use std::collections::VecDeque;
use std::io::Write;

use hashbrown::{HashMap, HashSet};

use super::plumbing::{Process, unexpected};
use super::{GraphState, ObjectFormat, ObjectId};
use crate::{Error, ErrorKind, Result};

/// Requests sent ahead of their answers. They fit the smallest pipe, so sending never blocks.
const MAX_IN_FLIGHT: usize = 60;

pub(super) type Parents = HashMap<ObjectId, Vec<ObjectId>>;

/// Calls `visit` with each commit that `git rev-list --parents` prints, and its parents.
pub(super) fn for_each(
    git: Process,
    format: ObjectFormat,
    mut visit: impl FnMut(ObjectId, Vec<ObjectId>),
) -> Result<()> {
    let never = |commit, parents| {
        visit(commit, parents);
        false
    };
    find(git, format, never).map(drop)
}

/// As [`for_each`], but only as far as the first commit that is wanted.
pub(super) fn find(
    git: Process,
    format: ObjectFormat,
    mut is_wanted: impl FnMut(ObjectId, Vec<ObjectId>) -> bool,
) -> Result<Option<ObjectId>> {
    git.find_line(|line| {
        let words = line.split(|&byte| byte == b' ');
        let mut ids = words.map(|word| format.split_id(word).map(|(id, _)| id));
        let (commit, parents) =
            ids.next().flatten().zip(ids.collect()).ok_or_else(|| unexpected(line))?;
        Ok(is_wanted(commit, parents).then_some(commit))
    })
}

/// Reads what `tips` reach short of known commits, through `git cat-file --batch`. That applies
/// replace refs but not grafts. `rev-list` cannot be told to stop at whatever a cache holds.
pub(super) fn read_unknown(
    mut git: Process,
    format: ObjectFormat,
    state: &GraphState,
    tips: &[ObjectId],
    is_known: impl Fn(ObjectId) -> bool,
) -> Result<Parents> {
    let mut seen = HashSet::new();
    let mut is_wanted = |id: &ObjectId| !is_known(*id) && seen.insert(*id);
    let mut queue: VecDeque<ObjectId> = tips.iter().copied().filter(&mut is_wanted).collect();
    let (mut graph, mut in_flight, mut buffer) = (Parents::new(), 0, Vec::new());
    loop {
        buffer.clear();
        for id in queue.iter().take(MAX_IN_FLIGHT).skip(in_flight) {
            writeln!(buffer, "{id}")?;
            in_flight += 1;
        }
        git.send(&buffer)?;
        let Some(commit) = queue.pop_front() else { return Ok(graph) };
        in_flight -= 1;
        let own_parents = receive_parents(&mut git, format, commit, &mut buffer)?;
        let parents = state.grafted_parents(&commit).map_or(own_parents, <[_]>::to_vec);
        queue.extend(parents.iter().copied().filter(&mut is_wanted));
        graph.insert(commit, parents);
    }
}

fn receive_parents(
    git: &mut Process,
    format: ObjectFormat,
    commit: ObjectId,
    buffer: &mut Vec<u8>,
) -> Result<Vec<ObjectId>> {
    git.receive_line(buffer)?;
    let size = format.split_id(buffer).and_then(|(_, rest)| rest.strip_prefix(b" commit "));
    let size: Option<u64> = size.and_then(|size| std::str::from_utf8(size).ok()?.parse().ok());
    git.receive(size.ok_or_else(|| not_a_commit(commit))?.saturating_add(1), buffer)?;
    // The parents are the lines right after the tree's; a message may have such lines too.
    let lines = buffer.split(|&byte| byte == b'\n').skip(1);
    let parents = lines.map_while(|line| line.strip_prefix(b"parent "));
    parents.map(|digits| Ok(format.split_id(digits).ok_or_else(|| unexpected(digits))?.0)).collect()
}

pub(super) fn not_a_commit(id: ObjectId) -> Error {
    Error::new(ErrorKind::Git, format!("{id} is missing or is not a commit"))
}
