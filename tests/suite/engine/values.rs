//! The bytes of keys, tokens and each kind of value.

use mtac::{Cache, Checked, ErrorKind, Key, MAX_WIDTH, Plain, RawCache, Token, Validity, Value};

use crate::support::{Run, Sandbox, child_dir, key, log_to_stderr};

/// Saves `value`, checks that it comes back, and gives its bytes in the file.
fn stored<V: Value + Copy + PartialEq + std::fmt::Debug>(value: V) -> Vec<u8> {
    let sandbox = Sandbox::new();
    let open = || Cache::<V>::open(sandbox.path("table"), Validity::none());
    open().insert(Key::new([b'k'; 20]), value);
    assert_eq!(open().get(&Key::new([b'k'; 20])), Some(value));
    sandbox.read("table").split_off(52)
}

#[test]
fn integers_are_big_endian_and_arrays_are_as_given() {
    assert_eq!(stored(0x0102_u16), [1, 2]);
    assert_eq!(stored(-2_i32), [0xff, 0xff, 0xff, 0xfe]);
    assert_eq!(stored(0x0102_0304_0506_0708_u64), [1, 2, 3, 4, 5, 6, 7, 8]);
    assert_eq!(stored([9_u8; 300]), [9; 300]);
    assert_eq!(stored(()), [0; 0]);
}

#[test]
fn composite_values_are_their_parts_end_to_end() {
    assert_eq!(stored((true, 0x0102_u16, false)), [1, 1, 2, 0]);
    assert_eq!(stored([Some(3_u16), None]), [1, 0, 3, 0, 0, 0]);
    assert_eq!(stored(Some(None::<u8>)), [1, 0, 0]);
    assert_eq!(stored((key(1), [(); 3])), key(1).as_bytes());
    assert_eq!(bool::decode(&key(1), &[2]), None);
    assert_eq!(<[bool; 2]>::decode(&key(1), &[1, 2]), None);
    for bytes in [[2, 0], [0, 1]] {
        assert_eq!(Option::<u8>::decode(&key(1), &bytes), None);
    }
}

#[test]
fn an_id_that_is_cut_and_is_no_digest_is_logged_once() {
    if child_dir().is_some() {
        log_to_stderr();
        return [20, 32, 64, 40, 52].into_iter().for_each(|len| _ = Key::from_id(vec![0xff; len]));
    }
    let said = Sandbox::new().this_test().run().exits(0).err();
    assert_eq!(said, "Key::from_id keeps only 20 of 40 bytes; use Key::from_ids to join ids\n");
}

#[test]
fn plain_structs_lie_as_in_memory() {
    #[derive(Clone, Copy, Debug, PartialEq, bytemuck::Pod, bytemuck::Zeroable)]
    #[repr(C)]
    struct Size(u64, u64);

    assert_eq!(stored(Plain(Size(3, 4))), [3_u64.to_ne_bytes(), 4_u64.to_ne_bytes()].concat());
}

#[cfg(unix)]
#[test]
fn a_checked_value_ends_in_the_crc_that_gzip_computes() {
    let gzipped = Sandbox::new().command("gzip").fed("kkkkkkkkkkkkkkkkkkkkvalue").0.stdout;
    let crc = gzipped[gzipped.len() - 8..][..4].iter().rev();
    assert_eq!(stored(Checked(*b"value")), Vec::from_iter(b"value".iter().chain(crc).copied()));
}

#[cfg(unix)]
#[test]
fn keys_and_tokens_are_what_sha1sum_gives() {
    let sha1 = |input: &str| Sandbox::new().command("sha1sum").fed(input).ok()[..40].to_owned();
    assert_eq!(Key::from_name("name").to_string(), sha1("name"));
    assert_eq!(
        Key::from_ids(["ab", "c"]).to_string(),
        sha1("\0\0\0\0\0\0\0\x02ab\0\0\0\0\0\0\0\x01c")
    );
    let token = Token::builder().part("ab").part("c").build();
    assert_eq!(token.to_string(), sha1("\0\0\0\0\0\0\0\x02ab\0\0\0\0\0\0\0\x01c"));
    let long_id: [u8; 32] = std::array::from_fn(|i| i as u8);
    assert_eq!(Key::from(long_id).as_bytes(), &long_id[..20]);
}

#[test]
fn a_raw_cache_refuses_other_widths() {
    let sandbox = Sandbox::new();
    let open = |width| RawCache::open(sandbox.path("table"), width, Validity::none());
    assert_eq!(open(MAX_WIDTH + 1).unwrap_err().kind(), ErrorKind::InvalidInput);
    let mut cache = open(MAX_WIDTH).unwrap();
    assert_eq!(cache.insert(key(1), b"short").unwrap_err().kind(), ErrorKind::InvalidInput);
    (0..5).for_each(|n| cache.insert(key(n), &vec![n as u8; MAX_WIDTH]).unwrap());
    drop(cache);
    let cache = open(MAX_WIDTH).unwrap();
    assert!((0..5).all(|n| cache.get(&key(n)) == Some(&vec![n as u8; MAX_WIDTH])));
}

#[test]
fn a_failed_computation_inserts_nothing() {
    let sandbox = Sandbox::new();
    let mut cache = Cache::<u8>::open(sandbox.path("table"), Validity::none());
    assert_eq!(cache.get_or_try_insert_with(key(1), || Err("no")), Err("no"));
    assert_eq!(cache.pending(), 0);
    assert_eq!(cache.get_or_try_insert_with(key(1), || Ok::<_, &str>(5)), Ok(5));
    assert_eq!(cache.get_or_try_insert_with(key(1), || Err("not asked")), Ok(5));
}
