//! Telling a branch that was only just created from one whose commits have landed. Both may point
//! at the same commit, so only the reflog knows.

use std::ffi::OsString;

use hashbrown::HashMap;

use super::branch::{Kept, LocalBranch};
use crate::Result;
use crate::git::Repository;
use crate::git::plumbing::os_string;
use crate::git::refs::HEADS;

const CREATED: &[u8] = b"branch: Created from ";

impl Repository {
    pub(super) fn keep_new(&self, branches: &mut [LocalBranch], remotes: &[&[u8]]) -> Result<()> {
        let deletable = Vec::from_iter(branches.iter_mut().filter(|branch| branch.kept.is_none()));
        let logs = self.reflogs(deletable.iter().map(|branch| branch.full_name()).collect())?;
        for branch in deletable {
            // A new branch usually points at a commit where the target itself once stood.
            let is_on_mainline = branch.merged.landed == Some(branch.commit);
            let is_new = match logs.get(&branch.full_name()).and_then(|log| log.split_last()) {
                Some((oldest, later)) => {
                    let is_start = match oldest.strip_prefix(CREATED) {
                        Some(source) => {
                            is_on_mainline || (later.is_empty() && is_local(source, remotes))
                        }
                        None => {
                            is_on_mainline
                                && (oldest.is_empty() || moves_without_committing(oldest))
                        }
                    };
                    is_start && later.iter().all(|entry| moves_without_committing(entry))
                }
                // An empty log has expired, so the branch is old. With no log at all it may be new.
                None => is_on_mainline && !self.has_reflog(branch),
            };
            branch.kept = is_new.then_some(Kept::New);
        }
        Ok(())
    }

    /// The messages of each ref's log, newest first.
    fn reflogs(&self, names: Vec<Vec<u8>>) -> Result<HashMap<Vec<u8>, Vec<Vec<u8>>>> {
        let mut logs: HashMap<Vec<u8>, Vec<Vec<u8>>> = HashMap::new();
        if names.is_empty() {
            return Ok(logs);
        }
        let args = ["log", "--walk-reflogs", "--no-show-signature", "--format=%gD %gs"];
        // A branch may have been deleted since it was listed.
        let git = self
            .start(args.iter().chain(&["--ignore-missing", "--stdin"]))?
            .feed([names.join(&b'\n'), vec![b'\n']].concat())?;
        for line in git {
            let line = line?;
            let mut words = line.splitn(2, |byte| *byte == b' ');
            let (selector, message) =
                (words.next().unwrap_or_default(), words.next().unwrap_or_default());
            if let Some(end) = selector.iter().rposition(|byte| *byte == b'@') {
                logs.entry(selector[..end].to_vec()).or_default().push(message.to_vec());
            }
        }
        Ok(logs)
    }

    fn has_reflog(&self, branch: &LocalBranch) -> bool {
        let args = [OsString::from("reflog"), "exists".into(), os_string(&branch.full_name())];
        self.output(args).is_ok()
    }
}

/// Whether a branch was started from HEAD or a local branch, rather than made to hold the work of a
/// remote's branch or of a certain commit.
fn is_local(source: &[u8], remotes: &[&[u8]]) -> bool {
    let is_below =
        |start: &[u8]| source.strip_prefix(start).is_some_and(|rest| rest.starts_with(b"/"));
    let is_id = source.len() >= 7 && source.iter().all(u8::is_ascii_hexdigit);
    let is_other =
        is_id || source == b"FETCH_HEAD" || source.iter().any(|byte| b"~^{".contains(byte));
    source.starts_with(HEADS)
        || !(is_other || is_below(b"refs") || remotes.iter().copied().any(is_below))
}

/// Whether a log entry moves a branch without making a commit.
fn moves_without_committing(message: &[u8]) -> bool {
    let message = message.to_ascii_lowercase();
    match message.split(|byte| b" :".contains(byte)).next().unwrap_or_default() {
        b"branch" | b"clone" | b"fetch" | b"rebase" | b"reset" => true,
        b"merge" | b"pull" => memchr::memmem::find(&message, b": merge made").is_none(),
        _ => false,
    }
}
