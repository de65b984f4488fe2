//! What is done with the bits of keys and hashes.

/// `fraction / 2^64` of `len`.
#[inline]
pub(crate) fn scale(fraction: u64, len: usize) -> usize {
    ((u128::from(fraction) * len as u128) >> 64) as usize
}

/// Spreads a word's bits. The store's index files depend on the exact result.
#[inline]
pub(crate) fn mix(word: u64) -> u64 {
    let product = u128::from(word) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}
