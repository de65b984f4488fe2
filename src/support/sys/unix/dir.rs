//! Listing a directory, and looking at its files without walking their paths again.

use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::{AtFlags, FileType, Mode, OFlags};

use super::files::{kind_from, stat_at};
use crate::support::stat::{FileKind, Stat};
use crate::support::sys::Links;

pub(crate) struct Dir(OwnedFd);

impl Dir {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC | OFlags::NONBLOCK;
        Ok(Self(rustix::fs::open(path, flags, Mode::empty())?))
    }

    /// Calls `visit` with each name, and its kind if the directory records that.
    pub(crate) fn for_each(
        &self,
        mut visit: impl FnMut(&[u8], Option<FileKind>),
    ) -> io::Result<()> {
        let mut buffer = [const { std::mem::MaybeUninit::<u8>::uninit() }; 32 << 10];
        #[cfg(target_os = "linux")]
        let mut entries = rustix::fs::RawDir::new(&self.0, &mut buffer);
        #[cfg(not(target_os = "linux"))]
        let (mut entries, _) = (rustix::fs::Dir::read_from(&self.0)?, &mut buffer);
        #[allow(clippy::while_let_on_iterator, reason = "`RawDir` lends its entries")]
        while let Some(entry) = entries.next() {
            let entry = entry?;
            let (name, file_type) = (entry.file_name().to_bytes(), entry.file_type());
            if !matches!(name, b"." | b"..") {
                visit(name, (file_type != FileType::Unknown).then(|| kind_from(file_type)));
            }
        }
        Ok(())
    }

    pub(crate) fn stat(&self, name: &[u8], links: Links) -> io::Result<Stat> {
        let flags =
            if links == Links::Follow { AtFlags::empty() } else { AtFlags::SYMLINK_NOFOLLOW };
        stat_at(&self.0, name, flags)
    }
}
