//! `mtac watch --append-only` on a 2 GB file with 50 appends a second, and a replica that uses `cp`.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::commands::{build_mtac, command, counter, output, settle};
use crate::measure::{duration, median, seconds};

const START_LEN: u64 = 2_000_000_000;
const LINE: &[u8; 100] = &[b'x'; 100];
const WINDOW: &str = "30s";

pub fn run(scratch: &Path) -> Result<()> {
    let (mtac, cache, log) =
        (build_mtac()?, scratch.join("cache"), scratch.join("server/feed.log"));
    ["server", "replica"].iter().try_for_each(|dir| fs::create_dir(scratch.join(dir)))?;
    output(
        command!("head", "-c", START_LEN.to_string(), "/dev/urandom").stdout(File::create(&log)?),
    )?;
    settle()?;
    let with_options = |verb| {
        let mut command = command!(
            &mtac,
            "--cache-dir",
            &cache,
            verb,
            "--append-only",
            "*.log",
            "--window",
            WINDOW,
            "server"
        );
        command.current_dir(scratch);
        command
    };
    let copy = || {
        output(&mut command!("cp", &log, scratch.join("replica")))?;
        let list = output(
            command!(&mtac, "hash", "--no-cache", "--json", ".")
                .current_dir(scratch.join("replica")),
        )?;
        anyhow::Ok(fs::write(scratch.join("list"), list)?)
    };
    let is_in_sync = || anyhow::Ok(with_options("diff").arg("list").output()?.status.success());

    let (stopped, appends) = (AtomicBool::new(false), Mutex::new(Vec::new()));
    let (started, mut watch) =
        (Instant::now(), with_options("watch").stdout(Stdio::piped()).spawn()?);
    let (lines, id) =
        (BufReader::new(watch.stdout.take().context("no output")?).lines(), watch.id().to_string());
    let (sender, events) = mpsc::channel();
    thread::spawn(move || {
        let size = |line: String| line.split(' ').nth(2)?.parse::<u64>().ok();
        lines
            .map_while(Result::ok)
            .filter_map(size)
            .try_for_each(|size| sender.send((size, Instant::now())))
    });
    let append = || {
        let mut file = File::options().append(true).open(&log)?;
        while !stopped.load(Ordering::SeqCst) {
            appends.lock().expect("no holder panics").push(Instant::now());
            file.write_all(LINE)?;
            thread::sleep(Duration::from_millis(20));
        }
        anyhow::Ok(())
    };
    let measure = || {
        println!(
            "\nThe first event: after {}",
            duration((events.recv()?.1 - started).as_secs_f64())
        );
        let (mut announced, _) = events.recv()?;
        let (read, len) = (counter(&id, "io", "rchar:")?, log.metadata()?.len());
        thread::sleep(Duration::from_mins(1));
        println!(
            "In one minute: {} bytes appended, {} read",
            log.metadata()?.len() - len,
            counter(&id, "io", "rchar:")? - read
        );
        let mut delays = Vec::new();
        for (size, heard) in events.try_iter() {
            // From the oldest append that this event is the first to cover.
            let written = appends.lock().expect("no holder panics")
                [(announced - START_LEN) as usize / LINE.len()];
            delays.push((heard - written).as_secs_f64());
            announced = size;
        }
        let worst = delays.iter().copied().fold(0.0, f64::max);
        println!(
            "From an append to its event: median {}, worst {}",
            duration(median(delays)),
            duration(worst)
        );
        let mut times = Vec::new();
        for _ in 0..5 {
            copy()?;
            times.push(seconds(|| {
                ensure!(is_in_sync()?, "a copy was refused");
                Ok(())
            })?);
        }
        println!("Five copies of five accepted; diff took {}", duration(median(times)));
        anyhow::Ok(())
    };
    let measured = thread::scope(|scope| {
        scope.spawn(append);
        let measured = measure();
        stopped.store(true, Ordering::SeqCst);
        measured
    });
    let converged = measured.and_then(|()| {
        let ended = Instant::now();
        while is_in_sync()? {
            ensure!(ended.elapsed() < Duration::from_mins(2), "an old copy is accepted for good");
            thread::sleep(Duration::from_millis(200));
        }
        println!(
            "With a window of {WINDOW}, the last copy was refused {} after the writes ended",
            duration(ended.elapsed().as_secs_f64())
        );
        copy()?;
        ensure!(is_in_sync()?, "the final copy was refused");
        output(&mut command!("cmp", &log, scratch.join("replica/feed.log"))).map(drop)
    });
    watch.kill()?;
    watch.wait()?;
    converged
}
