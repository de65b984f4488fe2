//! The steps to a verdict, each taken for all branches at once so that few gits are started.

use hashbrown::HashSet;

use super::branch::{Branch, find_work};
use super::edit::Edit;
use super::label::{Label, label};
use super::line::{Line, Origin};
use super::reverts::Reverts;
use super::search::{Notes, search};
use super::text::Texts;
use super::undo::{Inquiry, fresh_after};
use super::watch::Watch;
use super::{OpenUntil, Verdict};
use crate::Result;
use crate::git::graph::Graph;
use crate::git::isolated::Isolated;
use crate::git::patch::Change;
use crate::git::patch::files::FileChange;
use crate::git::settings::Version;
use crate::git::{Doubt, MergeStatus, Merged, ObjectId};

/// What is known so far of a branch that is no ancestor.
pub(super) struct Case {
    pub(super) branch: Branch,
    /// Its whole change, and each own commit's if it has landed. Files that change least come first.
    pub(super) edits: Vec<Edit>,
    pub(super) parts: Vec<Vec<Edit>>,
    /// The position from which a landing is still to be sought.
    pub(super) untried: Option<usize>,
    /// A landing that may yet turn out to be undone.
    pub(super) found: Option<usize>,
    pub(super) label: Option<Label>,
    /// With objects that are missing it might have another label, or have landed earlier.
    pub(super) is_provisional: bool,
    pub(super) notes: Notes,
    /// The last landing and its label, and where that was undone.
    landing: Option<(usize, Label)>,
    undone_at: Option<usize>,
}

impl Case {
    fn new(branch: Branch, watches: Vec<Watch>) -> Self {
        Self {
            branch,
            edits: Vec::new(),
            parts: Vec::new(),
            untried: None,
            found: None,
            label: None,
            is_provisional: false,
            notes: Notes { watches, lacks_objects: false },
            landing: None,
            undone_at: None,
        }
    }

    pub(super) fn all_edits(&self) -> impl Iterator<Item = &Edit> {
        self.edits.iter().chain(self.parts.iter().flatten())
    }

    pub(super) fn status(&self) -> MergeStatus {
        self.label.as_ref().map_or(MergeStatus::Unmerged, |(status, _)| *status)
    }

    fn origins(&self, graph: &Graph, files: &[FileChange]) -> Vec<Origin> {
        let start = self.branch.start(graph);
        let origin = |file: &FileChange| Origin {
            path: file.path,
            base: graph.ids[self.branch.bases[0]],
            start,
        };
        files.iter().map(origin).collect()
    }

    fn verdict(self, git: &Isolated<'_>, graph: &Graph, tip: usize) -> Verdict {
        if self.notes.lacks_objects {
            return Verdict::missing_objects();
        }
        let merged = match (self.undone_at, self.landing) {
            (Some(at), _) => Merged::unmerged(Some(Doubt::Reverted(graph.id_at(at)))),
            (None, Some((at, (status, upstream)))) if self.branch.tip == tip => {
                Merged::at(graph.id_at(at), status, upstream)
            }
            (None, Some((at, _))) => {
                Merged::at(graph.id_at(at), MergeStatus::Contained, vec![graph.id_at(at)])
            }
            (None, None) => {
                Merged::unmerged(self.branch.is_cut_off(git, graph).then_some(Doubt::Shallow))
            }
        };
        let mut watches = self.notes.watches;
        watches.sort_unstable();
        watches.dedup();
        Verdict { merged, watches: (!self.is_provisional).then_some(watches) }
    }
}

pub(super) fn judge(
    git: &Isolated<'_>,
    version: &Version,
    target: ObjectId,
    tips: &[ObjectId],
    open_until: &OpenUntil,
) -> Result<Vec<Verdict>> {
    let graph = &Graph::read(git, target, tips)?;
    let tips = Vec::from_iter(tips.iter().map(|tip| graph.numbers[tip]));
    let outside = tips.iter().filter(|tip| graph.arrival[**tip].is_none());
    let mut branches = Vec::from_iter(outside.clone().map(|tip| Branch::new(graph, *tip)));
    let gains = |branch: &Branch| {
        Vec::from_iter(branch.roots(graph).map(|root| Watch::Gains(graph.ids[root].head())))
    };
    let watches = Vec::from_iter(branches.iter().map(gains));
    find_work(git, graph, &mut branches)?;
    let mut cases = Vec::from_iter(
        branches.into_iter().zip(watches).map(|(branch, watches)| Case::new(branch, watches)),
    );

    let (mut line, texts, mut reverts) =
        (Line::new(git, graph), Texts::default(), Reverts::default());
    open(&mut line, &mut cases)?;
    for (case, tip) in cases.iter_mut().zip(outside) {
        let earlier = open_until.get(&graph.ids[*tip]).and_then(|id| graph.numbers.get(id));
        if let Some(tried) = earlier.and_then(|earlier| graph.arrival[*earlier]) {
            // With no later change it is tried again, for the watches that this gives.
            let next = case.next_change(tried).unwrap_or(tried);
            case.untried = case.untried.map(|start| start.max(next));
        }
    }
    while cases.iter().any(|case| case.untried.is_some()) {
        search(&line, &texts, version, &mut cases)?;
        let mut found = Vec::from_iter(
            cases.iter_mut().filter_map(|case| case.found.take().map(|at| (case, at))),
        );
        find_parts(&mut line, &mut found)?;
        label(&line, version, &mut found)?;
        let steps =
            found.iter().flat_map(|(case, _)| case.all_edits()).flat_map(|edit| &edit.track.steps);
        let fresh = found.iter().flat_map(|(_, at)| fresh_after(*at, graph));
        let positions = HashSet::<usize>::from_iter(steps.map(|step| step.at).chain(fresh));
        reverts.read(git, positions.into_iter().flat_map(|at| graph.arrivals_at(at)).collect())?;
        texts.for_each(git, found, |(case, at), reader| {
            // An earlier landing that could not be tried does not put this one in doubt.
            let mut notes =
                Notes { watches: std::mem::take(&mut case.notes.watches), lacks_objects: false };
            case.is_provisional |= case.notes.lacks_objects;
            let (line, reverts, carriers) = (&line, &reverts, Vec::new());
            let fresh = fresh_after(at, graph);
            let undone =
                Inquiry { case, line, reverts, fresh, notes: &mut notes, reader, carriers }
                    .first_undo(at)?;
            // Git's merge has the last word on what only looked like an undo.
            if case.undone_at != Some(at) {
                case.landing = case.label.clone().map(|label| (at, label));
            }
            case.undone_at = undone.map(|undone| undone.at);
            case.untried = undone.filter(|undone| !undone.eludes_merges).map(|undone| undone.at);
            case.notes = notes;
            Ok(())
        })?;
    }

    let mut cases = cases.into_iter();
    let verdict = |tip: usize| match graph.arrival[tip] {
        Some(at) => {
            let merged = Merged::at(graph.id_at(at), MergeStatus::Merged, vec![graph.ids[tip]]);
            Some(Verdict { merged, watches: Some(Vec::new()) })
        }
        None => cases.next().map(|case| case.verdict(git, graph, tip)),
    };
    Ok(tips.into_iter().filter_map(verdict).collect())
}

/// Follows the files of each branch, unless the target has never changed one of them.
fn open(line: &mut Line<'_>, cases: &mut [Case]) -> Result<()> {
    let graph = line.graph;
    let origins = |case: &Case| case.origins(graph, &case.branch.files);
    line.read(&Vec::from_iter(cases.iter().flat_map(origins)))?;
    let mut hopeful = Vec::new();
    for case in cases.iter_mut().filter(|case| !case.branch.files.is_empty()) {
        match origins(case).iter().find(|origin| !line.ever_changes(origin)) {
            Some(untouched) => case.notes.watches.push(Watch::Touches(untouched.path)),
            None => hopeful.push(case),
        }
    }
    let mut edits =
        follow(line, hopeful.iter().map(|case| (&**case, &case.branch.files[..])))?.into_iter();
    for case in hopeful {
        (case.edits, case.untried) =
            (edits.next().unwrap_or_default(), Some(case.branch.start(graph)));
    }
    Ok(())
}

/// Follows the files of each own commit, for the branches that have several.
fn find_parts(line: &mut Line<'_>, found: &mut [(&mut Case, usize)]) -> Result<()> {
    let graph = line.graph;
    let mut owners = Vec::new();
    for (index, (case, _)) in found.iter().enumerate() {
        if case.parts.is_empty() && case.branch.own.len() > 1 {
            owners.extend(
                case.branch.commits(graph).map(|commit| (index, Change::of(graph.ids[commit]))),
            );
        }
    }
    let diffs = line.git.files(&Vec::from_iter(owners.iter().map(|(_, change)| *change)))?;
    let parts =
        || owners.iter().zip(&diffs).map(|((index, _), files)| (&*found[*index].0, &files[..]));
    line.read(&Vec::from_iter(parts().flat_map(|(case, files)| case.origins(graph, files))))?;
    for ((index, _), edits) in owners.iter().zip(follow(line, parts())?) {
        found[*index].0.parts.push(edits);
    }
    Ok(())
}

fn follow<'a>(
    line: &mut Line<'_>,
    lists: impl Iterator<Item = (&'a Case, &'a [FileChange])>,
) -> Result<Vec<Vec<Edit>>> {
    let (lists, graph) = (Vec::from_iter(lists), line.graph);
    let origins = Vec::from_iter(lists.iter().flat_map(|(case, files)| case.origins(graph, files)));
    let blobs =
        Vec::from_iter(lists.iter().flat_map(|(_, files)| *files).flat_map(FileChange::blobs));
    let mut tracks = line.follow(&origins, &blobs)?.into_iter();
    let edits = |(_, files): (&Case, &[FileChange])| {
        let mut edits = Vec::from_iter(
            files.iter().zip(tracks.by_ref()).map(|(file, track)| Edit::new(*file, track)),
        );
        // A file that comes or goes needs no reading, and rarely sets off a watch.
        edits.sort_by_key(|edit| (!edit.change.adds_or_removes(), edit.track.steps.len()));
        edits
    };
    Ok(lists.into_iter().map(edits).collect())
}
