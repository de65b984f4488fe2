//! Wall-clock time as nanoseconds since the Unix epoch, the unit of file stat data.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::stat::{NANOS_PER_SECOND, Stat};
use super::sys;

pub(crate) const DAY: i64 = 86_400 * NANOS_PER_SECOND;

/// The system's clock, or a stand-in.
#[derive(Clone)]
pub(crate) struct Clock(pub(crate) Arc<dyn Fn() -> SystemTime + Send + Sync>);

impl Clock {
    pub(crate) fn now(&self) -> i64 {
        since_epoch((self.0)())
    }
}

impl Default for Clock {
    fn default() -> Self {
        Self(Arc::new(SystemTime::now))
    }
}

impl fmt::Debug for Clock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Clock")
    }
}

pub(crate) fn now() -> i64 {
    since_epoch(SystemTime::now())
}

pub(crate) fn since_epoch(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).map_or_else(|before| -nanos(before.duration()), nanos)
}

pub(crate) fn nanos(duration: Duration) -> i64 {
    duration.as_nanos().try_into().unwrap_or(i64::MAX)
}

/// Zero for a negative span.
pub(crate) fn duration(nanos: i64) -> Duration {
    Duration::from_nanos(nanos.try_into().unwrap_or(0))
}

/// Whether a chore that is done once in `interval` is due. If so, `marker` is touched, so that other
/// processes leave it to this one.
pub(crate) fn claim_if_due(marker: &Path, interval: i64) -> bool {
    let age = |stat: Stat| now().saturating_sub(stat.data.mtime);
    // A marker from the future, after the clock was set back, must not put the chore off for good.
    let is_recent = sys::lstat(marker).is_ok_and(|stat| age(stat).saturating_abs() < interval);
    !is_recent && sys::touch_marker(marker).is_ok()
}
