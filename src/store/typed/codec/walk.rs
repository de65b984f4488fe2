//! A serializer that feeds a sink everything that serde says about a value: its data, and also the
//! names, widths and omissions that encodings leave out.

use std::any::type_name;
use std::fmt::Display;
use std::mem;

use hashbrown::HashSet;
use serde::de::value::Error;
use serde::ser::{self, Error as _, Serialize};

use super::layout::{Field, Fit, Kind, Name};
use super::shape::Shape;
use super::sink::{Sink, hash_name, hash_type_name, mix};

/// Deep enough for all that serde_json reads, and shallow enough for a thread's default stack.
const MAX_DEPTH: usize = 512;

/// Bounds the memory for the paths of a large or recursive value.
pub(super) const MAX_PATHS: usize = 4096;

/// One pass over a value. A *path* is a hash of the fields, variants and kinds that lead to a part.
#[derive(Default)]
pub(super) struct ValueWalk<'a, S> {
    pub(super) sink: S,
    pub(super) path: u64,
    pub(super) depth: usize,
    /// Asks types for the form that they give postcard, where flags are numbers and not names.
    pub(super) is_binary: bool,
    /// Adds the name of each part's Rust type to its path, which is slow.
    pub(super) names_types: bool,
    /// If given, the paths that it lacks go into `new_paths`.
    pub(super) known_paths: Option<&'a HashSet<u64>>,
    pub(super) new_paths: Vec<u64>,
    pub(super) skips_a_field: bool,
    /// If given, each struct and enum is compared with it, and `fits` has a bit for each outcome.
    pub(super) shape: Option<&'a Shape>,
    pub(super) fits: u8,
    /// Those of the open structs so far, if there is a `shape`.
    pub(super) fields: Vec<Field>,
}

impl<'a, S: Sink> ValueWalk<'a, S> {
    #[inline]
    pub(super) fn over<T: Serialize + ?Sized>(mut self, value: &T) -> Result<Self, String> {
        value.serialize(&mut self).map_err(|why| why.to_string())?;
        Ok(self)
    }

    pub(super) fn found(&self, fit: Fit) -> bool {
        self.fits & fit as u8 != 0
    }

    #[inline(always)]
    fn note(&mut self, label: u64) {
        self.path = mix(self.path, label);
        self.sink.word(self.path);
        if let Some(known) = self.known_paths {
            self.keep_path_if_new(known);
        }
    }

    /// Kept out of line, so that the rest is small enough to be inlined into each `Serialize`.
    #[inline(never)]
    fn keep_path_if_new(&mut self, known: &HashSet<u64>) {
        if !known.contains(&self.path) && self.new_paths.len() < MAX_PATHS {
            self.new_paths.push(self.path);
        }
    }

    /// Compares a type, whose fields are those from `first_field` on, with the shape.
    #[inline(always)]
    fn compare(&mut self, kind: Kind, name: Name, first_field: usize) {
        if let Some(shape) = self.shape {
            self.fits |= shape.layouts.fit(kind, name, &self.fields[first_field..]) as u8;
            self.fields.truncate(first_field);
        }
    }

    /// Notes a newtype struct, or an enum and its variant.
    #[inline(always)]
    fn note_named(&mut self, name: Name, variant: Name) {
        self.note(mix(hash_name(name), hash_name(variant)));
        self.compare(Kind::Other, name, self.fields.len());
    }

    #[inline(always)]
    fn descend<T: Serialize + ?Sized>(&mut self, path: u64, inner: &T) -> Result<(), Error> {
        if self.depth == MAX_DEPTH {
            return Err(Error::custom(format_args!("it is nested more than {MAX_DEPTH} deep")));
        }
        self.path =
            if self.names_types { mix(path, hash_type_name(type_name::<T>())) } else { path };
        self.depth += 1;
        inner.serialize(&mut *self)?;
        self.depth -= 1;
        Ok(())
    }

    /// Opens a list or a map.
    #[inline(always)]
    fn collection(&mut self, kind: Name, is_unordered: bool) -> Collection<'_, 'a, S> {
        self.note(hash_name(kind));
        let is_unordered = is_unordered || S::IGNORES_ORDER;
        let unordered = is_unordered.then(|| (mem::take(&mut self.sink), S::Items::default()));
        Collection { path: self.path, walk: self, unordered }
    }

    /// Opens a tuple or a struct.
    #[inline(always)]
    fn record(&mut self, kind: Kind, name: Name, len: usize) -> Result<Record<'_, 'a, S>, Error> {
        self.note(mix(hash_name(name), (len as u64) << 2 | kind as u64));
        Ok(Record { path: self.path, first_field: self.fields.len(), kind, name, walk: self })
    }
}

/// Whether equal values of type `T` may list their items in different orders.
fn is_hash_table<T>() -> bool {
    let outermost = type_name::<T>().split('<').next().unwrap_or_default();
    outermost.ends_with("HashMap") || outermost.ends_with("HashSet")
}

macro_rules! scalars {
    ($($method:ident($value:ident: $type:ty) $feed:ident($fed:expr);)*) => {$(
        #[inline(always)]
        fn $method(self, $value: $type) -> Result<(), Error> {
            self.note(const { hash_name(stringify!($type)) });
            self.sink.$feed($fed);
            Ok(())
        }
    )*};
}

impl<'w, 'a, S: Sink> ser::Serializer for &'w mut ValueWalk<'a, S> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Collection<'w, 'a, S>;
    type SerializeMap = Collection<'w, 'a, S>;
    type SerializeTuple = Record<'w, 'a, S>;
    type SerializeTupleStruct = Record<'w, 'a, S>;
    type SerializeTupleVariant = Record<'w, 'a, S>;
    type SerializeStruct = Record<'w, 'a, S>;
    type SerializeStructVariant = Record<'w, 'a, S>;

    scalars! {
        serialize_bool(value: bool) word(value.into());
        serialize_char(value: char) word(value.into());
        serialize_f32(value: f32) word(value.to_bits().into());
        serialize_f64(value: f64) word(value.to_bits());
        serialize_i8(value: i8) word(value as u64);
        serialize_i16(value: i16) word(value as u64);
        serialize_i32(value: i32) word(value as u64);
        serialize_i64(value: i64) word(value as u64);
        serialize_i128(value: i128) bytes(&value.to_le_bytes());
        serialize_u8(value: u8) word(value.into());
        serialize_u16(value: u16) word(value.into());
        serialize_u32(value: u32) word(value.into());
        serialize_u64(value: u64) word(value);
        serialize_u128(value: u128) bytes(&value.to_le_bytes());
        serialize_str(value: &str) bytes(value.as_bytes());
        serialize_bytes(value: &[u8]) bytes(value);
    }

    fn collect_str<T: Display + ?Sized>(self, value: &T) -> Result<(), Error> {
        if self.shape.is_some() && type_name::<T>().starts_with("bitflags::") {
            self.fits |= Fit::Flags as u8;
        }
        self.serialize_str(&value.to_string())
    }

    #[inline(always)]
    fn serialize_none(self) -> Result<(), Error> {
        self.serialize_unit_struct("None")
    }

    #[inline(always)]
    fn serialize_some<T: Serialize + ?Sized>(self, inner: &T) -> Result<(), Error> {
        self.note(hash_name("Some"));
        self.descend(self.path, inner)
    }

    #[inline(always)]
    fn serialize_unit(self) -> Result<(), Error> {
        self.serialize_unit_struct("()")
    }

    #[inline(always)]
    fn serialize_unit_struct(self, name: Name) -> Result<(), Error> {
        self.note(hash_name(name));
        Ok(())
    }

    #[inline(always)]
    fn serialize_unit_variant(self, name: Name, _: u32, variant: Name) -> Result<(), Error> {
        self.note_named(name, variant);
        Ok(())
    }

    #[inline(always)]
    fn serialize_newtype_struct<T>(self, name: Name, inner: &T) -> Result<(), Error>
    where
        T: Serialize + ?Sized,
    {
        self.serialize_newtype_variant(name, 0, "", inner)
    }

    #[inline(always)]
    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: Name,
        _: u32,
        variant: Name,
        inner: &T,
    ) -> Result<(), Error> {
        self.note_named(name, variant);
        self.descend(self.path, inner)
    }

    #[inline]
    fn serialize_seq(self, _: Option<usize>) -> Result<Self::SerializeSeq, Error> {
        Ok(self.collection("[]", false))
    }

    #[inline]
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result<(), Error> {
        let mut list = self.collection("[]", !S::IGNORES_ORDER && is_hash_table::<I>());
        items.into_iter().try_for_each(|item| list.item(&item))?;
        ser::SerializeSeq::end(list)
    }

    /// A map of unknown length is a struct with `flatten`, which may hide a hash map.
    #[inline]
    fn serialize_map(self, len: Option<usize>) -> Result<Self::SerializeMap, Error> {
        Ok(self.collection("{}", len.is_none()))
    }

    fn collect_map<K: Serialize, V: Serialize, I>(self, entries: I) -> Result<(), Error>
    where
        I: IntoIterator<Item = (K, V)>,
    {
        use ser::SerializeMap;
        let mut map = self.collection("{}", !S::IGNORES_ORDER && is_hash_table::<I>());
        entries.into_iter().try_for_each(|(key, value)| map.serialize_entry(&key, &value))?;
        map.end()
    }

    #[inline(always)]
    fn serialize_tuple(self, len: usize) -> Result<Self::SerializeTuple, Error> {
        self.record(Kind::Tuple, "", len)
    }

    #[inline(always)]
    fn serialize_tuple_struct(self, name: Name, len: usize) -> Result<Record<'w, 'a, S>, Error> {
        self.record(Kind::Tuple, name, len)
    }

    #[inline(always)]
    fn serialize_tuple_variant(
        self,
        name: Name,
        _: u32,
        variant: Name,
        len: usize,
    ) -> Result<Record<'w, 'a, S>, Error> {
        self.note_named(name, variant);
        self.record(Kind::Tuple, variant, len)
    }

    #[inline(always)]
    fn serialize_struct(self, name: Name, len: usize) -> Result<Record<'w, 'a, S>, Error> {
        self.record(Kind::Struct, name, len)
    }

    #[inline(always)]
    fn serialize_struct_variant(
        self,
        name: Name,
        _: u32,
        variant: Name,
        len: usize,
    ) -> Result<Record<'w, 'a, S>, Error> {
        self.note_named(name, variant);
        self.record(Kind::Struct, variant, len)
    }

    fn is_human_readable(&self) -> bool {
        !self.is_binary
    }
}

/// An open list or map.
pub(super) struct Collection<'w, 'a, S: Sink> {
    walk: &'w mut ValueWalk<'a, S>,
    path: u64,
    /// Where order does not count, each item gets a sink of its own, and the outer one waits here.
    unordered: Option<(S, S::Items)>,
}

impl<S: Sink> Collection<'_, '_, S> {
    #[inline(always)]
    fn item<T: Serialize + ?Sized>(&mut self, item: &T) -> Result<(), Error> {
        self.walk.descend(self.path, item)?;
        if let Some((_, items)) = &mut self.unordered {
            mem::take(&mut self.walk.sink).add_to(items);
        }
        Ok(())
    }

    #[inline(always)]
    fn key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Error> {
        self.walk.descend(!self.path, key)
    }

    #[inline(always)]
    fn close(self) {
        if let Some((outer, items)) = self.unordered {
            self.walk.sink = outer;
            self.walk.sink.items(items);
        }
        self.walk.sink.word(self.path);
    }
}

/// An open tuple or struct.
pub(super) struct Record<'w, 'a, S> {
    walk: &'w mut ValueWalk<'a, S>,
    path: u64,
    kind: Kind,
    name: Name,
    first_field: usize,
}

impl<S: Sink> Record<'_, '_, S> {
    #[inline(always)]
    fn field<T: Serialize + ?Sized>(&mut self, name: Name, value: &T) -> Result<(), Error> {
        if self.walk.shape.is_some() {
            self.walk.fields.push(Field { name, size: size_of_val(value) });
        }
        self.path = self.path.wrapping_add(hash_name(name));
        self.walk.descend(self.path, value)
    }

    #[inline(always)]
    fn item<T: Serialize + ?Sized>(&mut self, item: &T) -> Result<(), Error> {
        self.field("", item)
    }

    #[inline(always)]
    fn close(self) {
        if !self.name.is_empty() {
            self.walk.compare(self.kind, self.name, self.first_field);
        } else {
            self.walk.fields.truncate(self.first_field);
        }
    }
}

macro_rules! compounds {
    ($($trait:ident for $type:ident { $($method:ident = $own:ident($($name:ident)?))* } $($skip:ident)?;)*) => {$(
        impl<S: Sink> ser::$trait for $type<'_, '_, S> {
            type Ok = ();
            type Error = Error;

            $(#[inline(always)]
            fn $method<T: Serialize + ?Sized>(&mut self, $($name: Name,)? value: &T) -> Result<(), Error> {
                self.$own($($name,)? value)
            })*

            $(fn $skip(&mut self, name: Name) -> Result<(), Error> {
                self.walk.skips_a_field = true;
                self.field(name, &())
            })?

            #[inline(always)]
            fn end(self) -> Result<(), Error> {
                self.close();
                Ok(())
            }
        }
    )*};
}

compounds! {
    SerializeSeq for Collection { serialize_element = item() };
    SerializeMap for Collection { serialize_key = key() serialize_value = item() };
    SerializeTuple for Record { serialize_element = item() };
    SerializeTupleStruct for Record { serialize_field = item() };
    SerializeTupleVariant for Record { serialize_field = item() };
    SerializeStruct for Record { serialize_field = field(name) } skip_field;
    SerializeStructVariant for Record { serialize_field = field(name) } skip_field;
}
