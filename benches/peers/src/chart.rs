//! Draws the README's chart from the figures that this run has reported.

use std::fmt::Write;
use std::path::Path;

use anyhow::{Context, Result};

use crate::measure::{duration, reported};

/// The title of each report that is drawn, and the heading of its panel.
const PANELS: [(&str, &str); 4] = [
    ("Fill and flush, 1M values of 150 B", "Store: insert a million values and flush"),
    ("The next run reads each once, 1M values of 150 B", "Store: open, and read each once"),
    ("Insert 1M and save", "Table: insert a million records and save"),
    ("One lookup, hit, 1M", "Table: one lookup"),
];

const PANEL_WIDTH: usize = 400;
const PANEL_HEIGHT: usize = 180;
const LONGEST_BAR: f64 = 230.0;

pub fn draw(path: &Path) -> Result<()> {
    let (width, height) = (2 * PANEL_WIDTH, 2 * PANEL_HEIGHT - 20);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' \
         font-family='sans-serif' font-size='13'>\n<rect width='100%' height='100%' fill='white'/>\n"
    );
    for (number, (title, heading)) in PANELS.into_iter().enumerate() {
        let mut rows = reported(title).with_context(|| format!("nothing reported: {title}"))?;
        rows.sort_by(|a, b| a.1.total_cmp(&b.1));
        let slowest = rows.iter().map(|row| row.1).fold(0.0, f64::max);
        let (left, top) = (number % 2 * PANEL_WIDTH + 12, number / 2 * PANEL_HEIGHT + 24);
        writeln!(svg, "<text x='{left}' y='{top}' font-weight='bold'>{heading}</text>")?;
        for (row, (name, time)) in (1..).zip(rows) {
            let (x, y, len) = (left + 80, top + 22 * row, (time / slowest * LONGEST_BAR) as usize);
            let color = if name == "mtac" { "#1f6feb" } else { "#afb8c1" };
            writeln!(svg, "<text x='{left}' y='{y}'>{name}</text>")?;
            writeln!(
                svg,
                "<rect x='{x}' y='{}' width='{len}' height='15' fill='{color}'/>",
                y - 12
            )?;
            writeln!(svg, "<text x='{}' y='{y}'>{}</text>", x + len + 6, duration(time))?;
        }
    }
    Ok(std::fs::write(path, svg + "</svg>\n")?)
}
