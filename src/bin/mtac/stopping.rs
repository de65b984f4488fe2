//! Keeping what a command has done so far when it is told to stop.

use mtac::hash::Hasher;

use crate::{output, platform};

/// At a request to stop, writes the finished lines, calls `save`, and ends as the request would have.
pub fn before_stopping(save: impl FnOnce() + Send + 'static) {
    let watching = platform::on_stop(move |signal| {
        output::close();
        save();
        platform::die_of(signal);
    });
    if let Err(cause) = watching {
        log::warn!("cannot watch for signals: {cause}");
    }
}

/// Saves the digests learnt so far at a request to stop, so that a rerun resumes.
pub fn save_on_stop(hasher: &Hasher) {
    let hasher = hasher.clone();
    before_stopping(move || save(&hasher));
}

pub fn save(hasher: &Hasher) {
    if let Err(error) = hasher.flush() {
        log::warn!("{error}");
    }
}
