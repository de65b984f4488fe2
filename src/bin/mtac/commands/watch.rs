//! `mtac watch`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{iter, process, thread};

use anyhow::Result;
use mtac::escaped;
use mtac::monitor::{Event, Monitor, MonitorBuilder};
use serde_json::json;

use super::monitoring::Monitoring;
use crate::args::{self, CacheDir, Hashing};
use crate::backlog::Backlog;
use crate::output::{self, Output, with_path};
use crate::{Answer, platform};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  mtac watch --json --volatile '*.log' /srv/data")]
pub struct Args {
    /// The directories to watch
    #[arg(value_name = "DIR", required = true, value_hint = clap::ValueHint::DirPath)]
    dirs: Vec<PathBuf>,

    /// The pause between full scans
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = args::duration)]
    interval: Duration,

    /// Rely on the scans alone, without file system notifications
    #[arg(long)]
    poll: bool,

    #[command(flatten)]
    monitoring: Monitoring,

    #[command(flatten)]
    hashing: Hashing,

    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self, cache_dir: &CacheDir) -> Result<Answer> {
        platform::return_large_blocks();
        let builder = Monitor::builder(&self.hashing.builder(cache_dir).build())
            .interval(self.interval)
            .notifications(!self.poll)
            .settings(&self.monitoring.settings(cache_dir)?);

        let builder =
            platform::file_of(io::stdout()).iter().fold(builder, MonitorBuilder::skip_file);

        let (finish, finished) = mpsc::channel();
        let (on_signal, on_close) = (finish.clone(), finish.clone());
        platform::on_stop(move |signal| _ = on_signal.send(Ok(signal)))?;
        platform::on_closed_stdout(move || {
            _ = on_close.send(Err(io::ErrorKind::BrokenPipe.into()))
        })?;

        // Printing has a thread of its own, so that a reader who stalls holds up nothing else.
        let (backlog, (wake, woken)) =
            (Arc::new(Mutex::new(Backlog::default())), mpsc::sync_channel(1));
        let (waiting, (printing, printed)) = (Arc::clone(&backlog), mpsc::channel::<()>());
        thread::Builder::new().spawn(move || {
            let mut events =
                woken.iter().flat_map(|()| iter::from_fn(|| waiting.lock().ok()?.pop()));
            let out = &mut Output::new();
            if let Err(cause) = events.try_for_each(|event| print(event, self.json, out)) {
                let _ = finish.send(Err(cause));
            }
            drop(printing);
        })?;
        let monitor = self.dirs.iter().fold(builder, MonitorBuilder::dir).start(move |event| {
            if let Ok(mut backlog) = backlog.lock() {
                backlog.push(event);
            }
            let _ = wake.try_send(());
        })?;

        let ending = finished.recv()?;
        if let Err(error) = monitor.stop() {
            log::warn!("{error}");
        }
        let is_stalled = printed.recv_timeout(output::PATIENCE) == Err(RecvTimeoutError::Timeout);
        match ending? {
            platform::SIGHUP => platform::die_of(platform::SIGHUP),
            // Returning would flush, and wait for the reader after all.
            _ if is_stalled => process::exit(0),
            _ => Ok(Answer::Yes),
        }
    }
}

fn print(event: Event, json: bool, out: &mut Output) -> io::Result<()> {
    let (name, path, file) = match event {
        Event::Added(path, file) => ("added", path, Some(file)),
        Event::Modified(path, file) => ("modified", path, Some(file)),
        Event::Removed(path) => ("removed", path, None),
        Event::Error(error) => {
            output::complain(error);
            return Ok(());
        }
        _ => return Ok(()),
    };
    match (file, json) {
        (Some(file), true) => out.line(with_path(
            &path,
            json!({ "event": name, "digest": file.digest.to_string(), "size": file.size }),
        )),
        (Some(file), false) => {
            out.line(format_args!("{name} {} {} {}", file.digest, file.size, escaped(&path)))
        }
        (None, true) => out.line(with_path(&path, json!({ "event": name }))),
        (None, false) => out.line(format_args!("{name} {}", escaped(&path))),
    }?;
    out.flush()
}
