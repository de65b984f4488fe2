//! Tests of the library and the command from the outside. They are one program, which links once.
//!
//! `MTAC_LONG_TESTS=1` makes the randomised ones run many more rounds.

#![allow(clippy::incompatible_msrv, reason = "the suite needs the command, and so its Rust")]

mod cli;
mod content;
mod engine;
mod examples;
mod format;
mod fuzzed;
mod git;
mod hash;
mod monitor;
mod stored;
mod support;
