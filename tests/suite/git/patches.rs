//! Histories of random edits, some of which are made again elsewhere, written with `git fast-import`.

use std::collections::BTreeMap;
use std::fmt::Write;

use crate::support::{Run, Sandbox};

const NAMES: [&str; 8] =
    ["a", "a b", "ab", r#""a\tb""#, "dir/é", r#""new\nline""#, "data.bin", "-x"];

/// Modes and lines, by name as `fast-import` spells it.
pub type Files = BTreeMap<&'static str, (&'static str, Vec<String>)>;

#[derive(Clone)]
pub enum Edit {
    Line(&'static str, usize, String),
    Insert(&'static str, usize, String),
    Mode(&'static str, &'static str),
    Remove(&'static str),
    Empty(&'static str),
    Rename(&'static str, &'static str),
    Nothing,
}

impl Edit {
    /// `is_exotic` adds changes of mode and type.
    pub fn random(random: &mut fastrand::Rng, is_exotic: bool) -> Self {
        let (name, other, at) = (
            NAMES[random.usize(..NAMES.len())],
            NAMES[random.usize(..NAMES.len())],
            random.usize(..30),
        );
        let text = random
            .choice(["x", "x ", "x y", "xy", "", "}", "\ty\r", "\0", "diff --git a/a b/a"])
            .unwrap()
            .to_owned();
        match random.u8(..if is_exotic { 16 } else { 13 }) {
            0..5 => Self::Line(name, at, text),
            5..9 => Self::Insert(name, at, text),
            9 => Self::Remove(name),
            10 => Self::Empty(name),
            11 => Self::Rename(name, other),
            12 => Self::Nothing,
            _ => Self::Mode(name, random.choice(["100755", "100644", "120000"]).unwrap()),
        }
    }

    /// The same edit, but for whitespace.
    pub fn respaced(&self) -> Self {
        match self {
            Self::Line(name, at, text) => Self::Line(name, *at, format!(" {text}")),
            Self::Insert(name, at, text) => Self::Insert(name, *at, format!("{text}\t")),
            other => other.clone(),
        }
    }

    pub fn apply(&self, files: &mut Files) {
        match self {
            Self::Line(name, at, text) | Self::Insert(name, at, text) => {
                let lines = &mut files.entry(name).or_insert(("100644", Vec::new())).1;
                let at = (*at).min(lines.len());
                let end = (at + usize::from(matches!(self, Self::Line(..)))).min(lines.len());
                lines.splice(at..end, [text.clone()]);
            }
            Self::Mode(name, mode) => _ = files.entry(name).and_modify(|file| file.0 = mode),
            Self::Remove(name) => _ = files.remove(name),
            Self::Empty(name) => _ = files.insert(name, ("100644", Vec::new())),
            Self::Rename(from, to) => _ = files.remove(from).map(|file| files.insert(to, file)),
            Self::Nothing => {}
        }
    }
}

#[derive(Default)]
pub struct Import {
    stream: String,
    /// By mark, less one.
    pub trees: Vec<Files>,
    /// Seconds by which the next commits' dates are wrong.
    pub clock: i64,
}

impl Import {
    /// Starts with one commit on `main`, whose mark is 1.
    pub fn new() -> Self {
        let lines = |name: &str| {
            Vec::from_iter((0..30).map(|at| {
                if name == "data.bin" { format!("\0{at}") } else { format!("line {at}") }
            }))
        };
        let mut import = Self::default();
        import.commit(
            "main",
            &[],
            NAMES.iter().skip(1).map(|name| (*name, ("100644", lines(name)))).collect(),
        );
        import
    }

    pub fn edit(&mut self, branch: &str, parent: usize, edits: &[Edit]) -> usize {
        let mut files = self.trees[parent - 1].clone();
        edits.iter().for_each(|edit| edit.apply(&mut files));
        self.commit(branch, &[parent], files)
    }

    pub fn commit(&mut self, branch: &str, parents: &[usize], files: Files) -> usize {
        let (mark, stream) = (self.trees.len() + 1, &mut self.stream);
        let data = |text: &str| format!("data {}\n{text}\n", text.len());
        // Dates that do not follow the history, as after a rebase with a wrong clock.
        let date = (1_700_000_000 + mark * 10 - mark % 3 * 15) as i64 + self.clock;
        write!(
            stream,
            "commit refs/heads/{branch}\nmark :{mark}\ncommitter t <t@example.com> {date} +0000\n"
        )
        .unwrap();
        stream.push_str(&data(&format!("change\t{mark} é\non two lines\n\nbody")));
        for (at, parent) in parents.iter().enumerate() {
            writeln!(stream, "{} :{parent}", if at == 0 { "from" } else { "merge" }).unwrap();
        }
        stream.push_str("deleteall\n");
        for (name, (mode, lines)) in &files {
            write!(stream, "M {mode} inline {name}\n{}", data(&lines.join("\n"))).unwrap();
        }
        self.trees.push(files);
        mark
    }

    pub fn finish(self, init_options: &str) -> Sandbox {
        let sandbox = Sandbox::new();
        sandbox
            .shell(&format!("git init -q -b main {init_options}; git fast-import --quiet"))
            .fed(self.stream)
            .ok();
        sandbox
    }
}
