//! What `mtac scrub` costs where roots, links or damaged files are many.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};

use crate::commands::{build_mtac, command, output, peak_memory, settle, small_files, time};
use crate::measure::compare;

pub fn run(scratch: &Path) -> Result<()> {
    let bench = Bench { scratch, mtac: &build_mtac()? };
    bench.roots()?;
    bench.links()?;
    bench.accepting()?;
    bench.moving()
}

struct Bench<'a> {
    scratch: &'a Path,
    mtac: &'a Path,
}

impl Bench<'_> {
    /// A scrub with the ledger and the cache that go with `tree`.
    fn scrub(&self, tree: &Path) -> Command {
        let mut scrub = command!(self.mtac, "--cache-dir", tree.with_extension("cache"), "scrub");
        scrub.env("XDG_STATE_HOME", tree.with_extension("state")).stderr(Stdio::null());
        scrub
    }

    /// Gives the one folder of `tree` another name.
    fn rename_folder(tree: &Path) -> Result<()> {
        let [a, b] = ["a", "b"].map(|name| tree.join(name));
        Ok(if a.exists() { fs::rename(a, b) } else { fs::rename(b, a) }?)
    }

    fn roots(&self) -> Result<()> {
        let tree = self.scratch.join("roots");
        small_files(&tree, 500, 100)?;
        settle()?;
        time(self.scrub(&tree).arg(&tree))?;
        let roots = || (0..500).map(|dir| tree.join(dir.to_string()));
        compare(
            "Scrub 50,000 files in 500 directories",
            11,
            &mut [
                ("by their parent", &mut || time(self.scrub(&tree).arg(&tree))),
                ("as 500 roots", &mut || time(self.scrub(&tree).args(roots()))),
            ],
        )?;
        Ok(())
    }

    fn links(&self) -> Result<()> {
        let make = |count: usize| -> Result<_> {
            let tree = self.scratch.join(format!("links-{count}"));
            fs::create_dir_all(tree.join("a"))?;
            fs::write(tree.join("a/0"), vec![1; 1 << 20])?;
            for link in 1..count {
                fs::hard_link(tree.join("a/0"), tree.join(format!("a/{link}")))?;
            }
            time(self.scrub(&tree).arg(&tree))?;
            Ok(move || Self::rename_folder(&tree).and_then(|()| time(self.scrub(&tree).arg(&tree))))
        };
        compare(
            "Scrub moved hard links to one file of 1 MiB",
            7,
            &mut [("4,000", &mut make(4000)?), ("16,000", &mut make(16_000)?)],
        )?;
        Ok(())
    }

    fn accepting(&self) -> Result<()> {
        let make = |dirs: usize| -> Result<_> {
            let tree = self.scratch.join(format!("suspect-{dirs}"));
            small_files(&tree, dirs, 1000)?;
            time(self.scrub(&tree).arg(&tree))?;
            Ok(move || {
                for path in mtac::hash::Walk::new(&tree).files() {
                    rot(&path?)?;
                }
                settle()?;
                let found = self.scrub(&tree).args(["--dry-run", "--quiet"]).arg(&tree).output()?;
                let lines = found.stdout.split(|byte| *byte == b'\n');
                ensure!(lines.filter(|line| line.starts_with(b"suspect ")).count() == 1000 * dirs);
                time(self.scrub(&tree).arg("--accept").arg(&tree))
            })
        };
        compare(
            "Accept suspect files",
            3,
            &mut [("4,000", &mut make(4)?), ("16,000", &mut make(16)?)],
        )?;
        Ok(())
    }

    fn moving(&self) -> Result<()> {
        let (tree, files) = (self.scratch.join("moved"), 200_000);
        small_files(&tree.join("a"), files / 1000, 1000)?;
        settle()?;
        time(self.scrub(&tree).arg(&tree))?;
        let scrub = || time(self.scrub(&tree).arg(&tree));
        compare(
            &format!("Scrub {files} files"),
            5,
            &mut [
                ("unchanged", &mut || scrub()),
                ("all moved", &mut || Self::rename_folder(&tree).and_then(|()| scrub())),
                ("--list", &mut || time(self.scrub(&tree).arg("--list").arg(&tree))),
            ],
        )?;
        Self::rename_folder(&tree)?;
        let peak = peak_memory(self.scrub(&tree).arg("--json").arg(&tree))?;
        println!("  peak resident memory with all moved: {:.0} bytes a file", peak / files as f64);
        ensure!(output(self.scrub(&tree).arg("--quiet").arg(&tree))?.is_empty(), "not saved");
        Ok(())
    }
}

/// Gives a file other bytes, and keeps its size and mtime.
fn rot(path: &Path) -> Result<()> {
    let (mtime, mut content) = (path.metadata()?.modified()?, fs::read(path)?);
    content[0] = content[0].wrapping_add(1);
    fs::write(path, content)?;
    Ok(File::options().write(true).open(path)?.set_modified(mtime)?)
}
