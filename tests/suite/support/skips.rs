//! Tests that cannot check everything on this machine.

use std::io::{self, Write};
use std::{env, thread};

use super::{Run, Sandbox, child_dir};

/// The tests that may skip where `CI` is set, each with the reason why no runner can be made to do better.
const EXCUSED: &[(&str, &str)] = &[
    (
        "monitor::events::after_any_burst_the_events_add_up_to_a_fresh_scan",
        "Wine reports what is in a renamed folder under its old name",
    ),
    (
        "monitor::events::every_folder_of_a_wide_tree_is_notified_and_can_be_renamed",
        "Wine now and then reports nothing at all from some subfolders",
    ),
    (
        "store::bounds::a_bound_holds_and_hits_nearly_as_a_true_lru_in_long_runs_and_short",
        "Wine takes over seven minutes for the longest of its traces",
    ),
    ("git::layouts::a_reftable_repository_works", "Debian 12 has git 2.39"),
    (
        "engine::lifecycle::a_static_cache_is_saved_at_exit",
        "Wine runs no exit hook, and stands in for Windows",
    ),
    ("windows::a_name_that_is_not_unicode_is_hashed_and_checked", "Wine keeps no such name"),
];

pub fn is_wine() -> bool {
    cfg!(windows) && env::var_os("WINEPREFIX").is_some()
}

/// Says that the running test leaves something out. Where `CI` is set, only an excused test may.
#[track_caller]
pub fn skip(what: &str) {
    let thread = thread::current();
    let test = thread.name().unwrap_or_default();
    assert!(
        env::var_os("CI").is_none_or(|ci| ci.is_empty())
            || EXCUSED.iter().any(|(excused, _)| *excused == test),
        "CI is set, and this test has no excuse to skip: {what}"
    );
    // Straight to the stream, which the test harness does not capture.
    _ = writeln!(io::stderr(), "skipped in {test}: {what}");
}

/// Whether these programs are installed. If one is not, that is a [`skip`].
#[track_caller]
pub fn has_programs(programs: &[&str]) -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    let is_installed =
        |program: &str| env::split_paths(&path).any(|dir| dir.join(program).is_file());
    let missing = programs.iter().find(|program| !is_installed(program));
    if let Some(program) = missing {
        skip(&format!("{program} is not installed"));
    }
    missing.is_none()
}

#[test]
fn a_skip_is_said_and_in_ci_it_fails() {
    if child_dir().is_some() {
        return skip("everything");
    }
    let sandbox = Sandbox::new();
    sandbox.this_test().run().exits(0).says("in_ci_it_fails: everything");
    sandbox.this_test().env("CI", "true").run().exits(101).says("no excuse to skip: everything");
}
