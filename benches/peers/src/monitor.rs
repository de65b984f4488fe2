//! The monitor's idle cost, promptness and memory.

use std::fs;
use std::path::Path;
use std::process::Stdio;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use anyhow::{Context, Result};
use mtac::hash::{Hasher, Walk};
use mtac::monitor::{Event, Monitor};

use crate::commands::{build_mtac, command, copy_tree, counter, time};
use crate::heap;
use crate::measure::{compare, duration, median, seconds};

struct Watch {
    monitor: Monitor,
    events: Receiver<Event>,
    hasher: Hasher,
}

impl Watch {
    fn start(tree: &Path, cache: &Path) -> Result<Self> {
        let (hasher, (sender, events)) =
            (Hasher::builder().cache_dir(cache).build(), mpsc::sync_channel(16));
        let builder = Monitor::builder(&hasher).dir(tree).interval(Duration::from_hours(1));
        let watch =
            Self { monitor: builder.start(move |event| _ = sender.send(event))?, events, hasher };
        watch.wait_for(|event| matches!(event, Event::Scanned))?;
        // Large files, and the save.
        while watch.events.recv_timeout(Duration::from_secs(3)).is_ok() {}
        Ok(watch)
    }

    fn wait_for(&self, is_it: impl Fn(&Event) -> bool) -> Result<()> {
        self.events.iter().find(is_it).map(drop).context("the monitor stopped")
    }

    fn scan(&self) -> Result<()> {
        self.monitor.rescan();
        self.wait_for(|event| matches!(event, Event::Scanned))
    }
}

/// The resident memory of `mtac watch` once it has hashed `tree` and saved, mapped files included.
fn resident(mtac: &Path, tree: &Path, cache: &Path) -> Result<f64> {
    let mut watch = command!(mtac, "--cache-dir", cache, "watch", "--interval", "1s", tree);
    let mut watch = watch.stdout(Stdio::null()).spawn()?;
    std::thread::sleep(Duration::from_secs(15));
    let kilobytes = counter(&watch.id().to_string(), "status", "VmRSS:");
    watch.kill()?;
    watch.wait()?;
    Ok(kilobytes? * 1024.0)
}

pub fn run(scratch: &Path, original: &Path) -> Result<()> {
    let (mtac, tree, cache) = (build_mtac()?, scratch.join("tree"), scratch.join("cache"));
    copy_tree(original, &tree)?;
    let files = Walk::new(&tree).files().count();

    println!("\nMemory for each of {files} files, from a first run");
    let empty = scratch.join("empty");
    fs::create_dir(&empty)?;
    let resident = |tree| resident(&mtac, tree, &scratch.join("command-cache"));
    let (idle, busy) = (resident(&empty)?, resident(&tree)?);
    println!(
        "  mtac watch: {:.0} bytes resident, beside {:.0} KiB for an empty directory",
        (busy - idle) / files as f64,
        idle / 1024.0
    );
    heap::peak_of(|| {
        let watch = Watch::start(&tree, &cache)?;
        for scans in 1..=1000 {
            watch.scan()?;
            if [1, 10, 100, 1000].contains(&scans) {
                let heap = heap::live() as f64 / files as f64;
                println!("  the library, after {scans:>4} scans: {heap:.0} bytes of heap");
            }
        }
        Ok(())
    })?;

    let watch = Watch::start(&tree, &cache)?;
    compare(
        "An idle scan, after a restart",
        21,
        &mut [
            ("mtac hash, cached", &mut || {
                time(&mut command!(&mtac, "--cache-dir", &cache, "hash", &tree))
            }),
            ("the monitor", &mut || seconds(|| watch.scan())),
        ],
    )?;
    println!("  content read since the restart: {} bytes", watch.hasher.stats().bytes_read);

    let mut delays = Vec::new();
    for path in Walk::new(&tree).files().step_by(files / 50 + 1) {
        let path = path?;
        fs::write(&path, "edited")?;
        delays.push(seconds(|| {
            watch.wait_for(|event| matches!(event, Event::Modified(found, _) if *found == path))
        })?);
    }
    let worst = delays.iter().copied().fold(0.0, f64::max);
    println!(
        "\nFrom an edit to its event: median {}, worst {}",
        duration(median(delays)),
        duration(worst)
    );
    Ok(())
}
