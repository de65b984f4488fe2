//! Files whose bytes are not on the disk yet: writes through a mapping, and power cuts.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use memmap2::MmapMut;
use mtac::hash::{Algorithm, Hasher, Source};

use super::{settle_tree, stats};
use crate::support::{Disk, Mount, Run, Sandbox, has_programs, set_mode, settle};

/// One that is written back before it is read, and one that is too long for that.
const LENS: [usize; 2] = [8192, 3 << 20];

/// Runs `test` with each kind of file system on `m`, which is first a plain directory.
fn on_each_file_system(test: impl Fn(&Sandbox, &str)) {
    let sandbox = Sandbox::new();
    sandbox.shell("mkdir m").ok();
    test(&sandbox, "no mount");
    for kind in ["ext4", "xfs", "btrfs"] {
        let image = format!("truncate -s 320M img; mkfs.{kind} -q img; mount -o loop img m");
        let overlay = format!(
            "{image}; mkdir low m/up m/work; mkdir t; mount --bind m t; umount m
             mount -t overlay -o lowerdir=low,upperdir=t/up,workdir=t/work none m; umount -l t"
        );
        for script in [image, overlay] {
            let sandbox = Sandbox::new();
            if let Some(_mount) = Mount::new(&sandbox, "m", &script) {
                test(&sandbox, &script);
            }
        }
    }
}

/// A mapping of a file that is on the disk, through which every page has just been written.
fn dirty_mapping(sandbox: &Sandbox, name: &str, len: usize) -> MmapMut {
    let file = open(&sandbox.write(name, vec![0; len]));
    file.sync_all().unwrap();
    // SAFETY: only this test changes the file, and only through the mapping.
    let mut mapping = unsafe { MmapMut::map_mut(&file) }.unwrap();
    mapping.fill(1);
    settle();
    mapping
}

fn open(path: &Path) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

#[test]
fn a_write_through_a_mapping_is_seen_by_every_cache() {
    on_each_file_system(|sandbox, case| {
        for len in LENS {
            let mut mapping = dirty_mapping(sandbox, "m/f", len);
            for words in ["hash m/f", "hash --trust-mtime m/f"] {
                for _ in 0..2 {
                    mapping[0] += 1;
                    settle();
                    let expected = format!("{}  m/f\n", Algorithm::Sha256.digest(&mapping));
                    assert_eq!(sandbox.mtac(words).ok(), expected, "{case}: {words}, {len}");
                }
            }
            mapping[0] += 1;
            sandbox.mtac("scrub m/f").ok();
            mapping[0] += 1;
            let found = sandbox.mtac("scrub m/f").run();
            assert_eq!(found.exits(0).out(), "edited m/f\n", "{case}: {len}");
        }
    });
}

#[test]
fn it_is_seen_under_a_tag_and_by_another_user() {
    let sandbox = Sandbox::new();
    sandbox.share_cache();
    let mut mapping = dirty_mapping(&sandbox, "f", LENS[1]);
    set_mode(&sandbox.path("f"), 0o644);
    // The kernel does not count dirty pages for a user who may not write to the file.
    for mut command in [sandbox.unprivileged_mtac("hash f"), sandbox.mtac("hash --xattr f")] {
        for _ in 0..2 {
            mapping[0] += 1;
            settle();
            assert_eq!(command.ok(), format!("{}  f\n", Algorithm::Sha256.digest(&mapping)));
        }
    }
}

#[test]
fn a_watcher_sees_a_write_through_a_mapping() {
    for (len, options) in LENS.into_iter().flat_map(|len| [(len, ""), (len, "--volatile f")]) {
        let sandbox = Sandbox::new();
        let mut mapping = dirty_mapping(&sandbox, "dir/f", len);
        let mut watch = sandbox.mtac(&format!("watch --interval 20ms {options} dir")).start();
        let mut lines = watch.lines();
        for _ in 0..3 {
            let digest = Algorithm::Sha256.digest(&mapping).to_string();
            assert!(lines.any(|line| line.contains(&digest)), "{len} {options}");
            mapping[0] += 1;
        }
    }
}

#[test]
fn no_digest_outlives_bytes_that_a_power_cut_loses() {
    for kind in ["ext4", "xfs"] {
        let sandbox = Sandbox::new();
        let Some(disk) = Disk::new(&sandbox, "m", kind) else { continue };
        let files = LENS.map(|len| open(&sandbox.write(format!("m/{len}"), vec![0; len])));
        sandbox.shell("sync -f m").ok();
        for (file, len) in files.into_iter().zip(LENS) {
            file.write_all_at(&vec![1; len], 0).unwrap();
        }
        // That commits the journal, with the new timestamps and without the new bytes.
        sandbox.shell("echo > m/other; sync m/other").ok();
        settle();
        sandbox.mtac("hash m").ok();
        disk.cut_power(|| ());
        assert_eq!(
            sandbox.mtac("hash m").ok(),
            sandbox.shell("sha256sum m/[0-9o]*").ok(),
            "{kind}"
        );
    }
}

#[test]
fn a_run_writes_back_only_a_few_files_of_a_fresh_tree() {
    if !has_programs(&["strace"]) {
        return;
    }
    let sandbox = Sandbox::new();
    for number in 0..100 {
        sandbox.write(format!("d/{number}"), "fresh");
    }
    settle();
    let log = sandbox.trace("sync_file_range", "hash d", "");
    assert!(log.matches("sync_file_range(").count() <= 16, "{log}");
    let (hasher, mut cached) = (Hasher::builder().cache_dir(sandbox.cache()).build(), 0);
    for number in 0..100 {
        let file = hasher.hash(sandbox.path(format!("d/{number}"))).unwrap();
        cached += usize::from(file.source == Source::Table);
    }
    // More if something else has synced the disk meanwhile.
    assert!(cached >= 16, "{cached}");
}

#[test]
fn a_few_fresh_files_are_cached_at_once_and_a_large_one_once_it_is_on_the_disk() {
    on_each_file_system(|sandbox, case| {
        for len in LENS {
            sandbox.write(format!("m/d/{len}"), vec![1; len]);
        }
        settle();
        sandbox.mtac("hash m/d").ok();
        assert!(stats(sandbox, &format!("m/d/{}", LENS[0])).contains("cached=1"), "{case}");
        settle_tree(&sandbox.path("m/d"));
        sandbox.mtac("hash m/d").ok();
        assert!(stats(sandbox, "m/d").contains("cached=2"), "{case}");
    });
}
