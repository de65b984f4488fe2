//! Which of a branch's commits have an equal upstream, exactly as `git cherry` sees it.

use std::ffi::OsString;

use hashbrown::{HashMap, HashSet};

use super::commits::not_a_commit;
use super::objects::Objects;
use super::patch::Change;
use super::plumbing::{both, os_string, unexpected};
use super::promisors::Promisors;
use super::settings::Settings;
use super::{GraphState, ObjectId, Repository};
use crate::Result;

/// Before this version, git compared binary files and modes in other ways.
const OLDEST_KNOWN: [u32; 2] = [2, 39];

/// Settings that plumbing obeys, and that `git cherry` reads in some versions and not in others.
const SETTINGS_THAT_ALTER_LISTS: [&str; 3] =
    ["core.usereplacerefs", "i18n.commitencoding", "i18n.logoutputencoding"];
const SETTINGS_THAT_ALTER_PATCHES: [&str; 4] =
    ["attr.tree", "core.attributesfile", "core.bigfilethreshold", "core.ignorecase"];

/// One line of `git cherry`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cherry {
    /// A commit of the branch.
    pub commit: ObjectId,
    /// Whether an upstream commit makes the same change, whitespace aside. Git prints `-` for these.
    pub is_upstream: bool,
    /// The first paragraph of its message, on one line.
    pub subject: Vec<u8>,
}

impl Repository {
    /// What `git cherry` finds: the commits that `head` reaches and neither `upstream` nor `limit`
    /// does, oldest first and without merges. What each commit touches is cached.
    ///
    /// Whitespace does not count here, so delete a branch only if
    /// [`merged`](Repository::merged) says that it has landed.
    ///
    /// # Errors
    /// If git fails or a commit is missing.
    pub fn cherry(
        &self,
        upstream: ObjectId,
        head: ObjectId,
        limit: Option<ObjectId>,
    ) -> Result<Vec<Cherry>> {
        let list_theirs = || self.list(&[], upstream, &[head]);
        let list_ours = || {
            self.list(
                &["--pretty=oneline", "--reverse"],
                head,
                &Vec::from_iter(limit.into_iter().chain([upstream])),
            )
        };
        let ask_about = || both(|| self.graph_state(), || Ok((self.version()?, self.settings()?)));
        let ((theirs, mut ours), (state, (version, settings))) =
            both(|| both(list_theirs, list_ours), ask_about)?;

        let is_set = |names: &[&str]| names.iter().any(|name| settings.get(name).is_some());
        let sets_binary = settings.each("diff", "binary").next().is_some();
        if version.is_at_least(OLDEST_KNOWN) && !is_set(&SETTINGS_THAT_ALTER_LISTS) {
            let may_compare = !sets_binary && !is_set(&SETTINGS_THAT_ALTER_PATCHES);
            if let Some(equal) = self.retry_if_state_changes(state, |state| {
                self.commits_with_equals(state, &settings, &ours, &theirs, may_compare)
            })? {
                ours.iter_mut().for_each(|line| line.is_upstream = equal.contains(&line.commit));
                return Ok(ours);
            }
        }
        self.cherry_by_git(&Vec::from_iter([upstream, head].into_iter().chain(limit)))
    }

    /// Each commit's id as `git cherry --abbrev` shows it: with at least `digits` digits, or as many
    /// as git finds enough, and more where it would be ambiguous.
    ///
    /// For the command's use.
    #[doc(hidden)]
    pub fn abbreviate(&self, commits: &[ObjectId], digits: Option<usize>) -> Result<Vec<String>> {
        if commits.is_empty() {
            return Ok(Vec::new());
        }
        // `git cherry` does not read this setting.
        let setting = match digits {
            Some(digits) => {
                format!("core.abbrev={}", digits.clamp(4, 2 * commits[0].as_bytes().len()))
            }
            None => "core.abbrev=auto".to_owned(),
        };
        let names = self.format_commits(commits, &setting, "%h")?;
        Ok(names.iter().map(|name| String::from_utf8_lossy(name).into_owned()).collect())
    }

    /// The date of each commit as `YYYY-MM-DD`, two spaces, and its subject. For the command's use.
    #[doc(hidden)]
    pub fn dates_and_subjects(&self, commits: &[ObjectId]) -> Result<Vec<OsString>> {
        let lines = self.format_commits(commits, "i18n.logOutputEncoding=UTF-8", "%cs  %s")?;
        Ok(lines.iter().map(|line| os_string(line)).collect())
    }

    /// Each commit in one of git's pretty formats of one line, under a setting.
    fn format_commits(
        &self,
        commits: &[ObjectId],
        setting: &str,
        format: &str,
    ) -> Result<Vec<Vec<u8>>> {
        let format = format!("--format=%H{format}");
        let git = self.start(["-c", setting, "rev-list", "--no-walk", &format, "--stdin"])?;
        let mut lines = HashMap::new();
        git.feed_lines(commits)?.for_each_line(|line| {
            lines.extend(self.format.split_id(line).map(|(id, rest)| (id, rest.to_vec())));
            Ok(())
        })?;
        commits.iter().map(|id| lines.get(id).cloned().ok_or_else(|| not_a_commit(*id))).collect()
    }

    fn list(&self, options: &[&str], tip: ObjectId, excluded: &[ObjectId]) -> Result<Vec<Cherry>> {
        let requests = excluded.iter().map(|id| format!("^{id}"));
        let git = self.start(["rev-list", "--no-merges", "--stdin"].iter().chain(options))?;
        let git = git.feed_lines([tip.to_string()].into_iter().chain(requests))?;
        let mut lines = Vec::new();
        git.for_each_line(|line| self.parse_line(line, false).map(|line| lines.push(line)))?;
        Ok(lines)
    }

    fn parse_line(&self, line: &[u8], is_upstream: bool) -> Result<Cherry> {
        let (commit, rest) = self.format.split_id(line).ok_or_else(|| unexpected(line))?;
        Ok(Cherry { commit, is_upstream, subject: rest.get(1..).unwrap_or_default().to_vec() })
    }

    /// Those of `ours` that have an equal among `theirs`. `None` if only git can tell.
    fn commits_with_equals(
        &self,
        state: &GraphState,
        settings: &Settings,
        ours: &[Cherry],
        theirs: &[Cherry],
        may_compare: bool,
    ) -> Result<Option<HashSet<ObjectId>>> {
        if ours.is_empty() || theirs.is_empty() {
            return Ok(Some(HashSet::new()));
        }
        let changes: Vec<Change> =
            ours.iter().chain(theirs).map(|line| Change::of(line.commit)).collect();
        let is_partial = Promisors::new(settings).can_fetch();
        let partial = is_partial.then(|| Objects::isolated(self, state, settings)).transpose()?;
        if let Some(partial) = &partial {
            partial.fetch_trees(&changes)?;
        }
        let git = Objects::direct(self, state);
        let shapes = git.shapes(&changes)?;
        let our_shapes: HashSet<&u64> = shapes[..ours.len()].iter().collect();
        let common: HashSet<&u64> =
            shapes[ours.len()..].iter().filter(|shape| our_shapes.contains(shape)).collect();
        let candidates: Vec<usize> =
            (0..changes.len()).filter(|at| common.contains(&&shapes[*at])).collect();
        let compared = Vec::from_iter(candidates.iter().map(|at| changes[*at]));
        if let Some(partial) = &partial {
            partial.fetch_blobs(&compared)?;
        }
        if !candidates.is_empty() && !may_compare {
            return Ok(None);
        }
        let Some(ids) = git.loose_ids(&compared)? else {
            return Ok(None);
        };
        let (our_ids, their_ids) = ids.split_at(candidates.partition_point(|at| *at < ours.len()));
        let their_ids: HashSet<_> = their_ids.iter().collect();
        Ok(Some(
            candidates
                .iter()
                .zip(our_ids)
                .filter(|(_, id)| their_ids.contains(id))
                .map(|(at, _)| changes[*at].commit)
                .collect(),
        ))
    }

    fn cherry_by_git(&self, commits: &[ObjectId]) -> Result<Vec<Cherry>> {
        let args = ["cherry", "-v"]
            .map(str::to_owned)
            .into_iter()
            .chain(commits.iter().map(ObjectId::to_string));
        let mut lines = Vec::new();
        self.start(args)?.for_each_line(|line| {
            self.parse_line(line.get(2..).unwrap_or_default(), line.starts_with(b"-"))
                .map(|line| lines.push(line))
        })?;
        Ok(lines)
    }
}
