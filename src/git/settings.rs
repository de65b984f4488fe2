//! What `git config` and `git version` say.

use super::Repository;
use crate::Result;

/// Names and values in the order in which git reads them. Names are in lower case but for subsections.
pub(super) struct Settings(Vec<(Vec<u8>, Vec<u8>)>);

impl Settings {
    pub(super) fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.0.iter().map(|(name, value)| (&name[..], &value[..]))
    }

    pub(super) fn get(&self, name: impl AsRef<[u8]>) -> Option<&[u8]> {
        self.iter().filter(|(set, _)| *set == name.as_ref()).last().map(|(_, value)| value)
    }

    /// The subsection and the value of each `<section>.<subsection>.<key>`.
    pub(super) fn each(&self, section: &str, key: &str) -> impl Iterator<Item = (&[u8], &[u8])> {
        let (start, end) = (format!("{section}."), format!(".{key}"));
        self.iter().filter_map(move |(name, value)| {
            Some((name.strip_prefix(start.as_bytes())?.strip_suffix(end.as_bytes())?, value))
        })
    }
}

/// What `git version` prints.
pub(super) struct GitVersion(pub(super) Vec<u8>);

impl GitVersion {
    pub(super) fn is_at_least(&self, oldest: [u32; 2]) -> bool {
        let text = String::from_utf8_lossy(&self.0);
        let numbers = text.trim_start_matches("git version ").split('.');
        numbers.map_while(|number| number.parse::<u32>().ok()).take(2).ge(oldest)
    }
}

impl Repository {
    /// The settings in force.
    pub(super) fn settings(&self) -> Result<Settings> {
        self.settings_of(&[])
    }

    /// The settings of the files that `options` choose.
    pub(super) fn settings_of(&self, options: &[&str]) -> Result<Settings> {
        let listing = self.output(["config", "--list", "-z"].iter().chain(options))?;
        let parse = |setting: &[u8]| {
            let mut parts = setting.splitn(2, |byte| *byte == b'\n');
            (parts.next().unwrap_or_default().to_vec(), parts.next().unwrap_or(b"true").to_vec())
        };
        let settings = listing.split(|byte| *byte == 0).filter(|setting| !setting.is_empty());
        Ok(Settings(settings.map(parse).collect()))
    }

    pub(super) fn version(&self) -> Result<GitVersion> {
        self.output(["version"]).map(GitVersion)
    }
}

pub(super) fn is_true(value: &[u8]) -> bool {
    !matches!(&value.to_ascii_lowercase()[..], b"" | b"0" | b"false" | b"no" | b"off")
}
