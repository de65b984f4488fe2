//! Incremental saves.

use std::fs;

use mtac::{Cache, Options, RawCache, Status, Table, Token};

use super::{open, open_incremental, save, sorted_records, sorted_values, table_bytes};
use crate::support::{Run, Sandbox, key, names_in};

/// A table of 1 and 2, under a delta that changes 1 to 10 and adds 3.
fn with_delta() -> Sandbox {
    let sandbox = Sandbox::new();
    save(open(&sandbox.path("table")), [1, 2]);
    open_incremental(&sandbox.path("table")).extend([(key(1), 10), (key(3), 3)]);
    assert_eq!(names_in(&sandbox.dir()), ["table", "table.mtac-delta"]);
    sandbox
}

#[test]
fn every_reader_sees_the_delta_and_a_full_save_merges_it() {
    let sandbox = with_delta();
    let path = sandbox.path("table");
    assert_eq!(sandbox.read("table"), table_bytes(sorted_records([1, 2])));
    assert_eq!(sorted_values(&path), [2, 3, 10]);
    let info = RawCache::open_existing(&path).unwrap().info().unwrap();
    assert_eq!((info.records, info.delta_records), (3, 2));

    save(open(&path), [4]);
    assert_eq!(names_in(&sandbox.dir()), ["table"]);
    assert_eq!(sorted_values(&path), [2, 3, 4, 10]);
}

#[test]
fn a_removal_goes_to_the_delta_and_no_damage_undoes_it() {
    let sandbox = with_delta();
    let (path, main) = (sandbox.path("table"), sandbox.read("table"));
    open_incremental(&path).remove(&key(2));
    assert_eq!((sorted_values(&path), sandbox.read("table")), (vec![3, 10], main));
    assert_eq!(Vec::from_iter(open(&path).get_many(&[key(2), key(3)])), [None, Some(3)]);
    assert_eq!(RawCache::open_existing(&path).unwrap().info().unwrap().records, 2);
    for damaged in super::damage::damaged_copies(&sandbox.read("table.mtac-delta")) {
        sandbox.write("table.mtac-delta", damaged);
        assert_eq!(open(&path).status(), Status::DamagedDelta);
    }
}

#[test]
fn many_small_saves_keep_two_files_and_are_compacted() {
    let sandbox = Sandbox::new();
    let path = sandbox.path("table");
    let mut main_lens = Vec::new();
    for batch in 0..200 {
        save(open_incremental(&path), batch * 20..(batch + 1) * 20);
        assert!(names_in(&sandbox.dir()).len() <= 2);
        main_lens.push(Table::new(sandbox.read("table")).unwrap().len());
    }
    main_lens.dedup();
    assert!((3..40).contains(&main_lens.len()), "{main_lens:?}");
    assert_eq!(sorted_values(&path), Vec::from_iter(0..4000));
}

#[cfg(unix)]
#[test]
fn copying_or_moving_the_directory_keeps_the_whole_cache() {
    for script in
        ["cp -r a b", "cp -a a b", "mv a b", "mkdir b; tar -C a -c . | tar -C b -x", "cp -al a b"]
    {
        let sandbox = with_delta();
        sandbox.shell(&format!("mkdir a; mv table* a; {script}")).ok();
        let copy = sandbox.path("b/table");
        assert_eq!(sorted_values(&copy), [2, 3, 10], "{script}");
        save(open_incremental(&copy), [4]);
        assert_eq!(sorted_values(&copy), [2, 3, 4, 10], "{script}");
    }
}

#[test]
fn a_main_file_replaced_by_its_own_content_keeps_the_delta() {
    let sandbox = with_delta();
    let path = sandbox.path("table");
    fs::rename(sandbox.write("new", sandbox.read("table")), &path).unwrap();
    assert_eq!(sorted_values(&path), [2, 3, 10]);
    save(open_incremental(&path), [4]);
    assert_eq!(sorted_values(&path), [2, 3, 4, 10]);
}

#[test]
fn the_delta_of_a_deleted_table_stays_dead() {
    let sandbox = with_delta();
    let path = sandbox.path("table");
    fs::remove_file(&path).unwrap();
    assert_eq!((open(&path).status(), open(&path).get(&key(3))), (Status::Missing, None));
    // The very bytes that the delta was written over.
    save(open_incremental(&path), [1, 2]);
    assert_eq!(sorted_values(&path), [1, 2]);
    assert_eq!(names_in(&sandbox.dir()), ["table"]);
}

#[test]
fn the_delta_of_a_replaced_table_is_ignored() {
    for numbers in [&[1, 5][..], &[1, 2, 5]] {
        for in_place in [false, true] {
            let sandbox = with_delta();
            let written = sandbox.write(
                if in_place { "table" } else { "new" },
                table_bytes(sorted_records(numbers.iter().copied())),
            );
            fs::rename(written, sandbox.path("table")).unwrap();
            assert_eq!(sorted_values(&sandbox.path("table")), numbers);
        }
    }
}

#[test]
fn the_delta_of_another_token_is_ignored() {
    let sandbox = with_delta();
    let path = sandbox.path("table");
    let other =
        || -> Cache<u32> { Options::new().incremental(true).open(&path, Token::new([1; 20])) };
    assert_eq!(other().get(&key(3)), None);
    save(other(), [7]);
    assert_eq!(Vec::from_iter(other().iter()), [(key(7), 7)]);
    save(open(&path), [1, 2]);
    assert_eq!(sorted_values(&path), [1, 2]);
}

#[test]
fn going_back_to_the_main_files_content_does_not_revive_the_delta() {
    let sandbox = with_delta();
    let path = sandbox.path("table");
    let mut cache = open_incremental(&path);
    cache.remove(&key(3));
    save(cache, [1]);
    assert_eq!(sorted_values(&path), [1, 2]);
    assert_eq!(names_in(&sandbox.dir()), ["table"]);
}

#[test]
fn a_damaged_delta_never_uncovers_an_older_value() {
    let sandbox = with_delta();
    let (path, good) = (sandbox.path("table"), sandbox.read("table.mtac-delta"));
    for damaged in super::damage::damaged_copies(&good) {
        sandbox.write("table.mtac-delta", damaged);
        let cache = open(&path);
        assert_eq!((cache.status(), cache.get(&key(1))), (Status::DamagedDelta, None));
    }
    save(open_incremental(&path), [4]);
    assert_eq!(sorted_values(&path), [4]);
}

#[test]
fn the_empty_delta_of_a_large_table_names_it_by_its_content() {
    let sandbox = Sandbox::new();
    let open = |name| {
        Options::new().incremental(true).open::<[u8; 4096]>(sandbox.path(name), Token::default())
    };
    open("table").extend((0..2200).map(|number| (key(number), [1; 4096])));
    assert_eq!(
        sandbox.read("table.mtac-delta")[12..32],
        *mtac::Key::from_name(sandbox.read("table")).as_bytes()
    );
    open("table").insert(key(1), [2; 4096]);
    ["", ".mtac-delta"].iter().for_each(|end| {
        _ = sandbox.write(format!("copy{end}"), sandbox.read(format!("table{end}")))
    });
    assert_eq!(open("copy").get(&key(1)), Some([2; 4096]));
}
