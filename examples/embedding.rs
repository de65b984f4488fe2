//! Embedding the engine: the line count of every blob in a git commit, computed once for each blob.
//!
//! Run `cargo run --example embedding` in any repository, twice.

use std::error::Error;
use std::process::Command;

use mtac::git::{ObjectId, Repository};
use mtac::{Cache, Checked, Token};

fn git(args: &[&str]) -> Result<Vec<u8>, Box<dyn Error>> {
    let output = Command::new("git").args(args).output()?;
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into());
    }
    Ok(output.stdout)
}

fn main() -> Result<(), Box<dyn Error>> {
    // A blob never changes, so only a change to the way of counting needs another token.
    let token = Token::builder().part("line counts 1").build();
    let path = Repository::open(".")?.cache_path("line-counts");
    let mut counts = Cache::<Checked<u64>>::open(path, token);

    let listing = String::from_utf8(git(&["ls-tree", "-r", "HEAD"])?)?;
    let blobs =
        listing.lines().filter_map(|line| line.get(7..)?.strip_prefix("blob ")?.split('\t').next());
    let mut total = 0;
    for blob in blobs {
        let count = || {
            git(&["cat-file", "blob", blob])
                .map(|bytes| bytes.iter().filter(|&&byte| byte == b'\n').count())
        };
        let key = blob.parse::<ObjectId>()?.into();
        total +=
            counts.get_or_try_insert_with(key, || count().map(|lines| Checked(lines as u64)))?.0;
    }
    println!("{total} lines; {} blobs read", counts.pending());
    Ok(()) // Dropping the cache saves it.
}
