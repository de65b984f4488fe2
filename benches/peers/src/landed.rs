//! `merged` and `tidy` on a mirror whose `refs/pull/*/head` are real branches.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::{Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::commands::{build_mtac, command, find, output, time};
use crate::measure::{compare, report};

struct Mirror {
    dir: PathBuf,
    /// By number.
    heads: BTreeMap<u32, String>,
}

impl Mirror {
    fn new(scratch: &Path, repository: &Path) -> Result<Self> {
        let mut mirror = Self { dir: scratch.join("mirror.git"), heads: BTreeMap::new() };
        output(&mut command!("git", "clone", "--mirror", "--", repository, &mirror.dir))?;
        let format = "--format=%(refname:lstrip=2) %(objectname)";
        for line in mirror.git(&["for-each-ref", format, "refs/pull/*/head"])?.lines() {
            let (number, head) = line.split_once("/head ").context("an odd ref")?;
            mirror.heads.insert(number.parse()?, head.to_owned());
        }
        Ok(mirror)
    }

    fn git(&self, args: &[&str]) -> Result<String> {
        output(command!("git", "-C", &self.dir).args(args))
    }

    /// The commit whose subject ends in each number.
    fn landings(&self) -> Result<BTreeMap<u32, String>> {
        let landing = |line: &str| {
            let number = line.strip_suffix(')')?.rsplit_once("(#")?.1.parse().ok()?;
            self.heads.contains_key(&number).then_some((number, line.split_once(' ')?.0.to_owned()))
        };
        Ok(self
            .git(&["log", "--first-parent", "--format=%H %s"])?
            .lines()
            .filter_map(landing)
            .collect())
    }

    fn merge_changes_nothing(&self, commit: &str, branch: &str) -> Result<bool> {
        let tree = self.git(&["rev-parse", &format!("{commit}^{{tree}}")])?;
        Ok(self
            .git(&["merge-tree", "--write-tree", commit, branch])
            .is_ok_and(|merged| merged == tree))
    }

    /// The last commit by the author of the first, if others pushed on top of it.
    fn last_own(&self, head: &str, landing: &str) -> Result<Option<String>> {
        let log =
            self.git(&["log", "--first-parent", "--format=%H %ae", head, &format!("^{landing}^")])?;
        let commits = Vec::from_iter(log.lines().filter_map(|line| line.split_once(' ')));
        let own =
            commits.iter().find(|(_, author)| Some(author) == commits.last().map(|first| &first.1));
        Ok(own.map(|(commit, _)| (*commit).to_owned()).filter(|commit| commit != head))
    }
}

fn create_branches<'a>(
    dir: &Path,
    heads: impl Iterator<Item = (&'a u32, &'a String)>,
) -> Result<()> {
    let mut requests = tempfile::tempfile()?;
    for (number, head) in heads {
        writeln!(requests, "create refs/heads/pr{number} {head}")?;
    }
    requests.rewind()?;
    output(command!("git", "-C", dir, "update-ref", "--stdin").stdin(requests))?;
    output(&mut command!("git", "-C", dir, "pack-refs", "--all")).map(drop)
}

/// How many are found of those that landed, by their subjects, and for which git's merge agrees.
pub fn accuracy(scratch: &Path, repository: &Path) -> Result<()> {
    let (mtac, mirror) = (build_mtac()?, Mirror::new(scratch, repository)?);
    let landings = mirror.landings()?;
    ensure!(!landings.is_empty(), "no subject ends in the number of a pull request");
    let (mut heads, mut behind) = (Vec::new(), Vec::new());
    for (number, landing) in &landings {
        let head = &mirror.heads[number];
        heads.push((number, head.clone(), landing));
        behind.extend(mirror.last_own(head, landing)?.map(|own| (number, own, landing)));
    }
    let mut merged =
        command!(&mtac, "git", "-C", &mirror.dir, "merged", "--verbose", "--into=HEAD");
    let said =
        output(merged.args(mirror.heads.values()).args(behind.iter().map(|(_, own, _)| own)))?;
    let remarks = |words: &str| {
        let remarks =
            said.lines().filter_map(|line| line.strip_prefix("mtac: ")?.split_once(words));
        BTreeMap::from_iter(remarks)
    };
    let (landed, reverted) = (remarks(": landed at "), remarks(": reverted at "));

    for (title, tips) in [("Heads", &heads), ("The author's last own commits", &behind)] {
        let (mut agreed, mut found, mut undone) = (0, 0, Vec::new());
        for (number, tip, landing) in tips {
            if mirror.merge_changes_nothing(landing, tip)? {
                agreed += 1;
                found += usize::from(landed.contains_key(tip.as_str()));
                undone.extend(reverted.get(tip.as_str()).map(|revert| (number, *revert)));
            }
        }
        let percent = |count: usize| 100.0 * count as f64 / f64::from(agreed);
        println!("\n{title}: {} landed, and git's merge agrees for {agreed}", tips.len());
        println!("  called landed   {found:>5} {:>7.2}%", percent(found));
        println!("  called reverted {:>5} {:>7.2}%", undone.len(), percent(undone.len()));
        for (number, revert) in undone {
            print!("    #{number} by {}", mirror.git(&["log", "-1", "--format=%h %s", revert])?);
        }
    }

    let mut wrong = 0;
    for (tip, commit) in &landed {
        // A branch that merged the target back has more than the commit at which its work landed.
        let is_right = mirror.merge_changes_nothing(commit, tip)?
            || mirror
                .merge_changes_nothing(mirror.git(&["merge-base", "HEAD", tip])?.trim(), tip)?;
        wrong += usize::from(!is_right);
    }
    println!("\nCalled landed: {}, of which git's merge disagrees for {wrong}", landed.len());
    Ok(())
}

/// A thousand pull requests as branches, against `git branch --merged`. `other` is another mtac.
pub fn speed(scratch: &Path, repository: &Path, other: Option<&Path>) -> Result<()> {
    let (mtac, mirror) = (build_mtac()?, Mirror::new(scratch, repository)?);
    let (dir, all) = (&mirror.dir, Vec::from_iter(&mirror.heads));
    ensure!(all.len() >= 1000, "the repository has too few heads under refs/pull");
    create_branches(dir, (0..1000).map(|at| all[at * all.len() / 1000]))?;
    let (cache, earlier) = (dir.join("cache"), scratch.join("earlier"));
    let merged =
        |mtac: &Path, into| time(&mut command!(mtac, "git", "-C", dir, "merged", "--into", into));
    let cold = |mtac: &Path, into| {
        let _ = fs::remove_dir_all(&cache);
        merged(mtac, into)
    };
    cold(&mtac, "HEAD~50")?;
    fs::rename(&cache, &earlier)?;

    for title in ["1,000 branches, without a commit-graph", "1,000 branches, with a commit-graph"] {
        let mut git = || time(&mut command!("git", "-C", dir, "branch", "--merged"));
        let (mut first, mut warm) = (|| cold(&mtac, "HEAD"), || merged(&mtac, "HEAD"));
        let mut grown = || {
            fs::remove_dir_all(&cache)?;
            output(&mut command!("cp", "-a", &earlier, &cache))?;
            merged(&mtac, "HEAD")
        };
        compare(
            title,
            3,
            &mut [
                ("git branch --merged", &mut git),
                ("mtac git merged, cold", &mut first),
                ("warm", &mut warm),
                ("after 50 first-parent commits", &mut grown),
            ],
        )?;
        mirror.git(&["commit-graph", "write", "--reachable"])?;
    }
    if let Some(other) = other {
        report(
            "The other mtac",
            [("cold", cold(other, "HEAD")?), ("warm", merged(other, "HEAD")?)],
        );
    }
    Ok(())
}

/// Each tool tidies a clone that has the last 200 pull requests as branches, whose upstreams are gone.
pub fn peers(scratch: &Path, repository: &Path) -> Result<()> {
    let (mtac, mirror, clone) =
        (build_mtac()?, Mirror::new(scratch, repository)?, scratch.join("clone"));
    output(&mut command!("git", "clone", "--", &mirror.dir, &clone))?;
    let heads = BTreeMap::from_iter(mirror.heads.iter().rev().take(200));
    create_branches(&clone, heads.clone().into_iter())?;
    let mut config = fs::OpenOptions::new().append(true).open(clone.join(".git/config"))?;
    writeln!(
        config,
        "[user]\nname = test\nemail = test@example.com\n[delete-merged-branches]\nconfigured = 5.0.0+"
    )?;
    for number in heads.keys() {
        writeln!(
            config,
            "[branch \"pr{number}\"]\nremote = origin\nmerge = refs/heads/pr{number}"
        )?;
    }
    let (landings, main) = (mirror.landings()?, mirror.git(&["branch", "--show-current"])?);
    let by_subject = |number: &u32| landings.contains_key(number);
    println!(
        "\n{} branches, of which {} landed",
        heads.len(),
        heads.keys().filter(|number| by_subject(number)).count()
    );

    let (trim, other) = (find("git-trim")?, find("git-delete-merged-branches")?);
    for (name, mut tool) in [
        ("mtac git tidy", command!(&mtac, "git", "tidy", "--yes")),
        ("git-trim", command!(&trim, "--no-update", "--no-confirm", "--delete=merged-local")),
        ("git-delete-merged-branches", command!(&other, "--yes", "--branch", main.trim())),
        ("the same, --effort=3", command!(&other, "--yes", "--effort=3", "--branch", main.trim())),
    ] {
        let copy = tempfile::tempdir_in(scratch)?;
        output(&mut command!("cp", "-a", clone.join("."), copy.path()))?;
        let took = crate::measure::seconds(|| output(tool.current_dir(&copy)))?;
        let left =
            output(&mut command!("git", "-C", copy.path(), "branch", "--format=%(refname:short)"))?;
        let left = BTreeSet::<u32>::from_iter(
            left.lines().filter_map(|name| name.strip_prefix("pr")?.parse().ok()),
        );
        let gone = heads.keys().map(|number| **number).filter(|number| !left.contains(number));
        let (landed, others): (Vec<u32>, Vec<u32>) = gone.partition(by_subject);
        println!(
            "  {name:<28} {took:>7.2} s, deleted {} that landed, and these: {others:?}",
            landed.len()
        );
    }
    Ok(())
}
