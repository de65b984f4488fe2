//! A fingerprint of a type, from what its `Deserialize` asks for.
//!
//! Each probe goes down one path of fields and variants, notes what is asked for at its end, and
//! fails. So no value of the user's is ever made, and no check of theirs sees made-up data.
//!
//! The fingerprint is part of a map's identity, so a change to it loses stored values.

use std::any::type_name;
use std::cell::RefCell;
use std::collections::BTreeSet;

use serde::de::value::{BorrowedStrDeserializer, Error};
use serde::de::{self, DeserializeOwned, DeserializeSeed, Error as _, Visitor};

use super::layout::{Kind, Layout, Layouts, Name};
use super::sink::mix;
use crate::Token;

/// More than any real type has. It bounds the work for one that makes up new types as it goes.
const MAX_PARTS: usize = 20_000;

type Names = &'static [&'static str];

/// What the probes found out about a type.
pub(super) struct Shape {
    pub(super) token: Token,
    /// Whether they reached every part. They cannot see into `flatten`, `tag` or `untagged`, nor past
    /// a tuple's item that they cannot make.
    pub(super) is_complete: bool,
    /// A hash of the parts' sizes in memory, which may show a field that serde never mentions.
    pub(super) sizes: u64,
    pub(super) layouts: Layouts,
}

/// What was asked for at the end of a path.
struct Part {
    request: Name,
    /// The Rust type that asked, its size, and what serde calls it.
    type_name: Name,
    size: usize,
    name: Name,
    inner_count: usize,
    inner_names: Names,
}

/// What one probe found.
#[derive(Default)]
struct Found {
    part: Option<Part>,
    /// The Rust type and size of the field or item at the end of the path.
    item: Option<(Name, usize)>,
}

/// A path that is yet to be probed.
#[derive(Default)]
struct Pending {
    path: Vec<usize>,
    /// The index of the layout that it is a part of.
    owner: Option<usize>,
    /// The lists, options and so on since the last named type. A `transparent` type repeats them.
    unnamed_ancestors: Vec<(Name, Name)>,
}

impl Shape {
    pub(super) fn of<V: DeserializeOwned>() -> Self {
        let mut token = Token::builder().part(without_paths(type_name::<V>()));
        let (mut is_complete, mut sizes) = (true, size_of::<V>() as u64);
        let (mut pending, mut expanded) = (vec![Pending::default()], BTreeSet::new());
        let mut layouts = Vec::<Layout>::new();
        for _ in 0..MAX_PARTS {
            let Some(Pending { path, owner, mut unnamed_ancestors }) = pending.pop() else { break };
            let found = RefCell::default();
            let _ = V::deserialize(Probe { path: &path, found: &found, variant: "" });
            let Found { part, item } = found.into_inner();
            if let Some((item_type, size)) = item {
                sizes = mix(sizes, size as u64);
                owner.inspect(|owner| layouts[*owner].item_types.push(item_type));
            }
            is_complete &= part.as_ref().is_some_and(|part| !part.is_opaque());
            let Some(part) = part else { continue };
            (token, sizes) = (token.part(part.text()), mix(sizes, part.size as u64));
            let is_new = if part.is_named() {
                unnamed_ancestors.clear();
                expanded.insert(part.type_name)
            } else {
                let is_repeat = unnamed_ancestors.contains(&(part.request, part.type_name));
                unnamed_ancestors.push((part.request, part.type_name));
                !is_repeat
            };
            if is_new {
                let owner = part.layout().map(|layout| {
                    layouts.push(layout);
                    layouts.len() - 1
                });
                pending.extend((0..part.inner_count).rev().map(|inner| Pending {
                    path: [&path[..], &[inner]].concat(),
                    owner,
                    unnamed_ancestors: unnamed_ancestors.clone(),
                }));
            }
        }
        is_complete &= pending.is_empty();
        Self { token: token.build(), is_complete, sizes, layouts: Layouts(layouts) }
    }
}

impl Part {
    fn text(&self) -> String {
        let (name, inner_names) = (without_paths(self.type_name), self.inner_names.join(","));
        format!("{} {} {name} {inner_names}", self.request, self.inner_count)
    }

    fn is_named(&self) -> bool {
        matches!(self.request, "struct" | "enum" | "tuple_struct" | "newtype_struct")
    }

    fn is_opaque(&self) -> bool {
        matches!(self.request, "any" | "identifier" | "ignored_any")
    }

    fn layout(&self) -> Option<Layout> {
        let kind = match self.request {
            "tuple_struct" | "tuple_variant" => Kind::Tuple,
            "struct" | "struct_variant" => Kind::Struct,
            "enum" | "newtype_struct" => Kind::Other,
            _ => return None,
        };
        let Self { name, size, inner_count: len, inner_names: field_names, .. } = *self;
        Some(Layout { kind, name, size, len, field_names, item_types: Vec::new() })
    }
}

/// `Vec<String>` for `alloc::vec::Vec<alloc::string::String>`, so that a type may move.
fn without_paths(name: &str) -> String {
    words_of(name).filter_map(|word| word.rsplit("::").next()).collect()
}

fn words_of(name: &str) -> impl Iterator<Item = &str> {
    name.split_inclusive(|letter: char| !letter.is_alphanumeric() && !matches!(letter, '_' | ':'))
}

#[derive(Clone, Copy)]
struct Probe<'a> {
    path: &'a [usize],
    found: &'a RefCell<Found>,
    /// The last variant on the way here.
    variant: Name,
}

/// A probe on its way into part number `wanted`.
struct Inside<'a> {
    probe: Probe<'a>,
    wanted: usize,
    /// Of the fields or variants, if they have any.
    names: Names,
}

fn stop<T>() -> Result<T, Error> {
    Err(Error::custom(""))
}

impl<'a> Probe<'a> {
    /// Goes on along the path, or at its end notes what a `T` asks for and fails.
    fn enter<T>(
        self,
        request: Name,
        name: Name,
        names: Names,
        inner_count: usize,
    ) -> Result<Inside<'a>, Error> {
        if let Some((&wanted, path)) = self.path.split_first() {
            return Ok(Inside { probe: Self { path, ..self }, wanted, names });
        }
        let (type_name, size) = (type_name::<T>(), size_of::<T>());
        self.found.borrow_mut().part =
            Some(Part { request, type_name, size, name, inner_count, inner_names: names });
        stop()
    }
}

macro_rules! leaves {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Error> {
            self.enter::<V::Value>(&stringify!($method)["deserialize_".len()..], "", &[], 0).and(stop())
        }
    )*};
}

impl<'de> de::Deserializer<'de> for Probe<'_> {
    type Error = Error;

    leaves! {
        deserialize_any deserialize_bool deserialize_char deserialize_f32 deserialize_f64
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_i128
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 deserialize_u128
        deserialize_str deserialize_string deserialize_bytes deserialize_byte_buf
        deserialize_unit deserialize_identifier deserialize_ignored_any
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: &str, unit: V) -> Result<V::Value, Error> {
        self.deserialize_unit(unit)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_some(self.enter::<V::Value>("option", "", &[], 1)?.probe)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: Name,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self.enter::<V::Value>("newtype_struct", name, &[], 1)?.probe)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_seq(self.enter::<V::Value>("seq", "", &[], 1)?)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Error> {
        // Longer ones are arrays, whose items are all alike.
        visitor.visit_seq(self.enter::<V::Value>(
            "tuple",
            "",
            &[],
            if len > 16 { 1 } else { len },
        )?)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        name: Name,
        len: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_seq(self.enter::<V::Value>("tuple_struct", name, &[], len)?)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_map(self.enter::<V::Value>("map", "", &[], 2)?)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: Name,
        fields: Names,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_map(self.enter::<V::Value>("struct", name, fields, fields.len())?)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: Name,
        variants: Names,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_enum(self.enter::<V::Value>("enum", name, variants, variants.len())?)
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

impl Inside<'_> {
    /// Probes the wanted item. One before it is made of zeros if its type is the standard library's,
    /// and otherwise is as far as the probe gets.
    fn item<'de, S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        let Some(wanted) = self.wanted.checked_sub(1) else {
            if self.probe.path.is_empty() {
                self.probe.found.borrow_mut().item =
                    Some((type_name::<S::Value>(), size_of::<S::Value>()));
            }
            return seed.deserialize(self.probe);
        };
        self.wanted = wanted;
        let is_standard = |word: &str| {
            word.split_once("::").is_none_or(|(root, _)| matches!(root, "core" | "alloc" | "std"))
        };
        if !words_of(type_name::<S::Value>()).all(is_standard) {
            return stop();
        }
        seed.deserialize(&mut postcard::Deserializer::from_bytes(&[0; 256])).or_else(|_| stop())
    }

    fn name<'de, S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        let name = self.names.get(std::mem::take(&mut self.wanted)).copied().unwrap_or_default();
        seed.deserialize(BorrowedStrDeserializer::new(name))
    }
}

impl<'de> de::SeqAccess<'de> for Inside<'_> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        self.item(seed).map(Some)
    }
}

impl<'de> de::MapAccess<'de> for Inside<'_> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        if self.names.is_empty() { self.item(seed) } else { self.name(seed) }.map(Some)
    }

    /// A map that asks for both at once shows its value's type without a key.
    fn next_entry_seed<K: DeserializeSeed<'de>, V: DeserializeSeed<'de>>(
        &mut self,
        key: K,
        value: V,
    ) -> Result<Option<(K::Value, V::Value)>, Error> {
        if self.wanted == 0 {
            key.deserialize(self.probe).and(stop())
        } else {
            value.deserialize(self.probe).and(stop())
        }
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        self.item(seed)
    }
}

impl<'a, 'de> de::EnumAccess<'de> for Inside<'a> {
    type Error = Error;
    type Variant = Probe<'a>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        mut self,
        seed: S,
    ) -> Result<(S::Value, Probe<'a>), Error> {
        let variant = self.names.get(self.wanted).copied().unwrap_or_default();
        Ok((self.name(seed)?, Probe { variant, ..self.probe }))
    }
}

impl<'de> de::VariantAccess<'de> for Probe<'_> {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        self.enter::<()>("unit_variant", "", &[], 0).and(stop())
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Error> {
        seed.deserialize(self)
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_seq(self.enter::<V::Value>("tuple_variant", self.variant, &[], len)?)
    }

    fn struct_variant<V: Visitor<'de>>(self, fields: Names, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_map(self.enter::<V::Value>(
            "struct_variant",
            self.variant,
            fields,
            fields.len(),
        )?)
    }
}
