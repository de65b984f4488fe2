//! `mtac watch`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::Result;
use mtac::escaped;
use mtac::monitor::{Event, Monitor, MonitorBuilder};
use serde_json::json;

use crate::args::{self, CacheDir, Exclude, Hashing, Volatile};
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
    exclude: Exclude,

    /// Follow symbolic links inside directories
    #[arg(short = 'L', long)]
    follow: bool,

    #[command(flatten)]
    volatile: Volatile,

    #[command(flatten)]
    hashing: Hashing,

    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self, cache_dir: &CacheDir) -> Result<Answer> {
        platform::return_large_blocks();
        let (patterns, history) = self.volatile.patterns_and_history(cache_dir)?;
        let builder = Monitor::builder(&self.hashing.builder(cache_dir).build())
            .interval(self.interval)
            .notifications(!self.poll)
            .exclude(self.exclude.patterns()?)
            .gitignore(self.exclude.gitignore)
            .follow(self.follow)
            .volatile(patterns, &history);

        let builder =
            platform::file_of(io::stdout()).iter().fold(builder, MonitorBuilder::skip_file);

        let (finish, finished) = mpsc::channel();
        let on_signal = finish.clone();
        platform::on_stop(move |_| _ = on_signal.send(Ok(())))?;
        let mut out = Output::new();
        let monitor = self.dirs.iter().fold(builder, MonitorBuilder::dir).start(move |event| {
            if let Err(cause) = print(event, self.json, &mut out) {
                let _ = finish.send(Err(cause));
            }
        })?;
        let printed = finished.recv()?;
        if let Err(error) = monitor.stop() {
            log::warn!("{error}");
        }
        Ok(printed.map(|()| Answer::Yes)?)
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
