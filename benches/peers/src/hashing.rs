//! `mtac hash` against git, rhash, coreutils, OpenSSL and b3sum.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::commands::{
    build_mtac, command, copy_tree, find, output, peak_memory, settle, small_files, time,
};
use crate::measure::{compare, seconds};

pub fn run(scratch: &Path, tree: &Path) -> Result<()> {
    let mtac = build_mtac()?;
    let copies = scratch.join("copies");
    fs::create_dir(&copies)?;
    copy_tree(tree, copies.join("0"))?;
    let files = mtac::hash::Walk::new(copies.join("0")).files().count();
    one_tree(scratch, &mtac, &copies.join("0"), files)?;
    just_written(scratch, &mtac, tree, files)?;
    large_file(scratch, &mtac)?;
    let many = scratch.join("many");
    small_files(&many, 1000, 1000)?;
    settle()?;
    scaling(scratch, &mtac, &many)?;
    scrub(scratch, &mtac, &many, 1_000_000)?;
    one_new_file(scratch, &mtac, &many)
}

fn scrub(scratch: &Path, mtac: &Path, tree: &Path, files: usize) -> Result<()> {
    let state = scratch.join("state");
    let scrub = || {
        let mut scrub = command!(mtac, "--cache-dir", &state, "scrub", "--json", tree);
        scrub.env("XDG_STATE_HOME", &state);
        scrub
    };
    let first = || {
        let _ = fs::remove_dir_all(&state);
        scrub()
    };
    let plain = || time(&mut command!(mtac, "hash", "--no-cache", tree));
    let text = |json: std::process::Command| {
        time(
            command!(mtac)
                .args(json.get_args().filter(|arg| *arg != "--json"))
                .env("XDG_STATE_HOME", &state)
                .stderr(std::process::Stdio::null()),
        )
    };
    compare(
        &format!("Scrub {files} files"),
        5,
        &mut [
            ("hash --no-cache", &mut || plain()),
            ("the first scrub", &mut || text(first())),
            ("a later scrub", &mut || text(scrub())),
        ],
    )?;
    let [first, later] =
        [peak_memory(&first())?, peak_memory(&scrub())?].map(|bytes| bytes / files as f64);
    println!("  peak resident memory: {first:.0} and {later:.0} bytes a file");
    Ok(())
}

fn one_tree(scratch: &Path, mtac: &Path, tree: &Path, files: usize) -> Result<()> {
    let cache = scratch.join("cache");
    let hash = || time(command!(mtac, "--cache-dir", &cache, "hash", ".").current_dir(tree));
    compare(
        &format!("First run over {files} files, SHA-256, saving included"),
        5,
        &mut [
            ("rhash -r --sha256", &mut || {
                time(command!("rhash", "-r", "--sha256", ".").current_dir(tree))
            }),
            ("mtac hash", &mut || {
                let _ = fs::remove_dir_all(&cache);
                hash()
            }),
            ("find -exec sha256sum", &mut || {
                time(
                    command!("find", ".", "-type", "f", "-exec", "sha256sum", "{}", "+")
                        .current_dir(tree),
                )
            }),
        ],
    )?;

    let git_dir = scratch.join("git");
    let git = |args: &[&str]| {
        let mut git = command!(
            "git",
            "--git-dir",
            &git_dir,
            "--work-tree=.",
            "-c",
            "core.compression=0",
            "-c",
            "gc.auto=0"
        );
        time(
            git.args(["-c", "user.name=bench", "-c", "user.email=bench@example.com"])
                .args(args)
                .current_dir(tree),
        )
    };
    for args in
        [&["init", "-q", "-b", "main"][..], &["add", "-A", "-f"], &["commit", "-q", "-m", "tree"]]
    {
        git(args)?;
    }
    settle()?;
    // Each has an index of its own, or the one would drop the other's untracked cache.
    fs::copy(git_dir.join("index"), git_dir.join("other-index"))?;
    let with_untracked_cache = || {
        let mut git = command!(
            "git",
            "--git-dir",
            &git_dir,
            "--work-tree=.",
            "-c",
            "core.untrackedCache=true",
            "status"
        );
        time(git.env("GIT_INDEX_FILE", git_dir.join("other-index")).current_dir(tree))
    };
    compare(
        "The same tree, unchanged",
        31,
        &mut [
            ("git status", &mut || git(&["status"])),
            ("git status, untracked cache", &mut || with_untracked_cache()),
            ("mtac hash", &mut || hash()),
        ],
    )?;
    compare(
        "Listing it in order with each file's metadata",
        15,
        &mut [
            ("the ignore crate, sorted", &mut || {
                seconds(|| {
                    let walk = ignore::WalkBuilder::new(tree)
                        .standard_filters(false)
                        .sort_by_file_name(Ord::cmp)
                        .build();
                    Ok(walk.flatten().filter(|entry| entry.metadata().is_ok()).count())
                })
            }),
            ("the same, parallel and unsorted", &mut || {
                seconds(|| {
                    ignore::WalkBuilder::new(tree).standard_filters(false).build_parallel().run(
                        || {
                            Box::new(|entry| {
                                std::hint::black_box(entry.map(|entry| entry.metadata()).is_ok());
                                ignore::WalkState::Continue
                            })
                        },
                    );
                    Ok(())
                })
            }),
            ("mtac on one thread", &mut || {
                seconds(|| Ok(mtac::hash::Walk::new(tree).files().count()))
            }),
        ],
    )?;
    scrub(scratch, mtac, tree, files)?;
    let stats =
        output(command!(mtac, "--cache-dir", &cache, "hash", "--stats", ".").current_dir(tree))?;
    println!("  {}", stats.lines().next_back().unwrap_or_default());
    Ok(fs::remove_dir_all(git_dir)?)
}

/// A tree whose pages are still dirty may take at most 1.5 times as long as one that is on the disk.
fn just_written(scratch: &Path, mtac: &Path, tree: &Path, files: usize) -> Result<()> {
    let (copy, cache) = (scratch.join("just-written"), scratch.join("cache-just-written"));
    let first_hash = |is_synced: bool| {
        let _ = [&copy, &cache].map(fs::remove_dir_all);
        settle()?;
        output(&mut command!("cp", "-r", "--reflink=never", tree.join("."), &copy))?;
        if is_synced {
            settle()?;
        }
        time(&mut command!(mtac, "--cache-dir", &cache, "hash", &copy))
    };
    compare(
        &format!("First hash of a tree that was just written, {files} files"),
        5,
        &mut [("after sync", &mut || first_hash(true)), ("at once", &mut || first_hash(false))],
    )?;
    Ok(fs::remove_dir_all(copy)?)
}

fn large_file(scratch: &Path, mtac: &Path) -> Result<()> {
    let path = scratch.join("large");
    let (mut file, mut block) = (File::create(&path)?, vec![0; 1 << 20]);
    for _ in 0..1024 {
        fastrand::fill(&mut block);
        file.write_all(&block)?;
    }
    settle()?;
    let hash = |algorithm| command!(mtac, "hash", "--no-cache", "-a", algorithm, &path);
    ensure!(
        output(&mut hash("blake3"))? == output(&mut command!("b3sum", &path))?,
        "the digests differ"
    );
    let openssl = find("openssl")?;
    compare(
        "One 1 GiB file, SHA-256",
        7,
        &mut [
            ("openssl dgst", &mut || time(&mut command!(&openssl, "dgst", "-sha256", &path))),
            ("mtac hash", &mut || time(&mut hash("sha256"))),
        ],
    )?;
    compare(
        "One 1 GiB file, BLAKE3",
        15,
        &mut [
            ("b3sum", &mut || time(&mut command!("b3sum", &path))),
            ("mtac hash", &mut || time(&mut hash("blake3"))),
        ],
    )?;
    Ok(fs::remove_file(path)?)
}

fn scaling(scratch: &Path, mtac: &Path, copies: &Path) -> Result<()> {
    let files = 100_000;
    let hash = |count: usize, is_first: bool| {
        let cache = scratch.join(format!("cache-{count}"));
        if is_first {
            let _ = fs::remove_dir_all(&cache);
        }
        let mut hash = command!(mtac, "--cache-dir", cache, "hash");
        hash.args((0..100 * count).map(|copy| copies.join(copy.to_string())));
        hash
    };
    for (run, is_first, rounds) in [("first run", true, 3), ("cached", false, 9)] {
        compare(
            &format!("Ten times the files, {run}"),
            rounds,
            &mut [
                (&format!("{files} files"), &mut || time(&mut hash(1, is_first))),
                (&format!("{} files", 10 * files), &mut || time(&mut hash(10, is_first))),
            ],
        )?;
        let peak = peak_memory(&hash(10, is_first))?;
        println!(
            "  peak resident memory of the larger: {:.0} bytes a file",
            peak / (10 * files) as f64
        );
    }
    Ok(())
}

fn one_new_file(scratch: &Path, mtac: &Path, copies: &Path) -> Result<()> {
    let (full, empty) = (scratch.join("cache-full"), scratch.join("cache-empty"));
    time(&mut command!(mtac, "--cache-dir", &full, "hash", copies))?;
    let info = mtac::RawCache::open_existing(full.join("hashes/sha256.mtac"))?.info();
    let hash_new = |cache: &Path| {
        let path = scratch.join(format!("new-{}", fastrand::u64(..)));
        fs::write(&path, "a small file")?;
        // Old enough to be cached, so that the save is part of what is timed.
        std::thread::sleep(Duration::from_millis(60));
        time(&mut command!(mtac, "--cache-dir", cache, "hash", path))
    };
    compare(
        "One new small file",
        41,
        &mut [
            ("an empty table", &mut || {
                let _ = fs::remove_file(empty.join("hashes/sha256.mtac"));
                hash_new(&empty)
            }),
            (&format!("{} records", info.map_or(0, |info| info.records)), &mut || hash_new(&full)),
        ],
    )?;
    Ok(())
}
