//! What `stat` says about one version of a file.

use byteorder::{BigEndian, ByteOrder};

#[cfg(any(unix, feature = "hash"))]
pub(crate) const NANOS_PER_SECOND: i64 = 1_000_000_000;

/// A file's metadata, in the same terms on every system.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stat {
    pub(crate) data: StatData,
    pub(crate) device: u64,
    /// The mount that led to the file. Linux reuses no such id since 6.8. Elsewhere it is 0.
    pub(crate) mount: u64,
    pub(crate) kind: FileKind,
    /// How many names the file has.
    pub(crate) links: u32,
    /// Unix permission bits, and the user and group. Zeros on Windows.
    pub(crate) mode: u16,
    pub(crate) owner: (u32, u32),
    pub(crate) has_blocks: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FileKind {
    File,
    Dir,
    Link,
    /// A FIFO or a socket.
    Pipe,
    Device,
}

impl Stat {
    pub(crate) fn is_unchanged(&self, now: &Self) -> bool {
        (self.device, self.data) == (now.device, now.data)
    }

    /// `true` is no proof: both numbers repeat under bindfs and overlays, and on some Windows shares.
    pub(crate) fn is_same_file(&self, other: &Self) -> bool {
        (self.device, self.data.inode) == (other.device, other.data.inode)
    }

    #[cfg(feature = "hash")]
    pub(crate) fn version(&self) -> Version {
        Version { stat_data: self.data, device: self.device, mount: self.mount }
    }
}

/// Stat data and the disk that it is on. It holds until a reboot, so it is not for storing.
#[cfg(feature = "hash")]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Version {
    stat_data: StatData,
    device: u64,
    mount: u64,
}

/// Changes whenever a file's content does, if its file system keeps a real ctime. Times are nanoseconds
/// since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct StatData {
    pub(crate) size: u64,
    pub(crate) mtime: i64,
    pub(crate) ctime: i64,
    pub(crate) inode: u64,
}

impl StatData {
    pub(crate) const LEN: usize = 32;

    pub(crate) fn to_bytes(self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        let fields = [self.size, self.mtime as u64, self.ctime as u64, self.inode];
        BigEndian::write_u64_into(&fields, &mut bytes);
        bytes
    }

    pub(crate) fn from_bytes(bytes: &[u8; Self::LEN]) -> Self {
        let mut fields = [0; 4];
        BigEndian::read_u64_into(bytes, &mut fields);
        let [size, mtime, ctime, inode] = fields;
        Self { size, mtime: mtime as i64, ctime: ctime as i64, inode }
    }
}

/// A mounted file system.
#[cfg(feature = "hash")]
#[derive(Clone, Copy, Debug)]
pub(crate) struct Volume {
    pub(crate) ctime: Ctime,
    /// Tells it from the others, and where the system allows, from its clones. It outlasts the mount.
    pub(crate) id: u64,
    /// The system's own id for it, which clones share. Older tables key hard-linked files by this.
    pub(crate) plain_id: u64,
    /// An id that changes each time it is mounted. `None` if two of its files can share an inode number.
    pub(crate) mounting: Option<u64>,
    /// Each of its files lies on some other file system.
    pub(crate) is_overlay: bool,
}

/// One number for several values, the same in every build.
#[cfg(feature = "hash")]
pub(crate) fn id_of(number: u64, bytes: &[u8]) -> u64 {
    use sha1::{Digest, Sha1};
    BigEndian::read_u64(&Sha1::new_with_prefix(number.to_be_bytes()).chain_update(bytes).finalize())
}

/// What a file system's ctime is worth.
#[cfg(feature = "hash")]
#[derive(Clone, Copy, Debug)]
pub(crate) enum Ctime {
    /// The kernel moves it at every change.
    #[cfg_attr(
        target_os = "freebsd",
        expect(dead_code, reason = "no file system is trusted there")
    )]
    Real {
        allows_whole_seconds: bool,
    },
    /// It comes from a server, or from a kind of file system that is not known.
    Unproven,
    MadeUp,
}
