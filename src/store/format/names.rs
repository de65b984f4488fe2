//! The names of a log's files. Each starts with its route, and says all that must be known before
//! the file is opened.

use super::record::Address;

/// Leaves room to count on from any name.
const MAX_SEGMENT: u64 = 1 << 31;

/// The addresses from `start` up to `end` in the log with the id `log`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Span {
    pub(crate) log: u64,
    pub(crate) start: Address,
    pub(crate) end: Address,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Name {
    Segment(u32),
    /// The index table of the records in this span.
    Index(Span),
    /// The sync marker, an empty file: this log is on the disk up to this address.
    Synced(u64, Address),
    /// The times of use of this log's values.
    Uses(u64),
    /// An empty file, whose bytes are locked while values are computed.
    Locks,
}

impl Name {
    /// The route and the name in `text`. `None` for a file that is not a log's.
    pub(crate) fn parse(text: &str) -> Option<(u64, Self)> {
        let (stem, kind) = text.split_once(".mtac-")?;
        let numbers = stem.split('-').map(|digits| u64::from_str_radix(digits, 16).ok());
        let numbers = numbers.collect::<Option<Vec<u64>>>()?;
        let name = match (kind, &numbers[1..]) {
            ("log", &[number]) if number < MAX_SEGMENT => Self::Segment(number as u32),
            ("table", &[log, start, end]) => {
                Self::Index(Span { log, start: Address(start), end: Address(end) })
            }
            ("synced", &[log, end]) => Self::Synced(log, Address(end)),
            ("uses", &[log]) => Self::Uses(log),
            ("locks", []) => Self::Locks,

            _ => return None,
        };
        (name.on_route(numbers[0]) == text).then_some((numbers[0], name))
    }

    /// The log that this name shows to have been on the disk, and up to which address.
    pub(crate) fn synced(self) -> Option<(u64, Address)> {
        match self {
            Self::Synced(log, end) | Self::Index(Span { log, end, .. }) => Some((log, end)),
            _ => None,
        }
    }

    pub(crate) fn on_route(self, route: u64) -> String {
        match self {
            Self::Segment(number) => format!("{route:x}-{number:08x}.mtac-log"),
            Self::Index(Span { log, start, end }) => {
                format!("{route:x}-{log:016x}-{:016x}-{:016x}.mtac-table", start.0, end.0)
            }
            Self::Synced(log, end) => format!("{route:x}-{log:016x}-{:016x}.mtac-synced", end.0),
            Self::Uses(log) => format!("{route:x}-{log:016x}.mtac-uses"),
            Self::Locks => format!("{route:x}.mtac-locks"),
        }
    }
}
