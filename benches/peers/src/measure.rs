//! Timing, and the lines of the report.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Instant;

use anyhow::Result;

pub fn seconds<T>(work: impl FnOnce() -> Result<T>) -> Result<f64> {
    let started = Instant::now();
    std::hint::black_box(work()?);
    Ok(started.elapsed().as_secs_f64())
}

pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// A name, and work that times itself.
pub type Contender<'a> = (&'a str, &'a mut dyn FnMut() -> Result<f64>);

/// Runs the contenders in turn, `rounds` times, so that the machine's moods hit all alike. Prints
/// each one's median, and how many times the first one's it is.
pub fn compare(title: &str, rounds: usize, contenders: &mut [Contender<'_>]) -> Result<Vec<f64>> {
    let mut samples = vec![Vec::new(); contenders.len()];
    for _ in 0..rounds {
        for ((_, work), samples) in contenders.iter_mut().zip(&mut samples) {
            samples.push(work()?);
        }
    }
    let medians: Vec<f64> = samples.into_iter().map(median).collect();
    report(title, contenders.iter().map(|(name, _)| *name).zip(medians.iter().copied()));
    Ok(medians)
}

type Rows = Vec<(String, f64)>;

/// The rows of each report so far, by its title.
static REPORTS: Mutex<BTreeMap<String, Rows>> = Mutex::new(BTreeMap::new());

pub fn report<'a>(title: &str, rows: impl IntoIterator<Item = (&'a str, f64)>) {
    let rows = Vec::from_iter(rows.into_iter().map(|(name, time)| (name.to_owned(), time)));
    println!("\n{title}");
    for (name, time) in &rows {
        println!("  {name:<34} {:>10} {:>8.2}x", duration(*time), time / rows[0].1);
    }
    REPORTS.lock().expect("no report panics").insert(title.to_owned(), rows);
}

pub fn reported(title: &str) -> Option<Rows> {
    REPORTS.lock().expect("no report panics").get(title).cloned()
}

pub fn duration(seconds: f64) -> String {
    match seconds {
        ..1e-6 => format!("{:.1} ns", seconds * 1e9),
        ..1e-3 => format!("{:.2} us", seconds * 1e6),
        ..1.0 => format!("{:.2} ms", seconds * 1e3),
        _ => format!("{seconds:.2} s"),
    }
}
