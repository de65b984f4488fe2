//! A small history with fixed ids, and git's own idea of its generations.

use std::collections::BTreeMap;

use crate::support::{Run, Sandbox};

const COMMITS: [(&str, &[&str]); 12] = [
    ("a", &[]),
    ("b", &["a"]),
    ("c", &["b"]),
    ("d", &["b"]),
    ("e", &["d"]),
    ("f", &["e"]),
    ("g", &["c", "f"]),
    ("h", &["g"]),
    ("other-root", &[]),
    ("i", &["other-root"]),
    ("j", &["h", "i", "c"]),
    ("k", &["j"]),
];

pub struct History {
    pub sandbox: Sandbox,
    ids: BTreeMap<&'static str, String>,
}

impl History {
    pub fn new(init_options: &str) -> Self {
        let mut history = Self { sandbox: Sandbox::new(), ids: BTreeMap::new() };
        history.git(&format!("init -q -b main {init_options}"));
        COMMITS.into_iter().for_each(|(name, parents)| history.commit(name, parents));
        history.git(&format!("update-ref refs/heads/main {}", history.id("k")));
        history
    }

    pub fn git(&self, words: &str) -> String {
        self.sandbox.command("git").args(words.split_whitespace()).ok().trim_end().to_owned()
    }

    pub fn id(&self, name: &str) -> &str {
        &self.ids[name]
    }

    pub fn commit(&mut self, name: &'static str, parents: &[&str]) {
        let parents: String =
            parents.iter().map(|parent| format!(" -p {}", self.id(parent))).collect();
        let id = self.git(&format!("commit-tree -m {name}{parents} {}", self.git("mktree")));
        self.ids.insert(name, id);
    }

    pub fn graft(&self) {
        let [g, e, c, i] = ["g", "e", "c", "i"].map(|name| self.id(name));
        self.sandbox.write(".git/info/grafts", format!("# joined\n{g} {e} {c}\n{i}\n"));
    }

    pub fn make_shallow(&self) {
        self.sandbox.write(".git/shallow", format!("{}\n", self.id("d")));
    }

    pub fn replace(&mut self) {
        self.commit("h-replaced", &["g", "i"]);
        self.git(&format!("update-ref refs/replace/{} {}", self.id("h"), self.id("h-replaced")));
    }

    /// Checks `mtac git` in `dir` against the parents that git reports: from a cache that holds a
    /// part of the history, from a full one, and for every ancestor. Gives the generation of `HEAD`.
    #[track_caller]
    pub fn agrees_with_git(&self, dir: &str, variables: &[(&str, &str)]) -> u32 {
        let variables = || variables.iter().copied();
        let mut git = self.sandbox.command("git");
        let graph = git
            .envs(variables())
            .args(["-C", dir, "rev-list", "--parents", "--topo-order", "--reverse", "HEAD"])
            .ok();
        let (mut generations, mut lines) = (BTreeMap::new(), Vec::new());
        for line in graph.lines() {
            let mut ids = line.split(' ');
            let commit = ids.next().unwrap();
            let generation: u32 = ids.map(|parent| generations[parent] + 1).max().unwrap_or(0);
            generations.insert(commit, generation);
            lines.push(format!("{commit} {generation}\n"));
        }
        let ask = |words: &str| {
            self.sandbox.mtac(&format!("git -C {dir} generation {words}")).envs(variables()).ok()
        };
        let (middle, head) = (&lines[lines.len() / 2], lines[lines.len() - 1].clone());
        assert_eq!(&ask(middle.split(' ').next().unwrap()), middle);
        assert_eq!([ask(""), ask("HEAD")], [&*head; 2]);
        lines.sort();
        assert_eq!(ask("--ancestors"), lines.concat());
        generations[head.split(' ').next().unwrap()]
    }
}
