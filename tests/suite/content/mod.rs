#[cfg(unix)]
mod arguments;
#[cfg(unix)]
mod checkout;
#[cfg(unix)]
mod defaults;
mod eviction;
mod keys;
#[cfg(unix)]
mod run;
mod store;
#[cfg(windows)]
mod windows;

use std::path::PathBuf;

use mtac::content::{ResultCache, ResultKey};

use crate::support::Sandbox;

fn open(sandbox: &Sandbox) -> ResultCache {
    ResultCache::builder(sandbox.cache()).auto_evict(false).build()
}

fn key(byte: u8) -> ResultKey {
    ResultKey::new([byte; 32])
}

fn entry_path(sandbox: &Sandbox, byte: u8) -> PathBuf {
    sandbox.cache().join(format!("v1/{byte:02x}/{}.json", key(byte)))
}
