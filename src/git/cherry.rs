//! Which of a branch's commits have an equal upstream, exactly as `git cherry` sees it.

use std::ffi::OsString;
use std::hash::Hash;

use hashbrown::{HashMap, HashSet};

use super::objects::Objects;
use super::patch::Change;
use super::plumbing::{both, not_a_commit, os_string, unexpected};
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
        let list = |options: &[&str], tip: ObjectId, excluded: &[ObjectId]| {
            let requests = excluded.iter().map(|id| format!("^{id}"));
            let git = self.start(["rev-list", "--no-merges", "--stdin"].iter().chain(options))?;
            git.feed_lines([tip.to_string()].into_iter().chain(requests))?.id_lines(self.format)
        };
        let not_ours = Vec::from_iter(limit.into_iter().chain([upstream]));
        let list_ours = || list(&["--pretty=oneline", "--reverse"], head, &not_ours);
        let ask_about = || both(|| self.graph_state(), || Ok((self.version()?, self.settings()?)));
        let ((theirs, ours), (state, (version, settings))) =
            both(|| both(|| list(&[], upstream, &[head]), list_ours), ask_about)?;

        let line = |commit, is_upstream, rest: &[u8]| Cherry {
            commit,
            is_upstream,
            subject: rest.get(1..).unwrap_or_default().to_vec(),
        };
        if version.is_at_least(OLDEST_KNOWN) && !has_any(&settings, &SETTINGS_THAT_ALTER_LISTS) {
            let sides =
                [&ours, &theirs].map(|side| side.iter().map(|(id, _)| Change::of(*id)).collect());
            let compare = |state: &GraphState| self.commits_with_equals(state, &settings, &sides);
            if let Some(equal) = self.retry_if_state_changes(state, compare)? {
                return Ok(ours
                    .iter()
                    .map(|(id, rest)| line(*id, equal.contains(id), rest))
                    .collect());
            }
        }
        let ends = [upstream, head].into_iter().chain(limit).map(|id| id.to_string());
        let parse = |text: Vec<u8>| {
            let split = text.get(2..).and_then(|unsigned| self.format.split_id(unsigned));
            let (commit, rest) = split.ok_or_else(|| unexpected(&text))?;
            Ok(line(commit, text.starts_with(b"-"), rest))
        };
        let git = self.start(["cherry", "-v"].map(str::to_owned).into_iter().chain(ends))?;
        git.map(|text| parse(text?)).collect()
    }

    /// Each commit's id as `git cherry --abbrev` shows it: with at least `digits` digits, or as many
    /// as git finds enough, and more where it would be ambiguous.
    ///
    /// For the command's use.
    #[doc(hidden)]
    pub fn abbreviate(&self, commits: &[ObjectId], digits: Option<usize>) -> Result<Vec<String>> {
        // `git cherry` does not read this setting.
        let setting = match digits {
            Some(digits) => {
                format!("core.abbrev={}", digits.clamp(4, 2 * self.format.len()))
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
        let lines = HashMap::<_, _>::from_iter(git.feed_lines(commits)?.id_lines(self.format)?);
        commits.iter().map(|id| lines.get(id).cloned().ok_or_else(|| not_a_commit(*id))).collect()
    }

    /// The commits of the first side that have an equal on the second. `None` if only git can tell.
    fn commits_with_equals(
        &self,
        state: &GraphState,
        settings: &Settings,
        sides: &Sides,
    ) -> Result<Option<HashSet<ObjectId>>> {
        if sides.iter().any(Vec::is_empty) {
            return Ok(Some(HashSet::new()));
        }
        let is_partial = Promisors::new(settings).can_fetch();
        let partial = is_partial.then(|| Objects::isolated(self, state, settings)).transpose()?;
        if let Some(partial) = &partial {
            partial.fetch_trees(&sides.concat())?;
        }
        let git = Objects::direct(self, state);
        let candidates = matching(sides, &git.shapes(&sides.concat())?);
        let compared = candidates.concat();
        if let Some(partial) = &partial {
            partial.fetch_blobs(&compared)?;
        }
        let alters_patches = has_any(settings, &SETTINGS_THAT_ALTER_PATCHES)
            || settings.each("diff", "binary").next().is_some();
        if alters_patches && !compared.is_empty() {
            return Ok(None);
        }
        let ids = git.loose_ids(&compared)?;
        Ok(ids.map(|ids| matching(&candidates, &ids)[0].iter().map(|ours| ours.commit).collect()))
    }
}

/// The branch's changes, and those of its upstream.
type Sides = [Vec<Change>; 2];

/// The changes of each side whose key the other side has too. `keys` has one for each change in turn.
fn matching<K: Eq + Hash>(sides: &Sides, keys: &[K]) -> Sides {
    let keys: [&[K]; 2] = keys.split_at(sides[0].len()).into();
    [0, 1].map(|side| {
        let others = HashSet::<&K>::from_iter(keys[1 - side]);
        let found = sides[side].iter().zip(keys[side]).filter(|(_, key)| others.contains(key));
        found.map(|(change, _)| *change).collect()
    })
}

fn has_any(settings: &Settings, names: &[&str]) -> bool {
    names.iter().any(|name| settings.get(name).is_some())
}
