//! Which environment variables are part of a key.

use std::collections::BTreeSet;
use std::env;
use std::ffi::{OsStr, OsString};

use crate::content::Inputs;
use crate::support::sys::{self, bytes_of};
use crate::{Error, Result, escaped};

/// The variables that only name the terminal or the shell's state. docs/results.md lists them too.
const IGNORED_BY_DEFAULT: &str = "_ OLDPWD PWD SHLVL GPG_TTY SSH_CLIENT SSH_CONNECTION SSH_TTY \
    STY WINDOW TMUX TMUX_PANE WINDOWID XDG_SESSION_ID TERM_SESSION_ID ITERM_SESSION_ID WT_SESSION \
    ALACRITTY_WINDOW_ID GNOME_TERMINAL_SCREEN KITTY_WINDOW_ID KONSOLE_DBUS_SESSION WEZTERM_PANE";

/// The user's exceptions to the default. A name that is in both sets is kept.
#[derive(Default)]
pub(super) struct Environment {
    pub(super) kept: BTreeSet<OsString>,
    pub(super) ignored: BTreeSet<OsString>,
}

impl Environment {
    /// Refuses `NAME=value`, which would match no variable and so silently do nothing.
    pub(super) fn check_names(&self) -> Result<()> {
        let is_bad = |name: &&OsString| name.is_empty() || bytes_of(name).contains(&b'=');
        self.kept.union(&self.ignored).find(is_bad).map_or(Ok(()), |name| {
            Err(Error::invalid(format!("'{}' is not the name of a variable", escaped(name))))
        })
    }

    /// Adds the working directory, and each variable as a part of its own so that a miss can name it.
    pub(super) fn add_to(&self, inputs: Inputs) -> Result<Inputs> {
        let dir = env::current_dir()?;
        // Shells take the directory's name from `PWD` if that leads to it, as through a link.
        let is_alias = |name: &OsString| {
            *name != dir && sys::resolve(name.as_ref()).is_ok_and(|resolved| resolved == dir)
        };
        let alias = env::var_os("PWD").filter(is_alias).unwrap_or_default();
        let inputs =
            inputs.list("the working directory".into(), [bytes_of(&dir), bytes_of(&alias)]);

        let mut variables = Vec::from_iter(env::vars_os().filter(|(name, _)| self.counts(name)));
        variables.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(variables.iter().fold(inputs, |inputs, (name, value)| {
            inputs.list(format!("variable {}", escaped(name)), [name, value].map(bytes_of))
        }))
    }

    fn counts(&self, name: &OsStr) -> bool {
        let is_it = |it: &OsStr| it == name || (cfg!(windows) && it.eq_ignore_ascii_case(name));
        let by_default = IGNORED_BY_DEFAULT.split(' ').map(OsStr::new);
        let is_ignored = by_default.chain(self.ignored.iter().map(|it| &**it)).any(is_it)
            // Windows' cmd keeps its own state under names such as `=ExitCode`.
            || bytes_of(name).starts_with(b"=");
        !is_ignored || self.kept.iter().any(|kept| is_it(kept))
    }
}
