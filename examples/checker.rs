//! An incremental checker: a file is checked again only if it, or anything it imports, has changed.
//!
//! In its little language a line is `import FILE`, `define NAME` or `use NAME`, and a name must be
//! defined in the file or in one that it imports, directly or not.
//!
//! Run `cargo run --example checker FILE...`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{env, fs};

use mtac::Result;
use mtac::content::{Inputs, ResultCache};

/// What follows `keyword` on each line that starts with it.
fn operands(file: &Path, keyword: &str) -> Result<Vec<String>> {
    let text = fs::read_to_string(file)?;
    Ok(text
        .lines()
        .filter_map(|line| Some(line.strip_prefix(keyword)?.trim().to_owned()))
        .collect())
}

fn imports(file: &Path) -> Result<Vec<PathBuf>> {
    Ok(operands(file, "import ")?.iter().map(|name| file.with_file_name(name)).collect())
}

fn undefined_names(file: &Path) -> Result<Vec<String>> {
    let (mut queue, mut seen, mut defined) =
        (vec![file.to_owned()], BTreeSet::new(), BTreeSet::new());
    while let Some(next) = queue.pop() {
        if seen.insert(next.canonicalize()?) {
            defined.extend(operands(&next, "define ")?);
            queue.extend(imports(&next)?);
        }
    }
    Ok(operands(file, "use ")?.into_iter().filter(|name| !defined.contains(name)).collect())
}

fn main() -> Result<()> {
    let cache = ResultCache::for_app("mtac-example-checker")?;
    for file in env::args_os().skip(1).map(PathBuf::from) {
        let (inputs, mut how) = (Inputs::new().transitive(&file, imports)?, "cached");
        let undefined = cache.get_or_compute(&inputs, || {
            how = "checked";
            undefined_names(&file)
        })?;
        println!("{how} {}: undefined {undefined:?}", mtac::escaped(&file));
    }
    Ok(())
}
