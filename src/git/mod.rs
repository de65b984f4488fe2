//! Cached facts about a git history: which branches have landed, `git cherry`, and generations.
//!
//! A root commit has generation 0, and any other commit one more than the largest of its parents'.
//! Grafts, shallow boundaries and replace refs change a commit's parents without changing its id,
//! so the cache is valid for one [`GraphState`].
//!
//! [`Repository`] does everything through the `git` program:
//!
//! ```no_run
//! let repository = mtac::git::Repository::open(".")?;
//! let commits = repository.resolve(["HEAD"])?;
//! println!("{}", repository.generations(&commits)?[0]);
//! # Ok::<(), mtac::Error>(())
//! ```
//!
//! A tool that reads repositories itself needs no subprocess. It fills in a [`GraphState`] and
//! calls [`generation`] with its own way to find parents.

mod cherry;
mod commits;
mod fetch;
mod generation;
mod graph;
mod id;
mod isolated;
mod landing;
mod merged;
mod numbering;
mod patch;
mod plumbing;
mod remerge;
mod repository;
mod settings;
mod sharing;
mod state;
mod target;
mod tidy;

pub use cherry::Cherry;
pub use generation::generation;
pub use id::{ObjectFormat, ObjectId};
pub use merged::{Doubt, MergeStatus, Merged};
pub use repository::Repository;
pub use state::GraphState;
pub use target::Target;
pub use tidy::{Deleted, Kept, LocalBranch};
