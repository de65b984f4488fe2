//! A store's host survives full disks and its own resource limits.

#[cfg(unix)]
use std::fs;

use mtac::store::{MAX_VALUE_LEN, Store};
#[cfg(unix)]
use rustix::process::{Resource, Rlimit, setrlimit};

use super::{found, map_of, open, size_of, value};
#[cfg(target_os = "linux")]
use crate::support::Mount;
use crate::support::{Run, Sandbox, child_dir, key};

#[test]
fn a_value_of_256_mib_is_kept_without_a_copy_and_one_past_the_limit_is_not() {
    let Some(dir) = child_dir() else { return drop(Sandbox::new().this_test().ok()) };
    // Its zeros take no memory, as those of a copy would.
    let mut large = vec![0; 256 << 20];
    large[200 << 20] = 1;
    open(&dir).insert(key(1), &large);
    #[cfg(target_os = "linux")]
    assert!(status_in_bytes("VmHWM:") < 128 << 20);
    assert!(open(&dir).get(&key(1)).as_deref() == Some(&large));
    open(&dir).insert(key(1), &vec![0; MAX_VALUE_LEN + 1]);
    assert!(open(&dir).get(&key(1)).is_none());
}

#[cfg(target_os = "linux")]
fn status_in_bytes(label: &str) -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(label)).unwrap();
    line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
}

#[cfg(unix)]
fn limit(resource: Resource, most: u64) {
    setrlimit(resource, Rlimit { current: Some(most), maximum: Some(most) }).unwrap();
}

#[cfg(unix)]
#[test]
fn a_limit_on_the_size_of_files_costs_only_misses() {
    let Some(dir) = child_dir() else { return drop(Sandbox::new().this_test().ok()) };
    let open = || Store::builder().max_size(100 << 20).open(&dir);
    (0..30).for_each(|number| map_of(&open()).insert(key(number), &value(number, 10_000)));
    limit(Resource::Fsize, 100_000);
    let store = open();
    let map = map_of(&store);
    (30..3000).for_each(|number| map.insert(key(number), &value(number, 100)));
    map.insert(key(0), &value(1, 200_000));
    assert!(store.flush().unwrap_err().to_string().ends_with("File too large"));
    assert_eq!((found(&map, 0), map_of(&open()).len()), (None, 2999));
    limit(Resource::Fsize, 0);
    map.insert(key(1), &value(2, 50_000));
    assert_eq!(found(&map_of(&open()), 1), None);
}

#[cfg(target_os = "linux")]
#[test]
fn a_limit_on_the_address_space_leaves_the_host_its_memory() {
    let Some(dir) = child_dir() else { return drop(Sandbox::new().this_test().ok()) };
    let large = value(7, 40 << 20);
    (0..600).for_each(|number| open(&dir).insert(key(number), &value(number, 100_000)));
    open(&dir).insert(key(1000), &large);
    limit(Resource::As, status_in_bytes("VmSize:") + (30 << 20));
    let map = open(&dir);
    assert!((0..600).all(|number| found(&map, number) == Some(value(number, 100_000))));
    assert!(map.get(&key(1000)).is_none());
    map.insert(key(0), b"new");
    assert_eq!(found(&open(&dir), 0).unwrap(), b"new");
    assert_eq!(std::hint::black_box(vec![1_u8; 20 << 20]).len(), 20 << 20);
}

#[cfg(unix)]
#[test]
fn an_overwrite_amid_a_lack_of_descriptors_still_takes_the_older_value() {
    let Some(dir) = child_dir() else { return drop(Sandbox::new().this_test().ok()) };
    limit(Resource::Nofile, 40);
    let (used, unused) = (open(&dir), open(&dir));
    (0..3).for_each(|number| used.insert(key(number), b"old"));
    let hoard = Vec::from_iter(std::iter::from_fn(|| fs::File::open(&dir).ok()));
    used.insert(key(0), b"new");
    unused.insert(key(1), b"new");
    std::mem::forget(used);
    drop((hoard, unused));
    let found = [0, 1, 2].map(|number| found(&open(&dir), number));
    assert_eq!(found, [Some(b"new".to_vec()), None, Some(b"old".to_vec())]);
}

#[cfg(target_os = "linux")]
fn small_disk(sandbox: &Sandbox) -> Option<Mount> {
    Mount::new(sandbox, "disk", "mount -t tmpfs -o size=600k none disk")
}

/// Fills the disk, until not even a small file fits.
#[cfg(target_os = "linux")]
fn fill(disk: &std::path::Path) {
    use std::io::Write;
    let mut filler = fs::File::create(disk.join("filler")).unwrap();
    for len in [1 << 20, 4096] {
        while filler.write_all(&vec![1; len]).is_ok() {}
        let _ = filler.sync_all();
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_costs_only_misses_and_no_signal() {
    if let Some(disk) = child_dir().map(|dir| dir.join("disk")) {
        let (dir, mut random) = (disk.join("store"), fastrand::Rng::with_seed(3));
        let open = || Store::builder().max_size(8 << 20).open(&dir);
        let (store, mut newest, mut failures) = (open(), [0; 20], 0);
        for count in 1..160 {
            if count % 80 == 30 {
                // Where blocks can be shared, this makes every later write to the store need new ones.
                let _ = std::process::Command::new("cp")
                    .args(["-r", "--reflink=auto"])
                    .args([&dir, &disk.join("copy")])
                    .output();
                fill(&disk);
            } else if count % 80 == 0 {
                fs::remove_file(disk.join("filler")).unwrap();
            }
            let number = random.usize(..newest.len());
            map_of(&store).insert(key(number as u32), &value(count, random.usize(4..9000)));
            newest[number] = count;
            for map in [map_of(&store), map_of(&open())] {
                let is_right = |(number, newest): (u32, u32)| {
                    found(&map, number).is_none_or(|found| found[..4] == newest.to_be_bytes())
                };
                assert!((0..).zip(newest).all(is_right), "after {count}");
            }
            failures += u32::from(count % 4 == 0 && store.flush().is_err());
        }
        return assert!(failures > 1, "{failures}");
    }
    let on_image = |megabytes, mkfs| {
        format!("truncate -s {megabytes}M image; {mkfs} -q image; mount image disk")
    };
    let tmpfs = "mount -t tmpfs -o size=1m none disk".to_owned();
    for script in [
        tmpfs,
        on_image(8, "mkfs.ext4 -m 0"),
        on_image(32, "mkfs.btrfs --mixed"),
        on_image(300, "mkfs.xfs"),
    ] {
        let sandbox = Sandbox::new();
        let Some(_mount) = Mount::new(&sandbox, "disk", &script) else { continue };
        let ran = sandbox.this_test().run();
        assert!(ran.0.status.success(), "{script}: {ran:?}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn an_insert_that_does_not_fit_gives_its_space_back_and_costs_no_other_value() {
    let sandbox = Sandbox::new();
    let Some(_mount) = small_disk(&sandbox) else { return };
    let (dir, store) = (sandbox.path("disk/store"), Store::open(sandbox.path("disk/store")));
    (0..2).for_each(|number| map_of(&store).insert(key(number), b"old"));
    let before = size_of(&dir);
    map_of(&store).insert(key(1), &value(1, 1 << 20));
    assert_eq!([0, 1].map(|number| found(&open(&dir), number)), [Some(b"old".into()), None]);
    assert!(store.flush().is_err() && size_of(&dir) <= before + 4096);
    fs::write(sandbox.path("disk/the host's own"), vec![1; 500 << 10]).unwrap();
}

#[cfg(target_os = "linux")]
#[test]
fn on_a_full_disk_only_a_map_with_values_takes_others_with_it() {
    let sandbox = Sandbox::new();
    let Some(_mount) = small_disk(&sandbox) else { return };
    let dir = sandbox.path("disk/store");
    let (store, other) = (Store::open(&dir), open(&dir));
    let named = |name| store.bytes(name, mtac::Token::default());
    map_of(&store).insert(key(1), b"kept");
    named("emptied").insert(key(1), b"gone");
    named("emptied").clear();
    fill(&sandbox.path("disk"));
    for _ in 0..100 {
        ["emptied", "unused"].into_iter().for_each(|name| named(name).clear());
    }
    assert!(store.flush().is_err());
    assert_eq!(found(&other, 1).unwrap(), b"kept");
    map_of(&store).clear();
    assert_eq!([found(&other, 1), found(&open(&dir), 1)], [None, None]);
    // The two go on in one log.
    fs::remove_file(sandbox.path("disk/filler")).unwrap();
    map_of(&store).insert(key(1), b"old");
    other.insert(key(1), b"new");
    assert_eq!(found(&open(&dir), 1).unwrap(), b"new");
}

#[cfg(target_os = "linux")]
#[test]
fn a_store_that_has_filled_the_disk_gives_it_back_when_it_is_cleared() {
    let sandbox = Sandbox::new();
    let Some(_mount) = small_disk(&sandbox) else { return };
    let store = Store::open(sandbox.path("disk/store"));
    (0..700).for_each(|number| map_of(&store).insert(key(number), &value(number, 1000)));
    assert!(store.flush().is_err() && found(&map_of(&store), 0).is_some());
    map_of(&store).clear();
    store.flush().unwrap();
    assert!(size_of(&sandbox.path("disk/store")) < 10_000);
    map_of(&store).insert(key(1), b"it works again");
    assert_eq!(map_of(&store).len(), 1);
}
