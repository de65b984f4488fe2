//! The borrowed forms of values and keys.

use std::borrow::Cow;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use serde::Serialize;

/// What a map takes in place of a `T`: a `T` itself, `str` for `String`, a slice or array for `Vec`,
/// and `Path` for `PathBuf`.
pub trait Borrowed<T> {
    /// What serde writes just as it writes the `T`.
    #[doc(hidden)]
    fn form(&self) -> &(impl Serialize + ?Sized);
}

/// [`Borrowed`] the other way round. Asking for both lets the compiler infer either type from the
/// other. It cannot be named outside the crate, which keeps others from adding forms.
pub trait Owned<B: ?Sized> {}

impl<T: Serialize> Borrowed<T> for T {
    fn form(&self) -> &(impl Serialize + ?Sized) {
        self
    }
}

impl<T> Owned<T> for T {}

/// A type with several forms gets no deref coercion from the compiler, so pointers are listed too.
macro_rules! forms {
    ($generics:tt $owned:ty as $form:ty: $($borrowed:ty),*) => {
        $(forms!(@one $generics $owned, $form, $borrowed);)*
    };
    (@one [$($generics:tt)*] $owned:ty, $form:ty, $borrowed:ty) => {
        impl<$($generics)*> Borrowed<$owned> for $borrowed {
            fn form(&self) -> &(impl Serialize + ?Sized) {
                let form: &$form = self;
                form
            }
        }

        impl<$($generics)*> Owned<$borrowed> for $owned {}
    };
}

forms!([] String as str: str, &str, Cow<'_, str>, &String, &mut String, Box<String>, Rc<String>, Arc<String>);
forms!([] PathBuf as Path: Path, &Path, &PathBuf, &mut PathBuf, Box<PathBuf>, Rc<PathBuf>, Arc<PathBuf>);
forms!([T: Serialize] Vec<T> as [T]: [T], &[T], &Vec<T>, &mut Vec<T>, Box<Vec<T>>, Rc<Vec<T>>, Arc<Vec<T>>);
forms!([T: Serialize, const N: usize] Vec<T> as [T]: [T; N]);
