//! The five histories whose caches the original implementation of the format has written.

use std::path::PathBuf;
use std::{env, fs};

use mtac::hash::Algorithm;

use super::history::History;
use crate::support::Run;

/// Its name, its token, the generation of `HEAD`, and the SHA-1 of the original's cache file.
const SCENARIOS: [(&str, &str, u32, &str); 5] = [
    (
        "plain",
        "e01316f0daf27ab7725f4e3ec15a0d1b64f0a6bc",
        8,
        "a7187089c12e00b2447dce02d4107ebb05d5e73a",
    ),
    (
        "grafts",
        "50e4436518d4146e84bd9e983cdcf54f0df27b82",
        7,
        "cf8bd0aa41f3bd96ea3be0b1a1256870399e78a9",
    ),
    (
        "shallow",
        "1be7b17f4d877059b0bfcd58a747b8db1c990130",
        6,
        "601df2f97140c4c3e77f647b72c131f18fb4512d",
    ),
    (
        "replace",
        "bb4c5f67baa8d02d8b3a0ec7a4455b6d52682c50",
        8,
        "38518fe4d34235aa2fc19b3fd389c9f9900a60b0",
    ),
    (
        "mixed",
        "21f226fa36ae07a706574e5bf37e8e7811e0644c",
        6,
        "5c2a7bc88e0cbe5aa1542096ffcd9b10658a8ef7",
    ),
];

#[test]
fn tokens_generations_and_files_are_the_originals() {
    for (name, token, generation, file_digest) in SCENARIOS {
        let mut history = History::new("");
        if matches!(name, "grafts" | "mixed") {
            history.graft();
        }
        if matches!(name, "shallow" | "mixed") {
            history.make_shallow();
        }
        if matches!(name, "replace" | "mixed") {
            history.replace();
        }
        let sandbox = &history.sandbox;
        assert_eq!(sandbox.mtac("git validity").ok(), format!("{token}\n"), "{name}");
        assert_eq!(
            sandbox.mtac("git generation").ok(),
            format!("{} {generation}\n", history.id("k")),
            "{name}"
        );
        let file = sandbox.read(".git/cache/generations");
        assert_eq!(Algorithm::Sha1.digest(&file).to_string(), file_digest, "{name}");

        // Built up in two steps, the file is the same.
        fs::remove_dir_all(sandbox.path(".git/cache")).unwrap();
        assert_eq!(history.agrees_with_git(".", &[]), generation, "{name}");
        assert_eq!(sandbox.read(".git/cache/generations"), file, "{name}");

        // A directory of the original's own `<name>.mtac` and `<name>.txt`, for those who have one.
        if let Some(dir) = env::var_os("MTAC_REFERENCE_DIR").map(PathBuf::from) {
            let original = |extension| fs::read(dir.join(name).with_extension(extension)).unwrap();
            assert_eq!(file, original("mtac"), "{name}");
            assert_eq!(
                sandbox.mtac("git generation --ancestors").ok().as_bytes(),
                original("txt"),
                "{name}"
            );
        }
    }
}
