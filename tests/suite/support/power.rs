//! A disk whose power can be cut.

use std::fs::File;
use std::os::fd::AsRawFd;

use super::{Mount, Run, Sandbox};

/// `EXT4_IOC_SHUTDOWN`, which XFS shares, and its flag for not flushing the journal.
const SHUT_DOWN: u32 = 0x8004_587d;
const NO_FLUSH: u32 = 2;

pub struct Disk<'a> {
    sandbox: &'a Sandbox,
    dir: &'a str,
    _mount: Mount,
}

impl<'a> Disk<'a> {
    /// A new file system of this kind, mounted on `dir`.
    pub fn new(sandbox: &'a Sandbox, dir: &'a str, kind: &str) -> Option<Self> {
        let script = format!("truncate -s 320M image; mkfs.{kind} -q image; mount image {dir}");
        Some(Self { sandbox, dir, _mount: Mount::new(sandbox, dir, &script)? })
    }

    /// Loses all that has not reached the disk, lets `end_users` close its files, and mounts it again.
    pub fn cut_power(&self, end_users: impl FnOnce()) {
        let root = File::open(self.sandbox.path(self.dir)).unwrap();
        // SAFETY: the descriptor is open, and the call reads one integer through the pointer.
        assert_eq!(unsafe { libc::ioctl(root.as_raw_fd(), SHUT_DOWN as _, &NO_FLUSH) }, 0);
        drop(root);
        end_users();
        // Another test's child holds our descriptors between its fork and its exec.
        super::wait_until("the disk is free", || {
            self.sandbox.command("umount").arg(self.dir).run().0.status.success()
        });
        self.sandbox.command("mount").args(["image", self.dir]).ok();
    }
}
