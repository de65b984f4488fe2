//! Overlays, FUSE views and file systems that copy on write.
#![cfg(target_os = "linux")]

use std::path::Path;
use std::thread;

use mtac::store::Store;

use super::{found, map_of, open, segments_in, value};
use crate::support::{Mount, Run, Sandbox, child_dir, days_ago, key, names_in, set_mtime};

#[test]
fn a_store_in_the_lower_layer_of_an_overlay_works_for_readers_and_writers() {
    let open = |dir: &Path, is_read_only| {
        map_of(&Store::builder().max_size(1 << 20).read_only(is_read_only).open(dir))
    };
    if let Some(dir) = child_dir().map(|dir| dir.join("merged/store")) {
        let (reader, writer) = (open(&dir, true), open(&dir, false));
        assert_eq!(found(&reader, 1), Some(value(1, 1000)));
        for count in 300..600 {
            writer.insert(key(1), &value(count, 1000));
            assert_eq!(
                [found(&reader, 1), found(&writer, 1)],
                [0, 1].map(|_| Some(value(count, 1000)))
            );
        }
        return assert_eq!((reader.len(), writer.len()), (300, 300));
    }
    let sandbox = Sandbox::new();
    for name in ["store", "compacted"] {
        let map = open(&sandbox.path("lower").join(name), false);
        (0..300).for_each(|number| _ = map.get_or_insert_with(key(number), || value(number, 1000)));
        map.get(&key(0)).unwrap();
    }
    sandbox
        .shell(concat!("cp -r ", env!("CARGO_MANIFEST_DIR"), "/tests/stored/store-1 lower/old"))
        .ok();
    let script = "mkdir upper work; mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work none merged";
    let Some(_mount) = Mount::new(&sandbox, "merged", script) else { return };
    sandbox.this_test().ok();
    for name in ["compacted", "old"] {
        let dump = || sandbox.mtac(&format!("dump merged/{name}")).ok();
        let before = dump();
        sandbox.mtac(&format!("compact merged/{name}")).ok();
        assert!(dump() == before && before.lines().count() > 6);
    }
}

/// Four threads with a handle each write to each of `dirs`, with values that name their directory.
fn write_side_by_side(dirs: &[&Path]) {
    thread::scope(|scope| {
        for (route, dir, writer) in
            (0..).zip(dirs).flat_map(|(route, dir)| (0..4).map(move |writer| (route, dir, writer)))
        {
            scope.spawn(move || {
                let store = Store::builder().max_size(4 << 20).open(dir);
                for count in 0..300 {
                    map_of(&store)
                        .insert(key(count % 100 * 4 + writer), &value(count * 2 + route, 3000));
                }
                store.flush().unwrap();
            });
        }
    });
    for (route, dir) in (0..).zip(dirs) {
        let map = open(dir);
        let newest = |number: u32| value((200 + number / 4) * 2 + route, 3000);
        assert!((0..400).all(|number| found(&map, number) == Some(newest(number))), "{dir:?}");
        Store::verify(dir, |problem| panic!("{problem}")).unwrap();
    }
}

#[test]
fn a_directory_and_a_fuse_view_of_it_each_keep_their_own_values() {
    if let Some(dir) = child_dir() {
        return write_side_by_side(&[&dir.join("real"), &dir.join("fuse")]);
    }
    let sandbox = Sandbox::new();
    let Some(mount) = Mount::new(&sandbox, "fuse", "mkdir real; bindfs real fuse") else { return };
    sandbox.this_test().ok();
    drop(mount);
    let dir = sandbox.path("real");
    let of_the_view =
        || Vec::from_iter(names_in(&dir).into_iter().filter(|name| !name.starts_with("0-")));
    for (days, stays) in [(6, true), (8, false)] {
        of_the_view().iter().for_each(|name| set_mtime(&dir.join(name), days_ago(days)));
        open(&dir).insert(key(1000), b"later");
        assert_eq!(!of_the_view().is_empty(), stays);
    }
    assert_eq!(open(&dir).len(), 401);
}

#[test]
fn writers_share_a_store_on_each_kind_of_file_system() {
    if let Some(dir) = child_dir() {
        return write_side_by_side(&[&dir.join("disk/store")]);
    }
    let image = |mkfs: &str| format!("truncate -s 300M image; {mkfs} image");
    for script in [
        image("mkfs.btrfs -q") + "; mount image disk",
        image("mkfs.xfs -q") + "; mount image disk",
        // It has neither hard links nor a rename that refuses to replace.
        image("mkfs.exfat") + "; mount -t exfat-fuse -o loop image disk",
    ] {
        let sandbox = Sandbox::new();
        let Some(_mount) = Mount::new(&sandbox, "disk", &script) else { continue };
        let ran = sandbox.this_test().run();
        assert!(ran.0.status.success(), "{script}: {ran:?}");
    }
}

/// OpenZFS can report an untrue position after an `O_APPEND` write, so no position may be relied on.
#[test]
fn every_write_names_its_own_offset() {
    if let Some(dir) = child_dir() {
        return write_side_by_side(&[&dir.join("store")]);
    }
    if !crate::support::has_programs(&["strace"]) {
        return;
    }
    let sandbox = Sandbox::new();
    let (test, mut strace) = (sandbox.this_test(), sandbox.command("strace"));
    strace.args(["--seccomp-bpf", "-f", "-y", "-e", "openat,lseek,write,writev", "-o", "trace"]);
    strace.arg(test.get_program()).args(test.get_args()).env("MTAC_TEST_CHILD", sandbox.dir()).ok();
    let trace = String::from_utf8(sandbox.read("trace")).unwrap();
    let calls = Vec::from_iter(trace.lines().filter(|line| line.contains(".mtac-")));
    assert!(calls.len() > segments_in(&sandbox.path("store")).len());
    assert!(
        calls.iter().all(|call| call.contains("openat") && !call.contains("O_APPEND")),
        "{calls:?}"
    );
}
