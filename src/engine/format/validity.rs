//! The conditions under which a cache's values hold.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, OnceLock};
use std::{fmt, process};

use sha1::{Digest, Sha1};

use crate::support::hex::hex_text;
use crate::support::sys::{self, Image};

/// A summary of everything that a cache's values depend on, kept in the file's header.
///
/// The default is 20 zero bytes, the token of [`Validity::none`].
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Token([u8; 20]);

hex_text!(Token, 20, "a validity token");

impl Token {
    /// The token with exactly these bytes.
    pub const fn new(bytes: [u8; 20]) -> Self {
        Self(bytes)
    }

    /// Starts a token that is a hash of several parts.
    ///
    /// ```
    /// # use mtac::Token;
    /// let token = Token::builder().part("ab").part("c").build();
    /// assert_ne!(token, Token::builder().part("a").part("bc").build());
    /// ```
    pub fn builder() -> TokenBuilder {
        TokenBuilder(Sha1::new())
    }

    /// A token that changes whenever the running executable does, so that no value outlives the code
    /// that computed it. The first call makes one `stat`, and reads none of the file.
    ///
    /// It stays the same while the process runs, even if the file is replaced or removed. A copy that
    /// has another modification time gets another token. Where the build cannot be identified, each
    /// process gets its own.
    ///
    /// ```
    /// # use mtac::Token;
    /// // To depend on a setting as well:
    /// let token = Token::builder().part(Token::of_this_build().as_bytes()).part("--strict").build();
    /// ```
    pub fn of_this_build() -> Self {
        static TOKEN: OnceLock<Token> = OnceLock::new();
        *TOKEN.get_or_init(|| {
            let file = sys::running_executable().and_then(|path| sys::stat(&path));
            let token = Self::builder().part("mtac build 1");
            match (sys::loaded_image(), file.map(|stat| stat.data)) {
                // The size and time show an edit after linking.
                (Image::Identified(id), file) => {
                    let file = file.unwrap_or_default();
                    token.part(id).part(file.size.to_be_bytes()).part(file.mtime.to_be_bytes())
                }
                (Image::Executable, Ok(file)) => token.part(file.to_bytes()),
                _ => token.part(RandomState::new().hash_one(process::id()).to_be_bytes()),
            }
            .build()
        })
    }

    /// The token's bytes.
    pub const fn as_bytes(&self) -> &[u8; 20] {
        &self.0
    }
}

/// Hashes parts into a [`Token`], each after its length, so that their boundaries count.
#[derive(Clone, Debug)]
#[must_use]
pub struct TokenBuilder(Sha1);

impl TokenBuilder {
    /// Adds a part.
    pub fn part(mut self, part: impl AsRef<[u8]>) -> Self {
        let part = part.as_ref();
        self.0.update((part.len() as u64).to_be_bytes());
        self.0.update(part);
        self
    }

    /// The token of the parts added.
    pub fn build(self) -> Token {
        Token(self.0.finalize().into())
    }
}

/// How a cache learns its [`Token`]. A file with another token is an empty cache.
#[derive(Clone)]
pub struct Validity(Source);

#[derive(Clone)]
enum Source {
    Fixed(Token),
    Function(Arc<dyn Fn() -> Option<Token> + Send + Sync>),
}

impl Validity {
    /// The values hold for ever.
    pub const fn none() -> Self {
        Self::fixed(Token::new([0; 20]))
    }

    /// The values hold under this token.
    pub const fn fixed(token: Token) -> Self {
        Self(Source::Fixed(token))
    }

    /// The values hold while `function` gives the same token.
    ///
    /// It is asked when the cache is opened, before each save and at each refresh. If its answer
    /// has changed, the pending values are dropped and the cache goes on under the new token.
    /// It may return an `Option`: under `None` no value is read from disk or saved. Removals are
    /// saved in every case.
    ///
    /// A change that is undone between two askings goes unseen, and what was computed meanwhile is
    /// saved. Either compute from the very data that went into the token, or add something that
    /// never comes back, such as a file's modification time.
    pub fn from_fn<T: Into<Option<Token>>>(
        function: impl Fn() -> T + Send + Sync + 'static,
    ) -> Self {
        Self(Source::Function(Arc::new(move || function().into())))
    }

    pub(crate) fn token(&self) -> Option<Token> {
        match &self.0 {
            Source::Fixed(token) => Some(*token),
            Source::Function(function) => function(),
        }
    }
}

impl Default for Validity {
    fn default() -> Self {
        Self::none()
    }
}

impl From<Token> for Validity {
    fn from(token: Token) -> Self {
        Self::fixed(token)
    }
}

impl fmt::Debug for Validity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Source::Fixed(token) => write!(f, "Validity({token})"),
            Source::Function(_) => f.write_str("Validity(function)"),
        }
    }
}
