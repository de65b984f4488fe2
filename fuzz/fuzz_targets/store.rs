#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| mtac_fuzz::store::check(input));
