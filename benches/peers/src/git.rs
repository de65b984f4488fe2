//! Generation numbers against `git commit-graph write`, on a copy of a real history.

use std::fs;
use std::path::Path;

use anyhow::Result;

use crate::commands::{build_mtac, command, output, time};
use crate::measure::compare;

pub fn run(scratch: &Path, repository: &Path) -> Result<()> {
    let (mtac, copy) = (build_mtac()?, scratch.join("copy.git"));
    output(&mut command!(
        "git",
        "clone",
        "--bare",
        "--no-local",
        "--single-branch",
        "--no-tags",
        "--",
        repository,
        &copy
    ))?;
    let commits = output(&mut command!("git", "-C", &copy, "rev-list", "--count", "HEAD"))?;
    let generation = || time(&mut command!(&mtac, "git", "-C", &copy, "generation"));
    // Neither contender may find the other's work, or its own.
    let forget = || {
        let _ = fs::remove_dir_all(copy.join("cache"));
        let _ = fs::remove_file(copy.join("objects/info/commit-graph"));
    };
    let medians = compare(
        &format!("Generations of {} commits", commits.trim()),
        9,
        &mut [
            ("mtac, cold", &mut || {
                forget();
                generation()
            }),
            ("mtac, warm", &mut || generation()),
            ("git commit-graph write", &mut || {
                forget();
                time(&mut command!("git", "-C", &copy, "commit-graph", "write", "--reachable"))
            }),
        ],
    )?;
    println!("  warm is {:.0}x faster than cold", medians[0] / medians[1]);
    Ok(())
}
