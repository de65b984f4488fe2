//! Remembers a slow function by its arguments: counts the primes in a range.
//!
//! Run `cargo run --example remember 1 5000000` twice, or several times at once.

use std::error::Error;
use std::ops::Range;
use std::time::Duration;

use mtac::Token;
use mtac::store::Store;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Primes {
    count: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    last: Option<u64>,
}

fn find_primes(range: Range<u64>) -> Primes {
    println!("computing");
    let is_prime = |n: &u64| *n > 1 && (2..=n.isqrt()).all(|divisor| n % divisor != 0);
    let primes: Vec<u64> = range.filter(is_prime).collect();
    Primes { count: primes.len(), last: primes.last().copied() }
}

fn main() -> Result<(), Box<dyn Error>> {
    let bounds = std::env::args().skip(1).map(|word| word.parse()).collect::<Result<Vec<u64>, _>>();
    let Ok(&[start, end]) = bounds.as_deref() else { return Err("usage: remember FROM TO".into()) };

    let store = Store::builder().max_size(10 << 20).open(".cache/remember");
    // Each new build starts afresh, so a change to `find_primes` never meets an older answer.
    let answers = store
        .map_by::<Range<u64>, Primes>("primes", Token::of_this_build())
        .expire_after(Duration::from_secs(24 * 60 * 60));
    let Primes { count, last } =
        answers.get_or_insert_once(&(start..end), || find_primes(start..end));

    let last = last.map(|last| format!(", the last is {last}")).unwrap_or_default();
    println!("{start}..{end}: {count} primes{last}");
    Ok(())
}
