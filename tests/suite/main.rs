//! Tests of the library and the command from the outside. They are one program, which links once.
//!
//! `MTAC_LONG_TESTS=1` makes the randomised ones run many more rounds.

#![allow(clippy::incompatible_msrv, reason = "the suite needs the command, and so its Rust")]
#![cfg_attr(
    windows,
    allow(dead_code, unused_imports, reason = "tests that need Unix programs are left out")
)]

mod cli;
mod content;
mod engine;
mod examples;
#[cfg(unix)]
mod format;
mod fuzzed;
#[cfg(unix)]
mod git;
mod hash;
#[cfg(unix)]
mod manual;
mod monitor;
mod scrub;
mod store;
mod stored;
mod support;
#[cfg(windows)]
mod windows;
