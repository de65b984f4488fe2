//! `mtac hash` against `sha256sum` on each kind of file system that can be mounted.

use super::stats;
use crate::support::{Mount, Run, Sandbox, settle};

#[track_caller]
fn assert_agrees(sandbox: &Sandbox, case: &str) {
    assert_eq!(sandbox.mtac("hash m/V").ok(), sandbox.shell("sha256sum m/V").ok(), "{case}");
    assert_eq!(sandbox.mtac("run -i m/V cat m/V").ok().as_bytes(), sandbox.read("m/V"), "{case}");
}

#[test]
fn one_image_is_never_taken_for_another() {
    let fix_times = "for t in m c; do debugfs -w -R \"sif V ${t}time @1700000000\" img; done";
    for make in [
        "SOURCE_DATE_EPOCH=1700000000 mksquashfs src img",
        "mkfs.erofs -T 1700000000 img src",
        "touch -d '2020-01-01 00:00:00.5' src/V; mkfs.erofs -U 11111111-1111-1111-1111-111111111111 img src",
        &format!("mkfs.ext4 -q -I 256 -d src img 8M; {fix_times}"),
    ] {
        for mount in [
            "mount -o loop img m",
            "mount -o loop img low; mount -t overlay -o lowerdir=low:empty none m; umount -l low",
        ] {
            let sandbox = Sandbox::new();
            for version in 1..=2 {
                let script = format!(
                    "mkdir -p src low empty; echo {version} > src/V; rm -f img; {make}; {mount}"
                );
                let Some(_mount) = Mount::new(&sandbox, "m", &script) else { break };
                // The record that a lenient run, or an earlier release, leaves must not count either.
                sandbox.mtac("hash --trust-mtime m/V").ok();
                assert!(stats(&sandbox, "--trust-mtime m/V").contains("cached=1"));
                assert_agrees(&sandbox, &script);
            }
        }
    }
}

#[test]
fn a_disguised_edit_is_seen_everywhere_and_real_ctimes_stay_cached() {
    let image = |mkfs| format!("truncate -s 320M img; {mkfs} img; mount -o loop img m");
    for (mount, is_cached) in [
        (image("mkfs.ext4 -q"), true),
        (image("mkfs.xfs -q"), true),
        (image("mkfs.btrfs -q"), true),
        (
            "mkdir low up w; mount -t overlay -o lowerdir=low,upperdir=up,workdir=w none m"
                .to_owned(),
            true,
        ),
        ("mount -t tmpfs none m".to_owned(), false),
        (
            "mkdir low t; mount -t tmpfs none t; mkdir t/up t/w
             mount -t overlay -o lowerdir=low,upperdir=t/up,workdir=t/w none m; umount -l t"
                .to_owned(),
            false,
        ),
        ("mkdir src; bindfs --ctime-from-mtime src m".to_owned(), false),
    ] {
        let sandbox = Sandbox::new();
        let Some(_mount) = Mount::new(&sandbox, "m", &mount) else { continue };
        for version in 1..=2 {
            sandbox
                .shell(&format!(
                    "echo {version} > m/V; touch -d '2020-01-01 00:00:00.5' m/V; echo > m/W"
                ))
                .ok();
            settle();
            assert_agrees(&sandbox, &mount);
        }
        sandbox.mtac("hash m").ok();
        let said = stats(&sandbox, "--verbose m");
        assert!(said.contains(if is_cached { "cached=2" } else { "cached=0" }), "{mount}: {said}");
        assert_eq!(
            said.matches("--trust-mtime").count(),
            usize::from(!is_cached),
            "{mount}: {said}"
        );
        assert_eq!(sandbox.mtac("hash m").run().err(), "");
    }
}

#[test]
fn files_with_equal_stat_data_on_two_disks_are_told_apart() {
    let sandbox = Sandbox::new();
    let mount = |dir: &str| {
        let times = "ctime @1700000000\nsif d/V ctime_extra 4\nsif d/V mtime @1700000000";
        let script = format!(
            "mkdir -p src/d; echo {dir} > src/d/V; ln -f src/d/V src/W; mkfs.ext4 -q -I 256 -d src {dir}.img 8M
             echo 'sif d/V {times}' | debugfs -w {dir}.img; mount -o loop {dir}.img {dir}"
        );
        Mount::new(&sandbox, dir, &script)
    };
    let Some(_mounts) = mount("a").zip(mount("b")) else { return };
    assert_eq!(sandbox.shell("stat -c '%i %s %y %z' a/d/V b/d/V | uniq | wc -l").ok(), "1\n");
    assert_eq!(
        sandbox.mtac("hash -j 1 a/d/V b/d/V").ok(),
        sandbox.shell("sha256sum a/d/V b/d/V").ok()
    );
    assert!(stats(&sandbox, "a/d/V b/d/V").contains("cached=2"));
}
