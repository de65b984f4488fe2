//! The logic of a small sync service, without the network: it watches a directory, and tells each
//! replica what to download. Files named `*.log` are volatile.
//!
//! Run `cargo run --example sync_service DIR`, and type the path of a replica's checksum list.

use std::error::Error;
use std::fs::File;
use std::{env, io};

use mtac::escaped;
use mtac::hash::list::List;
use mtac::hash::{Hasher, Patterns};
use mtac::monitor::{Change, Event, History, Monitor, Settings, SyncPlanner};

fn main() -> Result<(), Box<dyn Error>> {
    let dir = env::args_os().nth(1).ok_or("usage: sync_service DIR")?;
    let hasher = Hasher::builder().cache_dir(mtac::cache_dir("mtac-example-sync")?).build();
    let settings = Settings::new().volatile(Patterns::new(["*.log"])?, &History::new());

    // The monitor keeps the digests warm and the history filled, so a request reads little.
    let monitor =
        Monitor::builder(&hasher).dir(&dir).settings(&settings).start(|event| match event {
            Event::Added(path, file) | Event::Modified(path, file) => {
                println!("serving {} ({} bytes)", escaped(&path), file.size)
            }
            Event::Error(error) => eprintln!("{error}"),
            _ => {}
        })?;

    let planner = SyncPlanner::new(&hasher, &dir).settings(&settings);
    for request in io::stdin().lines() {
        let request = request?;
        let plan = planner.compare_list(List::new(File::open(&request)?, &request)?)?;
        plan.errors.iter().for_each(|error| eprintln!("{error}"));
        for (change, path) in &plan.changes {
            println!(
                "{} {}",
                if *change == Change::Extra { "delete" } else { "download" },
                escaped(path)
            );
        }
        println!("done");
    }
    Ok(monitor.stop()?)
}
