//! The caches that users hold.

pub(super) mod backing;
pub(super) mod inspect;
pub(super) mod raw;
pub(super) mod shared;
pub(super) mod static_cache;
pub(super) mod typed;
