//! Handles, processes and users that share a store.

use std::io::Write;
use std::process::Stdio;

use mtac::store::Store;

use super::{found, map_of, open, value};
use crate::support::{Run, Sandbox, child_dir, key};

#[test]
fn every_handle_sees_a_change_as_soon_as_it_has_returned() {
    let sandbox = Sandbox::new();
    let dir = sandbox.path("store");
    let open = |is_read_only| {
        map_of(&Store::builder().max_size(100_000).read_only(is_read_only).open(&dir))
    };
    let handles = [open(false), open(false), open(true)];
    let all_see = |expected: Option<Vec<u8>>| handles.iter().all(|map| found(map, 1) == expected);
    assert!(all_see(None));
    for count in 0..600 {
        let writer = &handles[count as usize % 2];
        match count % 50 {
            10 => writer.remove(&key(1)),
            20 => writer.clear(),
            _ => writer.insert(key(1), &value(count, 300)),
        }
        assert!(all_see((![10, 20].contains(&(count % 50))).then(|| value(count, 300))), "{count}");
        if count % 200 == 199 {
            Store::open(&dir).compact().unwrap();
        }
    }
}

#[test]
fn a_parent_sees_what_its_child_has_just_written() {
    if let Some(dir) = child_dir() {
        let map = open(&dir);
        return std::io::stdin().lines().map(Result::unwrap).for_each(|line| {
            map.insert(key(1), line.as_bytes());
            println!("written");
        });
    }
    let sandbox = Sandbox::new();
    let (map, mut child) =
        (open(&sandbox.dir()), sandbox.this_test().stdin(Stdio::piped()).start());
    let (mut orders, mut answers) = (child.0.stdin.take().unwrap(), child.lines());
    for count in 0..300 {
        writeln!(orders, "{count}").unwrap();
        answers.find(|line| line == "written").unwrap();
        assert_eq!(found(&map, 1), Some(count.to_string().into()));
    }
}

#[cfg(unix)]
#[test]
fn no_value_comes_back_when_a_store_in_use_is_deleted_or_replaced() {
    use std::fs;
    let sandbox = Sandbox::new();
    let dir = sandbox.path("store");
    let (first, second) = (open(&dir), open(&dir));
    for round in 0..30 {
        first.insert(key(1), b"before");
        assert!(found(&second, 1).is_some());
        match round % 3 {
            0 => fs::remove_dir_all(&dir).unwrap(),
            1 => fs::rename(&dir, sandbox.path(format!("moved-{round}"))).unwrap(),
            _ => fs::read_dir(&dir)
                .unwrap()
                .for_each(|entry| fs::remove_file(entry.unwrap().path()).unwrap()),
        }
        open(&dir).insert(key(1), b"replaced");
        assert_eq!(found(&second, 1).unwrap(), b"replaced");
        first.insert(key(1), b"newest");
        assert_eq!(
            [&first, &second, &open(&dir)].map(|map| found(map, 1).unwrap()),
            [b"newest"; 3]
        );
    }
}

#[cfg(unix)]
#[test]
fn a_copy_made_of_hard_links_goes_its_own_way() {
    let sandbox = Sandbox::new();
    open(&sandbox.path("original")).insert(key(1), b"shared");
    sandbox
        .shell("cp -al original copy 2>/dev/null || { mkdir -p copy; ln original/* copy; }")
        .ok();
    let maps = ["original", "copy"].map(|name| (name, open(&sandbox.path(name))));
    maps.iter().for_each(|(name, map)| map.insert(key(2), name.as_bytes()));
    for (name, map) in &maps {
        assert_eq!([1, 2].map(|number| found(map, number).unwrap()), [b"shared", name.as_bytes()]);
    }
    drop(maps);
    std::fs::remove_file(super::segments_in(&sandbox.path("original")).pop().unwrap()).unwrap();
    assert_eq!(found(&open(&sandbox.path("original")), 1), None, "the loss of its head shows");
}

#[cfg(unix)]
#[test]
fn users_of_a_shared_directory_and_root_change_each_others_values() {
    use std::os::unix::fs::{MetadataExt, chown};
    const GROUP: u32 = 60_000;
    if let Some(dir) = child_dir() {
        let user: u32 = std::env::var("USER_ID").unwrap().parse().unwrap();
        // SAFETY: the calls take only numbers, and a pointer to as many groups as is said.
        unsafe {
            libc::umask(0o022);
            assert_eq!(
                [libc::setgroups(1, &GROUP), libc::setgid(user), libc::setuid(user)],
                [0; 3]
            );
        }
        let store =
            Store::builder().max_size(1 << 20).open(dir.join(std::env::var("STORE").unwrap()));
        let map = map_of(&store);
        (100..400)
            .for_each(|number| _ = map.get_or_insert_once(key(number), || value(number, 500)));
        [0, user].into_iter().for_each(|number| map.insert(key(number), &value(user, 4)));
        return store.flush().unwrap();
    }
    if !crate::support::is_root() {
        return crate::support::skip("acting as other users, which needs root");
    }
    let sandbox = Sandbox::new();
    for (name, mode, users) in [
        ("shared", 0o2775, &[60_001, 60_002, 0, 60_001][..]),
        ("plain", 0o775, &[60_002, 60_001]),
        ("own", 0o755, &[0, 60_001, 0, 60_001]),
    ] {
        std::fs::create_dir(sandbox.path(name)).unwrap();
        chown(sandbox.path(name), Some(60_001), Some(GROUP)).unwrap();
        crate::support::set_mode(&sandbox.path(name), mode);
        let dir = sandbox.path(format!("{name}/made/store"));
        for (turn, user) in users.iter().enumerate() {
            sandbox.this_test().env("USER_ID", user.to_string()).env("STORE", &dir).ok();
            let map = map_of(&Store::open_existing(&dir).unwrap());
            assert_eq!(found(&map, 0), Some(value(*user, 4)), "{name}");
            assert!(users[..turn].iter().all(|earlier| found(&map, *earlier).is_some()), "{name}");
        }
        let files = crate::support::names_in(&dir).into_iter().map(|name| dir.join(name));
        for path in files.chain([dir.clone(), dir.join("..")]) {
            let file = path.metadata().unwrap();
            assert!(file.uid() != 0 && file.gid() == GROUP, "{path:?}");
            assert_eq!(file.mode() & 0o062, mode & 0o062, "{path:?}");
        }
    }
}
