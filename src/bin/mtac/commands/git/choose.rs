//! Asking at a terminal which of the listed branches to delete.

use std::io::{self, IsTerminal, Write};

use anyhow::Result;
use dialoguer::MultiSelect;
use dialoguer::console::Term;
use dialoguer::theme::Theme;

/// The positions in `rows` of the branches that are to go.
pub fn ask(rows: &[String]) -> Result<Vec<usize>> {
    let can_choose = rows.len() > 1 && io::stderr().is_terminal();
    let what = match rows.len() {
        1 => "this branch".to_owned(),
        count => format!("these {count} branches"),
    };
    write!(
        io::stderr(),
        "Delete {what}? [y/N{}] ",
        if can_choose { ", or c to choose" } else { "" }
    )?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok((0..rows.len()).collect()),
        "c" | "choose" if can_choose => choose(rows),
        _ => Ok(Vec::new()),
    }
}

fn choose(rows: &[String]) -> Result<Vec<usize>> {
    // dialoguer takes a row's bytes for its width, and redraws wrongly if it thinks that one wraps.
    let room = usize::from(Term::stderr().size().1).saturating_sub("> [x]  ".len());
    let items = rows.iter().map(|row| (&row[..row.floor_char_boundary(room)], true));
    let menu = MultiSelect::with_theme(&VisibleCursor).items_checked(items).report(false);
    let menu = menu.with_prompt("Space: tick, a: all, Enter: delete, Esc: cancel");
    Ok(menu.interact_opt()?.unwrap_or_default())
}

/// The plain theme. dialoguer hides the cursor, which would stay hidden after Ctrl-C.
struct VisibleCursor;

impl Theme for VisibleCursor {
    fn format_multi_select_prompt(
        &self,
        out: &mut dyn std::fmt::Write,
        prompt: &str,
    ) -> std::fmt::Result {
        let _ = Term::stderr().show_cursor();
        out.write_str(prompt)
    }
}
