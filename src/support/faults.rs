//! The points at which unit tests make a save fail or look at the disk. Empty in a real build.

use std::io;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Step {
    Lock,
    /// A reader has opened the delta, and not yet the main file. It cannot fail.
    #[cfg(test)]
    BetweenOpens,
    Read,
    Create,
    Write,
    Sync,
    Rename,
    SyncDir,
    Remove,
}

#[cfg(not(test))]
#[inline(always)]
pub(crate) fn before(_: Step) -> io::Result<()> {
    Ok(())
}

#[inline(always)]
pub(crate) fn between_opens() {
    #[cfg(test)]
    let _ = before(Step::BetweenOpens);
}

/// How many of `len` bytes the next write may take.
#[cfg(not(test))]
#[inline(always)]
pub(crate) fn write_limit(len: usize) -> usize {
    len
}

#[cfg(all(test, feature = "store"))]
thread_local! {
    /// The time since the epoch that a test has set for this thread's stores.
    pub(crate) static CLOCK: std::cell::Cell<Option<std::time::Duration>> = Default::default();
    /// Whether this thread's store writers give up on a stopped one at once.
    pub(crate) static SKIPS_WAITS: std::cell::Cell<bool> = Default::default();
}

#[cfg(test)]
pub(crate) use injected::{before, with_hook, write_limit};

#[cfg(test)]
mod injected {
    use std::cell::RefCell;

    use super::{Step, io};

    type Hook = Box<dyn FnMut(Step) -> io::Result<()>>;

    thread_local!(static HOOK: RefCell<Option<Hook>> = const { RefCell::new(None) });

    pub(crate) fn before(step: Step) -> io::Result<()> {
        // Taken out while it runs, so that a hook can itself open and save caches.
        let Some(mut hook) = HOOK.take() else { return Ok(()) };
        let result = hook(step);
        HOOK.set(Some(hook));
        result
    }

    /// Under a hook every write is short.
    pub(crate) fn write_limit(len: usize) -> usize {
        if HOOK.with_borrow(Option::is_some) { len.min(150.max(len / 2)) } else { len }
    }

    pub(crate) fn with_hook<T>(
        hook: impl FnMut(Step) -> io::Result<()> + 'static,
        work: impl FnOnce() -> T,
    ) -> T {
        HOOK.set(Some(Box::new(hook)));
        let result = work();
        HOOK.set(None);
        result
    }
}
