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
//! calls [`generation()`] on a [`GenerationTable`], with its own way to find parents.

mod cherry;
mod fetch;
mod generation;
mod generation_table;
mod graph;
mod id;
mod landing;
mod numbering;
mod objects;
mod patch;
mod plumbing;
mod promisors;
mod refs;
mod remerge;
mod repository;
mod scratch;
mod settings;
mod sharing;
mod state;
mod status;
mod target;
mod tidy;

pub use cherry::Cherry;
pub use generation::generation;
pub use generation_table::GenerationTable;
#[cfg(feature = "cli")]
pub(crate) use generation_table::generations_checksum_matches;
pub use id::{ObjectFormat, ObjectId};
pub use repository::Repository;
pub use state::GraphState;
pub use status::{Doubt, MergeStatus, Merged};
pub use target::Target;
pub use tidy::{Deleted, Kept, LocalBranch};
