//! Maps of Rust values.
