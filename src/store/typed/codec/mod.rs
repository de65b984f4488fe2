//! Typed values as bytes.
//!
//! A value is stored in the first encoding that gives it back, with a checksum of all that serde says
//! about it. Each lookup takes that checksum of what it has decoded, so a value that a changed type
//! reads as another is a miss.

mod layout;
mod shape;
mod sink;
mod walk;

use std::cell::Cell;
use std::marker::PhantomData;
use std::sync::RwLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{error, mem};

use hashbrown::HashSet;
use serde::Serialize;
use serde::de::DeserializeOwned;

use self::layout::Fit;
use self::shape::Shape;
use self::sink::{Checksum, Sink};
use self::walk::{MAX_PATHS, ValueWalk};
use crate::{Key, Token};

/// Why a value cannot be stored or read.
type Failure = Box<dyn error::Error>;

/// A value ends with its checksum, these bytes, and its encoding's letter.
const MAGIC: [u8; 3] = *b"\xf5mt";

/// How many bytes of values, counted as postcard, a map stores as JSON after it is opened, for people
/// to read. Past that, speed and size matter more.
pub(super) const READABLE_VALUES: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
enum Encoding {
    Postcard = b'p',
    Json = b'j',
    /// For what needs names and is no JSON, such as a NaN beside a skipped field.
    MessagePack = b'm',
}

impl Encoding {
    const COMPACT_FIRST: [Self; 3] = [Self::Postcard, Self::Json, Self::MessagePack];
    const READABLE_FIRST: [Self; 3] = [Self::Json, Self::Postcard, Self::MessagePack];

    #[inline]
    fn write<T: Serialize + ?Sized>(self, value: &T, out: &mut Vec<u8>) -> Result<(), Failure> {
        out.clear();
        match self {
            Self::Postcard => *out = postcard::to_extend(value, mem::take(out)).map_err(text)?,
            Self::Json => serde_json::to_writer(out, value)?,
            Self::MessagePack => value.serialize(
                &mut rmp_serde::Serializer::new(out).with_struct_map().with_human_readable(),
            )?,
        }
        Ok(())
    }

    #[inline]
    fn read<T: DeserializeOwned>(self, bytes: &[u8]) -> Result<T, Failure> {
        match self {
            Self::Postcard => match postcard::take_from_bytes(bytes).map_err(text)? {
                (value, []) => Ok(value),
                _ => Err("its type reads less than was written".into()),
            },
            Self::Json => Ok(serde_json::from_slice(bytes)?),
            Self::MessagePack => {
                let mut reader =
                    rmp_serde::Deserializer::from_read_ref(bytes).with_human_readable();
                // As serde_json's limit. Its frames are too large for more.
                reader.set_max_depth(128);
                Ok(T::deserialize(&mut reader)?)
            }
        }
    }

    fn append_trailer(self, checksum: Checksum, out: &mut Vec<u8>) {
        out.extend(checksum.0.to_be_bytes());
        out.extend(MAGIC);
        out.push(self as u8);
    }

    /// `None` for a value without a trailer, which is plain postcard.
    #[inline]
    fn split_trailer(stored: &[u8]) -> Option<(&[u8], Checksum, Self)> {
        let (letter, rest) = stored.split_last()?;
        let (body, checksum) = rest.strip_suffix(&MAGIC)?.split_last_chunk()?;
        let encoding = Self::COMPACT_FIRST.into_iter().find(|known| *known as u8 == *letter)?;
        Some((body, Checksum(u64::from_be_bytes(*checksum)), encoding))
    }
}

fn text(why: postcard::Error) -> String {
    why.to_string()
}

/// The text of a value that is stored as JSON.
pub(super) fn json_in(stored: &[u8]) -> Option<&str> {
    let (body, _, Encoding::Json) = Encoding::split_trailer(stored)? else { return None };
    std::str::from_utf8(body).ok()
}

/// Encodes and decodes the values, or the keys, of one map.
pub(super) struct Codec<T> {
    shape: Shape,
    /// The fields and variants, as paths, that have come back from postcard unchanged. A value that has
    /// only these is not read back when it is inserted.
    /// Nothing waits for this lock, because users' code runs under it.
    proven_paths: RwLock<HashSet<u64>>,
    readable_bytes_left: AtomicUsize,
    value: PhantomData<fn() -> T>,
}

impl<T: Serialize + DeserializeOwned> Codec<T> {
    pub(super) fn new(readable_bytes: usize) -> Self {
        Self {
            shape: Shape::of::<T>(),
            proven_paths: RwLock::default(),
            readable_bytes_left: readable_bytes.into(),
            value: PhantomData,
        }
    }

    pub(super) fn shape(&self) -> Token {
        self.shape.token
    }

    /// What the shape cannot tell of a type, the names and sizes of its parts have to.
    #[inline]
    fn walk<S: Sink>(&self) -> ValueWalk<'_, S> {
        let names_types = !self.shape.is_complete;
        ValueWalk {
            names_types,
            path: if names_types { self.shape.sizes } else { 0 },
            ..ValueWalk::default()
        }
    }

    /// The key under which `key` is filed. Both of its forms count, since either may lose detail.
    pub(super) fn hash<B: Serialize + ?Sized>(&self, key: &B) -> Result<Key, Failure> {
        let sink = Vec::with_capacity(256);
        let sink = ValueWalk { sink, names_types: true, ..self.walk() }.over(key)?.sink;
        Ok(Key::from_name(ValueWalk { sink, is_binary: true, ..self.walk() }.over(key)?.sink))
    }

    /// Replaces `out` with the stored form of a `T`, or of something that serde writes alike.
    pub(super) fn encode<B>(&self, value: &B, out: &mut Vec<u8>) -> Result<(), Failure>
    where
        B: Serialize + ?Sized,
    {
        let proven = self.proven_paths.try_read().ok();
        // This comes first because it bounds the depth, which the encoders do not.
        let ValueWalk { sink: checksum, new_paths, skips_a_field, .. } =
            ValueWalk { known_paths: proven.as_deref(), ..self.walk() }.over(value)?;
        let is_proven = proven.is_some() && new_paths.is_empty();
        drop(proven);

        // Postcard would not show a skipped field, and the type would be fed the next one's bytes.
        let encoding = if skips_a_field || Encoding::Postcard.write(value, out).is_err() {
            self.choose(&[Encoding::Json, Encoding::MessagePack], value, &[], out)?
        } else if self.take_readable_bytes(out.len()) {
            self.choose(&Encoding::READABLE_FIRST, value, &new_paths, out)?
        } else if is_proven {
            Encoding::Postcard
        } else {
            self.choose(&Encoding::COMPACT_FIRST, value, &new_paths, out)?
        };
        encoding.append_trailer(checksum, out);
        Ok(())
    }

    fn take_readable_bytes(&self, len: usize) -> bool {
        let take = |left: usize| left.checked_sub(len.max(1));
        self.readable_bytes_left.fetch_update(Relaxed, Relaxed, take).is_ok()
    }

    /// Writes `value` in the first of `encodings` that gives it back.
    #[cold]
    fn choose<B: Serialize + ?Sized>(
        &self,
        encodings: &[Encoding],
        value: &B,
        new_paths: &[u64],
        out: &mut Vec<u8>,
    ) -> Result<Encoding, Failure> {
        let layouts = self.compare_layouts(value)?;
        let (expected, mut failure) = (exact_checksums(value), None);
        for &encoding in encodings {
            match encoding.write(value, out).and_then(|()| encoding.read::<T>(out)) {
                Ok(back) if exact_checksums(&back) == expected => {
                    if encoding == Encoding::Postcard && !layouts.found(Fit::Loose) {
                        self.prove(new_paths);
                    }
                    return Ok(encoding);
                }
                // MessagePack comes last, and its errors name the field.
                outcome => failure = outcome.err(),
            }
        }
        Err(failure.unwrap_or_else(|| "its type reads it back as another value".into()))
    }

    fn compare_layouts<B: Serialize + ?Sized>(
        &self,
        value: &B,
    ) -> Result<ValueWalk<'_, Checksum>, Failure> {
        let walk = ValueWalk { shape: Some(&self.shape), ..ValueWalk::default() }.over(value)?;
        if walk.found(Fit::Ambiguous) {
            return Err("its type skips a field in a way that lets one be read as another".into());
        }
        Ok(walk)
    }

    fn prove(&self, paths: &[u64]) {
        if let Some(mut proven) = self.proven_paths.try_write().ok().filter(|p| p.len() < MAX_PATHS)
        {
            proven.extend(paths);
        }
    }

    #[inline]
    pub(super) fn decode(&self, stored: &[u8]) -> Result<T, Failure> {
        let Some((body, checksum, encoding)) = Encoding::split_trailer(stored) else {
            return self.decode_without_checksum(stored);
        };
        let checked = encoding.read(body).and_then(|value: T| {
            let is_same = self.walk::<Checksum>().over(&value)?.sink == checksum;
            is_same.then_some(value).ok_or_else(|| "its type has changed".into())
        });
        // Paths do not prove all: read the replacement back, so that it does not miss as well.
        checked.inspect_err(|_| drop(self.proven_paths.try_write().map(|mut paths| paths.clear())))
    }

    /// Only the shape vouches for such a value, so it must have no part that the shape cannot see.
    #[cold]
    fn decode_without_checksum(&self, stored: &[u8]) -> Result<T, Failure> {
        let value = Encoding::Postcard.read(stored)?;
        let layouts = self.compare_layouts(&value)?;
        if layouts.found(Fit::Flags) || (layouts.found(Fit::Unseen) && !self.shape.is_complete) {
            return Err("it has no checksum, and its type may have changed".into());
        }
        Ok(value)
    }
}

/// The checksums of a value's two forms, with the names of all its types.
fn exact_checksums<T: Serialize + ?Sized>(value: &T) -> [Option<Checksum>; 2] {
    [false, true].map(|is_binary| {
        Some(
            ValueWalk { is_binary, names_types: !is_binary, ..ValueWalk::default() }
                .over(value)
                .ok()?
                .sink,
        )
    })
}

/// Lends this thread's buffer for encoding. A nested call gets a new one.
pub(super) fn with_buffer(work: impl FnOnce(&mut Vec<u8>)) {
    const MAX_KEPT_CAPACITY: usize = 1 << 20;
    thread_local!(static BUFFER: Cell<Vec<u8>> = const { Cell::new(Vec::new()) });
    let mut buffer = BUFFER.try_with(Cell::take).unwrap_or_default();
    work(&mut buffer);
    if buffer.capacity() <= MAX_KEPT_CAPACITY {
        let _ = BUFFER.try_with(|kept| kept.set(buffer));
    }
}
