//! What a walk over a value feeds. Checksums and keys are stored, so a change here empties maps.

/// Takes the words and bytes of a walk.
pub(super) trait Sink: Default {
    /// Whether no list's or map's order counts, rather than only that of a hash table.
    const IGNORES_ORDER: bool;
    /// The items of a collection whose order does not count.
    type Items: Default;

    fn word(&mut self, word: u64);
    fn bytes(&mut self, bytes: &[u8]);
    fn add_to(self, items: &mut Self::Items);
    fn items(&mut self, items: Self::Items);
}

/// A quick hash that tells a value from a misreading of it. It ignores the order of items, since any
/// collection may be a hash table that is rebuilt in another order.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Checksum(pub(super) u64);

impl Sink for Checksum {
    const IGNORES_ORDER: bool = true;
    type Items = u64;

    #[inline(always)]
    fn word(&mut self, word: u64) {
        self.0 = mix(self.0, word);
    }

    #[inline(always)]
    fn bytes(&mut self, bytes: &[u8]) {
        self.word(hash_bytes(bytes));
    }

    #[inline(always)]
    fn add_to(self, sum: &mut u64) {
        *sum = sum.wrapping_add(self.0);
    }

    #[inline(always)]
    fn items(&mut self, sum: u64) {
        self.word(sum);
    }
}

/// A key's canonical form, in which the items of hash tables are sorted.
impl Sink for Vec<u8> {
    const IGNORES_ORDER: bool = false;
    type Items = Vec<Self>;

    fn word(&mut self, word: u64) {
        self.extend(word.to_le_bytes());
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.word(bytes.len() as u64);
        self.extend(bytes);
    }

    fn add_to(self, items: &mut Vec<Self>) {
        items.push(self);
    }

    fn items(&mut self, mut items: Vec<Self>) {
        items.sort_unstable();
        items.iter().for_each(|item| self.bytes(item));
    }
}

/// Multiplies by the golden ratio's bits, and folds the halves of the product together.
#[inline(always)]
pub(super) const fn mix(state: u64, word: u64) -> u64 {
    const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
    let product = (state.wrapping_add(GOLDEN) ^ word) as u128 * GOLDEN as u128;
    product as u64 ^ (product >> 64) as u64
}

/// The last word overlaps the one before it, which is quicker than a loop over the rest.
#[inline(always)]
const fn hash_bytes(bytes: &[u8]) -> u64 {
    let (mut state, mut rest) = (mix(0, bytes.len() as u64), bytes);
    while let Some((word, after @ [_, ..])) = rest.split_first_chunk() {
        (state, rest) = (mix(state, u64::from_le_bytes(*word)), after);
    }
    let last = match (bytes.last_chunk(), bytes.first_chunk(), bytes.last_chunk(), bytes) {
        (Some(last), ..) => u64::from_le_bytes(*last),
        (_, Some(low), Some(high), _) => {
            u32::from_le_bytes(*low) as u64 | (u32::from_le_bytes(*high) as u64) << 32
        }
        (.., []) => 0,
        (.., [first, ..]) => {
            u32::from_le_bytes([*first, bytes[bytes.len() / 2], bytes[bytes.len() - 1], 0]) as u64
        }
    };
    mix(state, last)
}

/// Once it is inlined, the hash of a literal costs nothing.
#[inline(always)]
pub(super) const fn hash_name(name: &str) -> u64 {
    hash_bytes(name.as_bytes())
}

/// Leaves out module paths, so that a type may move.
pub(super) fn hash_type_name(name: &str) -> u64 {
    let words = name.as_bytes().split(|byte| b"<>()[],; &".contains(byte));
    let last_segments = words.filter_map(|word| word.rsplit(|byte| *byte == b':').next());
    last_segments.map(hash_bytes).fold(0, mix)
}
