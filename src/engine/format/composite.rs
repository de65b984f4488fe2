//! Values that are made of other values, laid end to end.

use super::value::{Value, take};
use crate::Key;

/// A byte that is 0 for `None`, with zeros after it, or 1, with the value after it.
impl<V: Value> Value for Option<V> {
    const WIDTH: usize = 1 + V::WIDTH;

    fn encode(&self, key: &Key, bytes: &mut [u8]) {
        if let Some(value) = self {
            bytes[0] = 1;
            value.encode(key, &mut bytes[1..]);
        }
    }

    fn decode(key: &Key, bytes: &[u8]) -> Option<Self> {
        match bytes.split_first()? {
            (0, rest) if rest.iter().all(|byte| *byte == 0) => Some(None),
            (1, rest) => V::decode(key, rest).map(Some),
            _ => None,
        }
    }
}

impl<V: Value, const N: usize> Value for [V; N] {
    const WIDTH: usize = V::WIDTH * N;

    fn encode(&self, key: &Key, bytes: &mut [u8]) {
        for (number, item) in self.iter().enumerate() {
            item.encode(key, &mut bytes[number * V::WIDTH..][..V::WIDTH]);
        }
    }

    fn decode(key: &Key, bytes: &[u8]) -> Option<Self> {
        V::decode_array(key, bytes)
    }
}

macro_rules! tuple_values {
    () => {};
    ($first:ident $($rest:ident)*) => {
        #[allow(non_snake_case, reason = "each item is named for its type")]
        impl<$first: Value, $($rest: Value),*> Value for ($first, $($rest),*) {
            const WIDTH: usize = $first::WIDTH $(+ $rest::WIDTH)*;

            fn encode(&self, key: &Key, mut bytes: &mut [u8]) {
                let ($first, $($rest),*) = self;
                put($first, key, &mut bytes);
                $(put($rest, key, &mut bytes);)*
            }

            fn decode(key: &Key, mut bytes: &[u8]) -> Option<Self> {
                Some((take(key, &mut bytes)?, $(take::<$rest>(key, &mut bytes)?),*))
            }
        }

        tuple_values!($($rest)*);
    };
}

tuple_values!(A B C D E F G H I J K L);

#[inline]
fn put<V: Value>(value: &V, key: &Key, bytes: &mut &mut [u8]) {
    let (own, rest) = std::mem::take(bytes).split_at_mut(V::WIDTH);
    value.encode(key, own);
    *bytes = rest;
}
