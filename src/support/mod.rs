//! What several layers share. Nothing here knows the MTAC format.

pub(crate) mod arithmetic;
#[cfg(feature = "hash")]
pub(crate) mod cache_dir;
#[cfg(feature = "store")]
pub(crate) mod cache_tag;
#[cfg(feature = "hash")]
pub(crate) mod clock;
pub(crate) mod escape;
pub(crate) mod faults;
#[cfg(feature = "content")]
pub(crate) mod freed;
pub(crate) mod hex;
pub(crate) mod lines;
pub(crate) mod lock;
pub(crate) mod paths;
pub(crate) mod publish;
pub(crate) mod read_mostly;
pub(crate) mod stat;
pub(crate) mod sync;
pub(crate) mod sys;
