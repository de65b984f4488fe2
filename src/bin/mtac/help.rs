//! The top-level help, which lists the commands by job. Clap by itself gives one flat list.

use clap::{Command, CommandFactory};

use crate::Cli;

const GROUPS: [(&str, &[&str]); 6] = [
    ("Skip work that was already done", &["run"]),
    ("Hash, check and watch files", &["hash", "scrub", "diff", "watch"]),
    ("Ask about git branches", &["git"]),
    ("See and clean what is stored", &["info", "verify", "dump", "gc"]),
    ("Work with tables and stores", &["get", "load", "compact"]),
    ("Set up your shell", &["completions", "man"]),
];

pub fn command() -> Command {
    let command = Cli::command();
    let (heading, literal) =
        (command.get_styles().get_header(), command.get_styles().get_literal());
    let mut template = "{about-with-newline}\n{usage-heading} {usage}\n".to_owned();
    for (job, names) in GROUPS {
        template += &format!("\n{heading}{job}:{heading:#}\n");
        for listed in names.iter().filter_map(|name| command.find_subcommand(name)) {
            let (name, about) =
                (listed.get_name(), listed.get_about().cloned().unwrap_or_default());
            template += &format!("  {literal}{name:13}{literal:#}{about}\n");
        }
    }
    template += &format!("\n{heading}Options:{heading:#}\n{{options}}{{after-help}}");
    command.help_template(template)
}
