//! Real disks: rot beneath the file system, twins, and power cuts.

use std::process::Stdio;

use super::*;
use crate::support::{Disk, Mount, Running, names_in, rounds, wait_until};

/// Mounts the ext4 image `image`, which is made if need be.
fn mount(sandbox: &Sandbox, image: &str, dir: &str) -> Option<Mount> {
    let script =
        format!("test -e {image} || mkfs.ext4 -q -I 256 {image} 8M; mount -o loop {image} {dir}");
    Mount::new(sandbox, dir, &script)
}

#[test]
fn rot_on_a_real_disk_is_found_whatever_is_done_to_the_file() {
    let sandbox = Sandbox::new();
    let mount = |dir| mount(&sandbox, "img", dir);
    let Some(disk) = mount("d") else { return };
    sandbox.shell("echo precious content > d/f; ln -s d link").ok();
    scrub(&sandbox, "").ok();
    let lists = ["d", "-a md5 link"].map(|words| sandbox.mtac(&format!("hash {words}")).ok());
    sandbox.shell("umount d; at=$(grep -abo precious img | cut -d: -f1); printf P | dd of=img bs=1 seek=$at conv=notrunc").ok();
    drop(disk);
    {
        let _elsewhere = mount("elsewhere").unwrap();
        assert_eq!(sandbox.mtac("scrub elsewhere").run().exits(1).out(), "corrupt elsewhere/f\n");
    }
    let _disk = mount("d").unwrap();
    assert_eq!(sandbox.mtac("scrub link").run().exits(1).out(), "corrupt link/f\n");
    for list in lists {
        assert!(sandbox.mtac("hash -c --cached").fed(list).exits(1).out().ends_with("FAILED\n"));
    }
    sandbox.shell("chmod 400 d/f; chown 1 d/f; ln d/f d/g").ok();
    assert_eq!(scrub(&sandbox, "").exits(1).out(), "suspect d/f\nsuspect d/g\n");
}

/// Two disks whose files have the same names and stat data, and other bytes.
fn make_twins(sandbox: &Sandbox) {
    let script = "mkdir files; for n in 1 2 3; do echo first disk $n > files/$n; done
        mkfs.ext4 -q -I 256 -d files one.img 8M; sed 's/first disk/other disk/g' one.img > two.img";
    sandbox.shell(script).ok();
}

#[test]
fn a_twin_on_another_disk_is_another_file() {
    if !has_programs(&["mkfs.ext4"]) {
        return;
    }
    let sandbox = Sandbox::new();
    make_twins(&sandbox);
    let Some(_one) = mount(&sandbox, "one.img", "d/one") else { return };
    scrub(&sandbox, "").ok();
    let _two = mount(&sandbox, "two.img", "d/two").unwrap();
    let expected = "new d/two/1\nnew d/two/2\nnew d/two/3\n";
    let dry_run = |root| sandbox.mtac(&format!("scrub --quiet --dry-run {root}")).ok();
    assert_eq!([dry_run("d"), dry_run("d/two")], [expected; 2]);
    remove(&sandbox, "d/one/1");
    assert_eq!(dry_run("d"), format!("{expected}missing d/one/1\n"));
    sandbox.shell("umount d/one").ok();
    assert_eq!(dry_run("d/two"), expected);
    let ran = scrub(&sandbox, "--accept");
    assert_eq!(ran.exits(0).err(), "new=3 missing=3\n");
}

#[test]
fn a_file_that_is_spoiled_on_its_way_to_another_disk_is_suspect() {
    let sandbox = scrubbed(&["a", "stays"]);
    let Some(_disk) = mount(&sandbox, "img", "d/disk") else { return };
    sandbox.shell("mv d/a d/disk").ok();
    rot(&sandbox, "d/disk/a");
    assert_eq!(scrub(&sandbox, "").exits(1).out(), "suspect d/disk/a\n");
}

#[test]
fn a_power_cut_leaves_the_ledger_whole() {
    let sandbox = Sandbox::new();
    (0..200).for_each(|number| _ = sandbox.write(format!("d/0/{number}"), number.to_string()));
    let flags = "--ledger disk/ledger";
    let Some(disk) = Disk::new(&sandbox, "disk", "ext4") else { return };
    scrub(&sandbox, flags).ok();
    for round in 0..rounds(6, 200) {
        rename(&sandbox, &format!("d/{round}"), &format!("d/{}", round + 1));
        let mut run = sandbox.mtac(&format!("scrub --json {flags} d"));
        let (mut run, mut status) =
            (Running::spawn(run.stdout(Stdio::null()).stderr(Stdio::null())), None);
        // During the save, or after it.
        wait_until("a save", || {
            status = run.0.try_wait().unwrap();
            status.is_some() || round % 2 == 1 && names_in(&sandbox.path("disk")).len() > 2
        });
        disk.cut_power(|| _ = run.wait());
        let summary = scrub(&sandbox, flags).exits(0).err();
        assert!(summary == "ok=200\n" || summary == "moved=200\n" && status.is_none(), "{summary}");
    }
}
