//! Files on two disks that have equal stat data and different bytes.

use std::fs;
use std::os::unix::fs::MetadataExt;

use mtac::hash::{Algorithm, Hasher, Source};

use super::stats;
use crate::support::{Mount, Run, Sandbox, settle};

const FILES: usize = 40;

/// Two disks that have the directory `d`, and can be mounted at `m`.
struct Disks {
    /// Makes `a.img` and `b.img`.
    make: String,
    /// Mounts disk `$x` at `$at`.
    mount: &'static str,
}

fn disks() -> Vec<Disks> {
    let new = |mkfs: &str, x| format!("truncate -s 320M {x}.img; mkfs.{mkfs} -q {x}.img");
    let fresh = |mkfs| format!("{}; {}", new(mkfs, "a"), new(mkfs, "b"));
    let on_a = |script| format!("mkdir t; mount -o loop a.img t; (cd t; {script}); umount t");
    let cloned = |mkfs, script| format!("{}; {}; cp a.img b.img", new(mkfs, "a"), on_a(script));
    let subvolumes =
        format!("{}; {}", new("btrfs", "a"), on_a("btrfs -q sub create a; btrfs -q sub create b"));
    let plain = "mount -o loop $x.img $at";
    let all = [
        (fresh("ext4"), plain),
        (fresh("xfs"), plain),
        (fresh("btrfs"), plain),
        (cloned("ext4", "mkdir d"), plain),
        (cloned("xfs", "mkdir d"), "mount -o loop,nouuid $x.img $at"),
        // Files from before the cloning share their generation numbers too.
        (cloned("ext4", "mkdir d; cd d; touch $(seq 0 39)"), plain),
        (subvolumes, "mount -o loop,subvol=$x a.img $at"),
    ];
    all.into_iter().map(|(make, mount)| Disks { make, mount }).collect()
}

impl Disks {
    fn mount(&self, sandbox: &Sandbox, disk: &str, at: &str) -> Option<Mount> {
        let make = if sandbox.path("a.img").exists() { ":" } else { &self.make };
        let script = format!("{make}; x={disk}; at={at}; {}; mkdir -p $at/d", self.mount);
        Mount::new(sandbox, at, &script)
    }

    /// Mounts both, at `a` and `b`, and fills them with twins.
    fn with_twins(&self, sandbox: &Sandbox) -> Option<[Mount; 2]> {
        let mounts = [self.mount(sandbox, "a", "a")?, self.mount(sandbox, "b", "b")?];
        write_twins(sandbox, ["a/d", "b/d"]);
        Some(mounts)
    }
}

/// Every other file has a second name, since those are recorded by inode number.
fn write_twins(sandbox: &Sandbox, dirs: [&str; 2]) {
    let path = |dir, number| sandbox.path(format!("{dir}/{number}"));
    for number in 0..FILES {
        for dir in dirs {
            fs::write(path(dir, number), format!("{dir} {number}")).unwrap();
            if number % 2 == 0 {
                fs::hard_link(path(dir, number), path(dir, FILES + number)).unwrap();
            }
        }
    }
    let stat_data = |dir, number| {
        let it = path(dir, number).metadata().unwrap();
        (it.ino(), it.size(), it.mtime(), it.mtime_nsec(), it.ctime(), it.ctime_nsec())
    };
    let twins =
        (0..FILES).filter(|&number| stat_data(dirs[0], number) == stat_data(dirs[1], number));
    assert!(twins.count() > 0, "no two files have equal stat data");
    dirs.iter().for_each(|dir| super::settle_tree(&sandbox.path(dir)));
}

#[track_caller]
fn assert_right(sandbox: &Sandbox, dirs: &str, case: &str) {
    let judge = format!("for d in {dirs}; do find $d/ -type f | sort | xargs sha256sum; done");
    assert_eq!(sandbox.mtac(&format!("hash {dirs}")).ok(), sandbox.shell(&judge).ok(), "{case}");
}

#[track_caller]
fn assert_cached(sandbox: &Sandbox, dirs: &str, case: &str) {
    let said = stats(sandbox, dirs);
    assert!(said.ends_with("hashed=0 bytes_read=0"), "{case}: {said}");
}

#[test]
fn a_disk_is_not_taken_for_its_twin_and_is_known_when_it_is_mounted_again() {
    for disks in disks() {
        let (sandbox, case) = (Sandbox::new(), &disks.make);
        let Some(mounts) = disks.with_twins(&sandbox) else { continue };
        assert_right(&sandbox, "a/d", case);
        assert_right(&sandbox, "b/d", case);
        assert_cached(&sandbox, "a/d b/d", case);

        // One process sees a link switched, within the time for which it remembers a device.
        let hasher = Hasher::new();
        for disk in ["a", "b"] {
            sandbox.shell(&format!("ln -sfn {disk} link")).ok();
            assert_right(&sandbox, "link/d", case);
            assert_library_is_right(&hasher, &sandbox, "link/d", case);
        }
        drop(mounts);

        sandbox.shell("rm -r $MTAC_CACHE_DIR").ok();
        for disk in ["a", "b"] {
            let _mount = disks.mount(&sandbox, disk, "m").unwrap();
            assert_right(&sandbox, "m/d", case);
            assert_library_is_right(&hasher, &sandbox, "m/d", case);
        }
        // With the first one in the way, it gets another device number.
        let _other = disks.mount(&sandbox, "a", "a").unwrap();
        for place in ["m", "elsewhere"] {
            let _mount = disks.mount(&sandbox, "b", place).unwrap();
            assert_cached(&sandbox, &format!("{place}/d"), case);
            if crate::support::has_programs(&["strace"]) {
                let asked = sandbox.trace("name_to_handle_at", &format!("hash {place}/d"), "");
                assert!(!asked.contains("name_to_handle_at"), "{case}: {asked}");
            }
        }
    }
}

#[track_caller]
fn assert_library_is_right(hasher: &Hasher, sandbox: &Sandbox, dir: &str, case: &str) {
    for path in (0..FILES).map(|number| sandbox.path(format!("{dir}/{number}"))) {
        let expected = Algorithm::Sha256.digest(fs::read(&path).unwrap());
        assert_eq!(hasher.hash(&path).unwrap().digest, expected, "{case}");
        assert_eq!(hasher.hash(&path).unwrap().source, Source::Table, "{case}");
    }
}

#[test]
fn a_clone_that_is_copied_over_its_twin_is_not_taken_for_it() {
    for disks in disks().iter().filter(|disks| disks.make.contains("mkdir d)")) {
        let sandbox = Sandbox::new();
        let Some(mounts) = disks.with_twins(&sandbox) else { continue };
        assert_right(&sandbox, "a/d", &disks.make);
        drop(mounts);
        sandbox.shell("cp b.img a.img").ok();
        let _mount = disks.mount(&sandbox, "a", "a").unwrap();
        assert_right(&sandbox, "a/d", &disks.make);
    }
}

#[test]
fn clones_in_one_image_or_in_a_new_image_with_the_old_number_are_told_apart() {
    let disks = disks().into_iter().find(|disks| disks.make.contains("touch")).unwrap();
    let sandbox = Sandbox::new();
    let Some(mounts) = disks.with_twins(&sandbox) else { return };
    drop(mounts);
    let both = "cp a.img both.img; dd if=b.img of=both.img bs=1M seek=320 conv=sparse status=none
                truncate -s 640M both.img";
    for script in [
        "mount -o loop a.img m",
        &format!("{both}; rm a.img; cp b.img a.img; mount -o loop a.img m"),
        "mount -o loop,sizelimit=320M both.img m",
        "mount -o loop,offset=320M both.img m",
    ] {
        let _mount = Mount::new(&sandbox, "m", script).unwrap();
        assert_right(&sandbox, "m/d", script);
    }
}

/// An overlay at `m` of two subvolumes, in which `m/a` and `m/b` repeat device and inode numbers.
fn overlay_of_subvolumes(sandbox: &Sandbox) -> Option<[Mount; 2]> {
    let make = "truncate -s 320M img; mkfs.btrfs -q img; mount -o loop img disk; cd disk
                for x in a b; do btrfs -q sub create $x; mkdir $x/$x; done";
    let disk = Mount::new(sandbox, "disk", make)?;
    write_twins(sandbox, ["disk/a/a", "disk/b/b"]);
    Some([Mount::new(sandbox, "m", "mount -t overlay -o lowerdir=disk/a:disk/b none m")?, disk])
}

#[test]
fn the_layers_of_an_overlay_are_told_apart() {
    let sandbox = Sandbox::new();
    let Some(_mounts) = overlay_of_subvolumes(&sandbox) else { return };
    assert_eq!(sandbox.shell("stat -c '%d %i' m/a/1 m/b/1 | uniq | wc -l").ok(), "1\n");
    for layer in ["a", "b"] {
        sandbox.shell(&format!("ln -sfn m/{layer} link")).ok();
        assert_right(&sandbox, "link", layer);
        assert_cached(&sandbox, "link", layer);
    }
    assert_right(&sandbox, "m", "both");
}

#[test]
fn a_record_of_an_earlier_release_serves_one_file() {
    let (sandbox, disks) = (Sandbox::new(), disks().remove(0));
    let Some(_mounts) = disks.with_twins(&sandbox) else { return };
    let token = mtac::Token::builder().part("mtac file hashes 1").part("sha256").build();
    let mut table = mtac::Cache::open(sandbox.cache().join("hashes/sha256.mtac"), token);
    let system = rustix::fs::statvfs(sandbox.path("a")).unwrap().f_fsid;
    sandbox.shell("ln -s a link").ok();
    for path in sandbox.path("link/d").read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let (it, nanos) = (path.metadata().unwrap(), |whole, rest| whole * 1_000_000_000 + rest);
        let times = [nanos(it.mtime(), it.mtime_nsec()), nanos(it.ctime(), it.ctime_nsec())];
        let stat_data =
            [it.size(), times[0] as u64, times[1] as u64, it.ino()].map(u64::to_be_bytes);
        let digest = Algorithm::Sha256.digest(fs::read(&path).unwrap());
        let used = (it.ctime() as u32).to_be_bytes();
        let value = [stat_data.as_flattened(), &used, &[0], digest.as_bytes()].concat();
        let name = match it.nlink() {
            1 => path.into_os_string().into_encoded_bytes(),
            _ => [*b"inode\0\0\0", system.to_be_bytes(), it.ino().to_be_bytes()].concat(),
        };
        let value = mtac::Checked(<[u8; 69]>::try_from(value).unwrap());
        table.insert(mtac::Key::from_name(name), value);
    }
    drop(table);
    assert_cached(&sandbox, "link/d", "as released");
    sandbox.shell("ln -sfn b link").ok();
    assert_right(&sandbox, "link/d", "its twin");
}

#[test]
fn damage_that_an_earlier_release_noted_still_bars_a_record() {
    let sandbox = Sandbox::new();
    let it = sandbox.write("f", "1").metadata().unwrap();
    settle();
    sandbox.mtac("hash f").ok();
    assert_cached(&sandbox, "f", "before the note");
    let mtime = (it.mtime() * 1_000_000_000 + it.mtime_nsec()) as u64;
    let key = mtac::Key::from_name([1, mtime, 0, it.ino()].map(u64::to_be_bytes).concat());
    let token = mtac::Token::builder().part("mtac damaged files 1").build();
    mtac::Cache::open(sandbox.cache().join("hashes/damaged.mtac"), token)
        .insert(key, mtac::Checked([0_u8; 20]));
    assert!(stats(&sandbox, "f").contains("cached=0"));
}

/// `m/a` and `m/a/b` are two directories, and `m/a/out` and `m/a/b/kept` two files, with one device
/// and inode number.
fn repeated_numbers(sandbox: &Sandbox, by_overlay: bool) -> Option<[Mount; 2]> {
    let make = "truncate -s 320M img; mkfs.btrfs -q img; mount -o loop img disk; cd disk";
    let (fill, mount) = if by_overlay {
        (
            "btrfs -q sub create 1; btrfs -q sub create 2; btrfs -q sub create 3
             mkdir 1/a 2/b 2/a 3/up 3/work; mv 2/b 2/a; touch 1/spare 1/a/out 2/a/b/kept",
            "mount -t overlay -o lowerdir=disk/1:disk/2,upperdir=disk/3/up,workdir=disk/3/work none m",
        )
    } else {
        ("btrfs -q sub create a; btrfs -q sub create a/b; touch a/out a/b/kept", "bindfs disk m")
    };
    let disk = Mount::new(sandbox, "disk", &format!("{make}; {fill}"))?;
    Some([Mount::new(sandbox, "m", mount)?, disk])
}

#[test]
fn nothing_is_left_out_for_its_device_and_inode_number_alone() {
    for by_overlay in [false, true] {
        let sandbox = Sandbox::new();
        let Some(_mounts) = repeated_numbers(&sandbox, by_overlay) else { continue };
        sandbox.shell("$MTAC hash m/a > m/a/out").ok();
        for pair in ["m/a m/a/b", "m/a/out m/a/b/kept"] {
            let count = format!("stat -c '%d %i' {pair} | uniq | wc -l");
            assert_eq!(sandbox.shell(&count).ok(), "1\n", "{pair}, overlay: {by_overlay}");
        }
        assert_eq!(sandbox.shell("cat m/a/out").ok(), sandbox.shell("sha256sum m/a/b/kept").ok());
        let both = sandbox.mtac("hash m/a/b m/a/out --no-cache").ok();
        assert_eq!(sandbox.mtac("hash m/a --no-cache").ok(), both);
        for content in ["1", "2"] {
            sandbox.write("m/a/b/kept", content);
            assert_eq!(sandbox.mtac("run -i m/a sh -c").arg("cat m/a/b/*").ok(), content);
        }
        sandbox.shell("ln -s .. m/a/b/up").ok();
        sandbox.mtac("hash --follow m/a").run().exits(1).says("m/a/b/up: symbolic link loop");
    }
}

#[test]
fn clones_of_btrfs_that_are_mounted_in_turn_are_told_apart() {
    let sandbox = Sandbox::new();
    let make = "truncate -s 320M a.img; mkfs.btrfs -q a.img; cp a.img b.img".to_owned();
    let disks = Disks { make, mount: "mount -o loop $x.img $at" };
    let Some(mounts) = disks.with_twins(&sandbox) else { return };
    drop(mounts);
    for disk in ["a", "b"] {
        let _mount = disks.mount(&sandbox, disk, "m").unwrap();
        assert_right(&sandbox, "m/d", disk);
    }
    let _mount = disks.mount(&sandbox, "b", "m").unwrap();
    assert_cached(&sandbox, "m/d", "mounted again");
}

#[test]
fn a_scrub_blames_no_twin_and_bars_none_from_the_cache() {
    for disks in disks() {
        let (sandbox, case) = (Sandbox::new(), &disks.make);
        let Some(_mounts) = disks.with_twins(&sandbox) else { continue };
        // The table is then a second source of baselines.
        sandbox.mtac("hash a/d").ok();
        for (dirs, summary) in [("a/d", "ok=60"), ("b/d", "new=60"), ("a/d b/d", "ok=120")] {
            let ran = sandbox.mtac(&format!("scrub --quiet {dirs}")).run();
            assert_eq!(ran.exits(0).err().lines().last(), Some(summary), "{case}: {dirs}");
        }
        assert_right(&sandbox, "a/d b/d", case);
        for number in (1..FILES).step_by(2) {
            let other = format!("bad {number}");
            super::edit_keeping_mtime(&sandbox.path(format!("a/d/{number}")), &other);
        }
        let ran = sandbox.mtac("scrub --quiet a/d b/d").run();
        assert_eq!(ran.exits(1).out().matches("suspect a/d/").count(), FILES / 2, "{case}");
        assert_eq!(ran.out().lines().count(), FILES / 2, "{case}");
        assert_cached(&sandbox, "b/d", case);
        let lenient = sandbox.mtac("hash --trust-mtime a/d").ok();
        assert_eq!(lenient, sandbox.mtac("hash --no-cache a/d").ok(), "{case}");
    }
}
