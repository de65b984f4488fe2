//! How typed values become a record's bytes.

use crate::Key;

/// A type stored as a fixed number of bytes.
///
/// Integers (big-endian), `bool`, `()`, [`Key`], [`Plain`] and [`Checked`] implement it, and so do
/// options, arrays and tuples of values. A file records only the width, so put the meaning of your
/// values in the [`Validity`](crate::Validity).
///
/// ```
/// use mtac::{Key, Value};
///
/// struct Signed(bool);
///
/// impl Value for Signed {
///     const WIDTH: usize = 1;
///
///     fn encode(&self, _: &Key, bytes: &mut [u8]) {
///         bytes[0] = self.0.into();
///     }
///
///     fn decode(_: &Key, bytes: &[u8]) -> Option<Self> {
///         (bytes[0] < 2).then_some(Signed(bytes[0] == 1))
///     }
/// }
/// ```
pub trait Value: Sized {
    /// The number of bytes in a stored value, at most [`MAX_WIDTH`](crate::MAX_WIDTH).
    const WIDTH: usize;

    /// Writes the value into `bytes`, which are `WIDTH` zeros.
    fn encode(&self, key: &Key, bytes: &mut [u8]);

    /// Reads a value from `WIDTH` bytes. `None` makes the record a miss.
    fn decode(key: &Key, bytes: &[u8]) -> Option<Self>;

    /// Lets an array of bytes be one copy.
    #[doc(hidden)]
    fn decode_array<const N: usize>(key: &Key, mut bytes: &[u8]) -> Option<[Self; N]> {
        let items: [Option<Self>; N] = std::array::from_fn(|_| take(key, &mut bytes));
        items.iter().all(Option::is_some).then(|| items.map(|item| item.expect("all are there")))
    }
}

macro_rules! big_endian_value {
    ($($integer:ty $({ $more:item })?),*) => {$(
        impl Value for $integer {
            const WIDTH: usize = size_of::<Self>();

            #[inline]
            fn encode(&self, _: &Key, bytes: &mut [u8]) {
                bytes.copy_from_slice(&self.to_be_bytes());
            }

            #[inline]
            fn decode(_: &Key, bytes: &[u8]) -> Option<Self> {
                bytes.try_into().ok().map(Self::from_be_bytes)
            }

            $($more)?
        }
    )*};
}

big_endian_value!(u16, u32, u64, u128, i8, i16, i32, i64, i128);
big_endian_value!(u8 {
    #[inline]
    fn decode_array<const N: usize>(_: &Key, bytes: &[u8]) -> Option<[u8; N]> {
        bytes.try_into().ok()
    }
});

/// No bytes: the cache is a set of keys.
impl Value for () {
    const WIDTH: usize = 0;

    fn encode(&self, _: &Key, _: &mut [u8]) {}

    fn decode(_: &Key, _: &[u8]) -> Option<Self> {
        Some(())
    }
}

/// One byte, 0 or 1.
impl Value for bool {
    const WIDTH: usize = 1;

    fn encode(&self, _: &Key, bytes: &mut [u8]) {
        bytes[0] = u8::from(*self);
    }

    fn decode(_: &Key, bytes: &[u8]) -> Option<Self> {
        matches!(bytes, [0 | 1]).then(|| bytes == [1])
    }
}

impl Value for Key {
    const WIDTH: usize = Key::LEN;

    fn encode(&self, _: &Key, bytes: &mut [u8]) {
        bytes.copy_from_slice(self.as_bytes());
    }

    fn decode(_: &Key, bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self::new)
    }
}

/// Stores a [`bytemuck::Pod`] struct as it lies in memory.
///
/// Its fields are in the machine's byte order, so a machine of the other order would misread the
/// file. If files travel, add `1u16.to_ne_bytes()` to the token, or implement [`Value`] yourself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Plain<T>(pub T);

impl<T: bytemuck::Pod> Value for Plain<T> {
    const WIDTH: usize = size_of::<T>();

    fn encode(&self, _: &Key, bytes: &mut [u8]) {
        bytes.copy_from_slice(bytemuck::bytes_of(&self.0));
    }

    fn decode(_: &Key, bytes: &[u8]) -> Option<Self> {
        bytemuck::try_pod_read_unaligned(bytes).ok().map(Self)
    }
}

/// Appends a CRC-32 of the key and the value, so that a damaged record is a miss.
///
/// The format has no checksum of its own: without this wrapper, a flipped bit on disk is a
/// different value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Checked<V>(pub V);

impl<V: Value> Value for Checked<V> {
    const WIDTH: usize = V::WIDTH + CHECK_LEN;

    fn encode(&self, key: &Key, bytes: &mut [u8]) {
        let (payload, check) = bytes.split_at_mut(V::WIDTH);
        self.0.encode(key, payload);
        checksum(key, payload).encode(key, check);
    }

    fn decode(key: &Key, bytes: &[u8]) -> Option<Self> {
        V::decode(key, without_checksum(key, bytes)?).map(Self)
    }
}

const CHECK_LEN: usize = 4;

/// The value without its checksum, if that is right.
pub(crate) fn without_checksum<'a>(key: &Key, bytes: &'a [u8]) -> Option<&'a [u8]> {
    let (payload, check) = bytes.split_last_chunk::<CHECK_LEN>()?;
    (u32::from_be_bytes(*check) == checksum(key, payload)).then_some(payload)
}

fn checksum(key: &Key, payload: &[u8]) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    crc.update(key.as_bytes());
    crc.update(payload);
    crc.finalize()
}

/// Calls `use_bytes` with the encoded value, which is on the stack unless it is large.
#[inline]
pub(crate) fn with_encoded<V: Value, T>(
    key: &Key,
    value: &V,
    use_bytes: impl FnOnce(&[u8]) -> T,
) -> T {
    let (mut small, mut large) = ([0; 256], Vec::new());
    let bytes = small.get_mut(..V::WIDTH).unwrap_or_else(|| {
        large.resize(V::WIDTH, 0);
        &mut large
    });
    value.encode(key, bytes);
    use_bytes(bytes)
}

/// Reads a value off the front of `bytes`.
#[inline]
pub(super) fn take<V: Value>(key: &Key, bytes: &mut &[u8]) -> Option<V> {
    let (own, rest) = bytes.split_at_checked(V::WIDTH)?;
    *bytes = rest;
    V::decode(key, own)
}
