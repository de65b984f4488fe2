//! The steps to a verdict, each taken for all branches at once so that few gits are started.

use hashbrown::{HashMap, HashSet};

use super::branch::{Branch, find_changed_files};
use super::cache::BranchVerdict;
use super::case::{Case, Landing, State};
use super::condition::Invalidation;
use super::edit::Edit;
use super::label::label;
use super::mainline::{FileOrigin, Mainline};
use super::reverts::Reverts;
use super::search::search;
use super::text::{Missing, Texts};
use super::undo::{first_undo, soon_after};
use crate::Result;
use crate::git::graph::Graph;
use crate::git::objects::Objects;
use crate::git::patch::{Change, FileChange};
use crate::git::settings::GitVersion;
use crate::git::{Doubt, MergeStatus, Merged, ObjectId};

/// For a tip, an earlier target up to which it is known not to have landed.
pub(super) type SearchedUntil = HashMap<ObjectId, ObjectId>;

/// The verdict for each of `tips`.
pub(super) fn judge(
    git: &Objects<'_>,
    version: &GitVersion,
    target: ObjectId,
    tips: &[ObjectId],
    searched_until: &SearchedUntil,
) -> Result<Vec<BranchVerdict>> {
    let graph = &Graph::read(git, target, tips)?;
    let tips = Vec::from_iter(tips.iter().map(|tip| graph.numbers[tip]));
    let unreached =
        Vec::from_iter(tips.iter().copied().filter(|tip| graph.arrival[*tip].is_none()));
    let mut cases = new_cases(git, graph, &unreached)?;

    let (mut mainline, texts, mut reverts) =
        (Mainline::new(git, graph), Texts::default(), Reverts::default());
    start_searches(&mut mainline, &mut cases)?;
    // What an earlier run has searched in vain is skipped.
    for (case, tip) in cases.iter_mut().zip(unreached) {
        let earlier = searched_until.get(&graph.ids[tip]).and_then(|id| graph.numbers.get(id));
        let searched = earlier.and_then(|earlier| graph.arrival[*earlier]);
        if let (Some(searched), State::Searching { from }) = (searched, &case.state) {
            // If none of its files has changed since, that position is tried again, because the
            // attempt yields the verdict's invalidation conditions.
            let next = case.next_change(searched).unwrap_or(searched);
            case.state = State::Searching { from: next.max(*from) };
        }
    }
    while cases.iter().any(Case::is_searching) {
        search(&mainline, &texts, version, &mut cases)?;
        let mut found = Vec::from_iter(cases.iter_mut().filter_map(|case| match case.state {
            State::Found { at } => Some((case, at)),
            _ => None,
        }));
        read_commit_edits(&mut mainline, &mut found)?;
        let landings = label(&mainline, version, &mut found)?;
        let found = found.into_iter().map(|(case, _)| case).zip(landings).collect();
        check_for_undos(&mainline, &texts, &mut reverts, found)?;
    }

    let mut cases = cases.into_iter();
    let verdict = |tip: usize| match graph.arrival[tip] {
        Some(at) => {
            let merged = Merged::at(graph.id_at(at), MergeStatus::Merged, vec![graph.ids[tip]]);
            Some(BranchVerdict { merged, conditions: Some(Vec::new()) })
        }
        None => cases.next().map(|case| verdict_of(case, git, graph, tip)),
    };
    Ok(tips.into_iter().filter_map(verdict).collect())
}

/// A case for each tip, with the files that its branch changes.
fn new_cases(git: &Objects<'_>, graph: &Graph, tips: &[usize]) -> Result<Vec<Case>> {
    let mut branches = Vec::from_iter(tips.iter().map(|tip| Branch::new(graph, *tip)));
    // Once the target reaches one of a branch's commits, the branch has other merge bases.
    let reaches = |root: usize| Invalidation::Reaches(graph.ids[root].prefix());
    let conditions = branches.iter().map(|branch| branch.roots(graph).map(reaches).collect());
    let conditions = Vec::from_iter(conditions);
    find_changed_files(git, graph, &mut branches)?;
    Ok(branches.into_iter().zip(conditions).map(|(branch, all)| Case::new(branch, all)).collect())
}

/// Moves each case on from [`State::Found`].
fn check_for_undos(
    mainline: &Mainline<'_>,
    texts: &Texts,
    reverts: &mut Reverts,
    found: Vec<(&mut Case, Landing)>,
) -> Result<()> {
    let (git, graph) = (mainline.git, mainline.graph);
    // A message can count as a revert where a branch's file changes, or soon after its landing.
    let edits = found.iter().flat_map(|(case, _)| case.all_edits());
    let changed = edits.flat_map(|edit| &edit.history.steps).map(|step| step.at);
    let soon = found.iter().flat_map(|(_, landing)| soon_after(landing.at, graph));
    let positions = HashSet::<usize>::from_iter(changed.chain(soon));
    reverts.read(git, positions.into_iter().flat_map(|at| graph.arrivals_at(at)).collect())?;
    texts.map(git, found, |(case, landing), reader| {
        match first_undo(case, &landing, mainline, reverts, reader) {
            Ok(undo) => case.conclude(landing, undo),
            // It may have been undone, so this landing does not count.
            Err(Missing) => (case.state, case.lacks_objects) = (State::NotLanded, true),
        }
    })?;
    Ok(())
}

/// `tip` is the commit that was asked about. The case's branch may end before it, if the later
/// commits only merged the target back.
fn verdict_of(case: Case, git: &Objects<'_>, graph: &Graph, tip: usize) -> BranchVerdict {
    let merged = match case.state {
        State::Landed(Landing { at, status, upstream }) if case.branch.tip == tip => {
            Merged::at(graph.id_at(at), status, upstream)
        }
        State::Landed(Landing { at, .. }) => {
            Merged::at(graph.id_at(at), MergeStatus::Contained, vec![graph.id_at(at)])
        }
        _ if case.lacks_objects => Merged::unmerged(Some(Doubt::MissingObjects)),
        State::Reverted { at } => Merged::unmerged(Some(Doubt::Reverted(graph.id_at(at)))),
        State::NotLanded | State::Searching { .. } | State::Found { .. } => {
            Merged::unmerged(case.branch.is_cut_off(git, graph).then_some(Doubt::Shallow))
        }
    };
    let mut conditions = case.conditions.0;
    conditions.sort_unstable();
    conditions.dedup();
    BranchVerdict { merged, conditions: (!case.lacks_objects).then_some(conditions) }
}

/// Where the history of each of `files` on the mainline starts: at the branch's merge base.
fn origins(case: &Case, graph: &Graph, files: &[FileChange]) -> Vec<FileOrigin> {
    let (bases, start) = (&case.branch.bases, case.branch.start(graph));
    let origin =
        |file: &FileChange| FileOrigin { path: file.path, base: graph.ids[bases[0]], start };
    files.iter().map(origin).collect()
}

/// Puts each case in [`State::Searching`], with the history of its files. A branch cannot have landed
/// if it changes nothing, or if the target has not touched one of its files since their base.
fn start_searches(mainline: &mut Mainline<'_>, cases: &mut [Case]) -> Result<()> {
    let graph = mainline.graph;
    let origins_of = |case: &Case| origins(case, graph, &case.branch.files);
    mainline.read(&Vec::from_iter(cases.iter().flat_map(origins_of)))?;
    let mut searching = Vec::new();
    for case in cases.iter_mut().filter(|case| !case.branch.files.is_empty()) {
        match origins_of(case).iter().find(|origin| !mainline.ever_changes(origin)) {
            Some(untouched) => case.conditions.0.push(Invalidation::Touches(untouched.path)),
            None => searching.push(case),
        }
    }
    let mut edits =
        edits_of(mainline, searching.iter().map(|case| (&**case, &case.branch.files[..])))?
            .into_iter();
    for case in searching {
        case.edits = edits.next().unwrap_or_default();
        case.state = State::Searching { from: case.branch.start(graph) };
    }
    Ok(())
}

/// Fills in the edits of each commit, for the branches that have several commits.
fn read_commit_edits(mainline: &mut Mainline<'_>, found: &mut [(&mut Case, usize)]) -> Result<()> {
    let graph = mainline.graph;
    let mut owners = Vec::new();
    for (index, (case, _)) in found.iter().enumerate() {
        if case.commit_edits.is_empty() && case.branch.own.len() > 1 {
            owners.extend(
                case.branch.commits(graph).map(|commit| (index, Change::of(graph.ids[commit]))),
            );
        }
    }
    let diffs = mainline.git.files(&Vec::from_iter(owners.iter().map(|(_, change)| *change)))?;
    let lists =
        || owners.iter().zip(&diffs).map(|((index, _), files)| (&*found[*index].0, &files[..]));
    mainline
        .read(&Vec::from_iter(lists().flat_map(|(case, files)| origins(case, graph, files))))?;
    for ((index, _), edits) in owners.iter().zip(edits_of(mainline, lists())?) {
        found[*index].0.commit_edits.push(edits);
    }
    Ok(())
}

/// For each list of a branch's changed files, its edits with the history of each file.
fn edits_of<'a>(
    mainline: &mut Mainline<'_>,
    lists: impl Iterator<Item = (&'a Case, &'a [FileChange])>,
) -> Result<Vec<Vec<Edit>>> {
    let (lists, graph) = (Vec::from_iter(lists), mainline.graph);
    let origins =
        Vec::from_iter(lists.iter().flat_map(|(case, files)| origins(case, graph, files)));
    let blobs =
        Vec::from_iter(lists.iter().flat_map(|(_, files)| *files).flat_map(FileChange::blobs));
    let mut histories = mainline.follow(&origins, &blobs)?.into_iter();
    let edits = |(_, files): (&Case, &[FileChange])| {
        let mut edits = Vec::from_iter(
            files.iter().zip(histories.by_ref()).map(|(file, history)| Edit::new(*file, history)),
        );
        // Cheap checks come first. An added or removed file needs no reading, and a condition on a
        // file that seldom changes is seldom met.
        edits.sort_by_key(|edit| (!edit.change.adds_or_removes(), edit.history.steps.len()));
        edits
    };
    Ok(lists.into_iter().map(edits).collect())
}
