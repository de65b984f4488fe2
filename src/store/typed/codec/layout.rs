//! Comparing the fields that a type writes with those that it reads.
//!
//! A checksum cannot tell two values apart that serde writes alike, such as `Pair(None, Some(1))` and
//! `Pair(Some(1), None)` where both fields have `skip_serializing_if`. This finds those.

pub(super) type Name = &'static str;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// A tuple struct or tuple variant.
    Tuple,
    /// A struct or struct variant.
    Struct,
    /// An enum or a newtype struct, of which only the name counts.
    Other,
}

/// A field as it was written. One of a tuple has no name.
pub(super) struct Field {
    pub(super) name: Name,
    pub(super) size: usize,
}

/// What a struct, enum or variant reads.
pub(super) struct Layout {
    pub(super) kind: Kind,
    pub(super) name: Name,
    pub(super) size: usize,
    pub(super) len: usize,
    pub(super) field_names: &'static [Name],
    /// The Rust types of a tuple's items, as far as the probe got.
    pub(super) item_types: Vec<Name>,
}

/// How what was written compares with what is read. Each is a bit, and the best comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fit {
    Exact = 1,
    /// The probe did not reach all of it.
    Unseen = 2,
    /// They differ, and reading a value back shows whether that matters.
    Loose = 4,
    /// One field may be read as another without a trace.
    Ambiguous = 8,
    /// Bit flags, whose names the probe cannot see.
    Flags = 16,
}

#[derive(Default)]
pub(super) struct Layouts(pub(super) Vec<Layout>);

impl Layouts {
    /// Several types may have one name, so the best fit counts.
    pub(super) fn fit(&self, kind: Kind, name: Name, written: &[Field]) -> Fit {
        let namesakes = self.0.iter().filter(|layout| (layout.kind, layout.name) == (kind, name));
        let fits = namesakes.map(|layout| match kind {
            Kind::Tuple => layout.fit_of_tuple(written.len()),
            Kind::Struct => layout.fit_of_struct(written),
            Kind::Other => Fit::Exact,
        });
        fits.min().unwrap_or(Fit::Unseen)
    }
}

impl Layout {
    /// Nothing says which items a short tuple lacks, so its last could be a later one of the same type.
    fn fit_of_tuple(&self, written: usize) -> Fit {
        let is_seen = self.item_types.len() == self.len;
        let could_be_later =
            |last: usize| !is_seen || self.item_types[last + 1..].contains(&self.item_types[last]);
        match written {
            _ if written == self.len && is_seen => Fit::Exact,
            _ if written == self.len => Fit::Unseen,
            1.. if written < self.len && could_be_later(written - 1) => Fit::Ambiguous,
            _ => Fit::Loose,
        }
    }

    /// A field that is only written, beside one that is only read, is either one field with two names
    /// or two fields. It can only be two if the struct has room for both.
    fn fit_of_struct(&self, written: &[Field]) -> Fit {
        let is_read =
            |field: &&Field| self.field_names.iter().any(|name| is_alike(name, field.name));
        let is_written = |name: &Name| written.iter().any(|field| is_alike(name, field.name));
        let unread = written.iter().filter(|field| !is_read(field)).map(|field| field.size).min();
        let Some(unread_size) = unread else { return Fit::Exact };
        let written_size: usize = written.iter().map(|field| field.size).sum();
        if self.size >= written_size + unread_size && !self.field_names.iter().all(is_written) {
            Fit::Ambiguous
        } else {
            Fit::Loose
        }
    }
}

/// Whether the names differ at most as `rename_all` makes them.
fn is_alike(a: Name, b: Name) -> bool {
    let letters = |name: Name| {
        name.bytes().filter(|byte| !b"_-".contains(byte)).map(|byte| byte.to_ascii_lowercase())
    };
    a == b || letters(a).eq(letters(b))
}
