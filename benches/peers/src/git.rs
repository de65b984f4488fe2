//! Generations against `git commit-graph write`, and patch comparison against `git cherry`, on a copy of a real history.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

use crate::commands::{build_mtac, command, output, time};
use crate::measure::{compare, seconds};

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

/// Forty pull request heads, evenly spread among those that are 2,000 to 12,000 commits behind.
fn old_heads(git: &dyn Fn(&[&str]) -> Result<String>) -> Result<Vec<String>> {
    let mut heads = Vec::new();
    for head in
        git(&["for-each-ref", "--format=%(refname)", "refs/pull/*/head"])?.lines().step_by(3)
    {
        let counts = git(&[
            "rev-list",
            "--count",
            "--no-merges",
            "--left-right",
            &format!("HEAD...{head}"),
        ])?;
        let counts: Vec<u32> =
            counts.split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
        if (2000..12_000).contains(&counts[0]) && (1..100).contains(&counts[1]) {
            heads.push(head.to_owned());
        }
    }
    ensure!(heads.len() >= 40, "the repository has too few old heads under refs/pull");
    Ok((0..40).map(|at| heads[at * heads.len() / 40].clone()).collect())
}

pub fn patches(scratch: &Path, repository: &Path) -> Result<()> {
    let (mtac, copy) = (build_mtac()?, scratch.join("mirror.git"));
    output(&mut command!("git", "clone", "--mirror", "--", repository, &copy))?;
    let git = |args: &[&str]| output(command!("git", "-C", &copy).args(args));
    let ours = |args: &[&str]| output(command!(&mtac, "git", "-C", &copy).args(args));
    git(&["commit-graph", "write", "--reachable"])?;
    let heads = old_heads(&git)?;
    let each = |run: &dyn Fn(&[&str]) -> Result<String>| {
        heads.iter().map(|head| run(&["cherry", "HEAD", head])).collect::<Result<String>>()
    };
    let expected = each(&git)?;
    let forget = || _ = fs::remove_dir_all(copy.join("cache"));
    let merged =
        || ours(&Vec::from_iter(["merged"].into_iter().chain(heads.iter().map(String::as_str))));
    let checked_loop = || {
        seconds(|| {
            ensure!(each(&ours)? == expected, "the output differs from git's");
            Ok(())
        })
    };
    let medians = compare(
        "Forty old heads",
        3,
        &mut [
            ("a loop of git cherry", &mut || seconds(|| each(&git))),
            ("mtac git merged, cold", &mut || {
                forget();
                seconds(merged)
            }),
            ("mtac git merged, warm", &mut || seconds(merged)),
            ("a loop of mtac git cherry, warm", &mut || checked_loop()),
        ],
    )?;
    println!("  rates: {:.1?}", Vec::from_iter(medians[1..].iter().map(|time| medians[0] / time)));
    let statuses = merged()?;
    for status in ["rebased", "squashed", "contained", "unmerged"] {
        println!("  {status}: {}", statuses.matches(status).count());
    }
    let one = ["cherry", "HEAD", &heads[20]];
    compare(
        "One cherry",
        7,
        &mut [
            ("git", &mut || seconds(|| git(&one))),
            ("mtac, cold", &mut || {
                forget();
                seconds(|| ours(&one))
            }),
        ],
    )?;
    Ok(())
}
