//! Finding a field that is left out. The encoding would not show it, and the next field would be read
//! in its place.

use serde::de::value::Error;
use serde::ser::{self, Error as _, Serialize};

/// A serializer that writes nothing, and fails at a skipped field.
#[derive(Clone, Copy)]
pub(super) struct Omissions;

/// Methods that ignore their arguments.
macro_rules! ignore {
    ($output:ty, $given:expr; $($method:ident($($argument:ty),*))*) => {$(
        #[inline]
        fn $method(self, $(_: $argument),*) -> Result<$output, Error> {
            Ok($given)
        }
    )*};
}

/// Methods that look into their last argument.
macro_rules! look_into {
    ($receiver:ty; $($method:ident($($argument:ty),*))*) => {$(
        #[inline]
        fn $method<T: Serialize + ?Sized>(self: $receiver, $(_: $argument,)* inner: &T) -> Result<(), Error> {
            inner.serialize(Omissions)
        }
    )*};
}

type Name = &'static str;

impl ser::Serializer for Omissions {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    ignore! { (), ();
        serialize_bool(bool) serialize_char(char) serialize_f32(f32) serialize_f64(f64)
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64) serialize_i128(i128)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64) serialize_u128(u128)
        serialize_str(&str) serialize_bytes(&[u8]) serialize_none() serialize_unit()
        serialize_unit_struct(Name) serialize_unit_variant(Name, u32, Name)
    }

    ignore! { Self, Self;
        serialize_seq(Option<usize>) serialize_map(Option<usize>) serialize_tuple(usize)
        serialize_tuple_struct(Name, usize) serialize_tuple_variant(Name, u32, Name, usize)
        serialize_struct(Name, usize) serialize_struct_variant(Name, u32, Name, usize)
    }

    look_into! { Self;
        serialize_some() serialize_newtype_struct(Name) serialize_newtype_variant(Name, u32, Name)
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

macro_rules! compound {
    ($($kind:ident { $($method:ident($($argument:ty),*))* } $($skip:ident)?;)*) => {$(
        impl ser::$kind for Omissions {
            type Ok = ();
            type Error = Error;

            look_into! { &mut Self; $($method($($argument),*))* }
            ignore! { (), (); end() }

            $(fn $skip(&mut self, field: Name) -> Result<(), Error> {
                Err(Error::custom(format_args!("its field {field} is skipped, as by skip_serializing_if")))
            })?
        }
    )*};
}

compound! {
    SerializeSeq { serialize_element() };
    SerializeTuple { serialize_element() };
    SerializeTupleStruct { serialize_field() };
    SerializeTupleVariant { serialize_field() };
    SerializeMap { serialize_key() serialize_value() };
    SerializeStruct { serialize_field(Name) } skip_field;
    SerializeStructVariant { serialize_field(Name) } skip_field;
}
