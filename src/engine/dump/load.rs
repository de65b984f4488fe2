//! Merging text into a table.

use std::fmt::Display;
use std::io::Read;
use std::path::Path;

use super::Format;
use crate::engine::format::change::Action;
use crate::engine::format::header::check_width;
use crate::engine::write::overlay::Overlay;
use crate::engine::write::save;
use crate::support::escape::excerpt;
use crate::support::hex;
use crate::support::lines::Lines;
use crate::{Error, Key, MAX_WIDTH, Options, RawCache, Result, Status, Token};

pub(super) const MAX_LINE_LEN: usize = 2 * MAX_WIDTH + 1024;

/// Merges `<key> <value>` lines into a table: all of them, or on any error none.
///
/// The width, token and format come from this builder, else from the text's `#` header, else from
/// the existing table. Failing those, the width is that of the first value, the token is zeros and
/// the format is hex. Of two lines with one key, the later wins.
#[derive(Clone, Debug)]
#[must_use]
pub struct Loader {
    given: Layout,
    options: Options,
}

#[derive(Clone, Copy, Debug, Default)]
struct Layout {
    width: Option<usize>,
    token: Option<Token>,
    format: Option<Format>,
}

impl Default for Loader {
    fn default() -> Self {
        Self { given: Layout::default(), options: Options::new().replace_incompatible(false) }
    }
}

impl Loader {
    /// A loader that takes everything from the text and the table.
    pub fn new() -> Self {
        Self::default()
    }

    /// The number of bytes in each value.
    pub fn width(mut self, width: usize) -> Self {
        self.given.width = Some(width);
        self
    }

    /// The table's token.
    pub fn token(mut self, token: Token) -> Self {
        self.given.token = Some(token);
        self
    }

    /// How the values are spelled.
    pub fn format(mut self, format: Format) -> Self {
        self.given.format = Some(format);
        self
    }

    /// As [`Options::incremental`].
    pub fn incremental(self, incremental: bool) -> Self {
        Self { options: self.options.incremental(incremental), ..self }
    }

    /// Whether to replace a file that is not a table, or has another width or token. Off by default.
    pub fn force(self, force: bool) -> Self {
        Self { options: self.options.replace_incompatible(force), ..self }
    }

    /// Merges `text` into the table at `path`. Errors in the text call it `name`.
    ///
    /// # Errors
    /// A bad line, with its number; an incompatible file; or a failure to read or save.
    pub fn load(
        &self,
        path: impl AsRef<Path>,
        text: impl Read,
        name: impl AsRef<Path>,
    ) -> Result<()> {
        let path = path.as_ref();
        self.given.width.map_or(Ok(()), check_width).map_err(|error| error.at(path))?;
        let existing =
            RawCache::open_existing(path).ok().map(|cache| (cache.width(), cache.token()));
        let mut parser = Parser {
            given: self.given,
            declared: Layout::default(),
            existing_width: existing.map(|(width, _)| width),
            force: self.options.replace_incompatible,
            records: None,
            value: Vec::new(),
        };
        parser.read(text).map_err(|error| error.at(name.as_ref()))?;

        let token =
            self.given.token.or(parser.declared.token).or(existing.and_then(|(_, token)| token));
        let records = match parser.records.take() {
            Some(records) => records,
            None => Overlay::new(parser.choose_width(None).map_err(|error| error.at(path))?),
        };
        let mut cache = self.options.open_raw(path, records.width(), token.unwrap_or_default())?;
        let keeps_delta = cache.status() == Status::Valid && self.options.incremental;
        let room = Vec::<u8>::new().try_reserve_exact(save::heap_for(records.len()));
        room.map_err(|cause| Error::io(path, cause.into()).context("cannot save"))?;
        cache.changes = records.into();
        let saved = if keeps_delta { cache.flush() } else { cache.compact() };
        // After a failure, the drop must not try again.
        cache.discard();
        saved
    }
}

struct Parser {
    given: Layout,
    /// What the text's header says.
    declared: Layout,
    existing_width: Option<usize>,
    force: bool,
    records: Option<Overlay>,
    value: Vec<u8>,
}

impl Parser {
    fn read(&mut self, text: impl Read) -> Result<()> {
        let mut lines = Lines::new(text, MAX_LINE_LEN)?;
        while let Some((number, line)) = lines.next()? {
            match line.trim_ascii().strip_prefix(b"#") {
                Some(comment) => self.comment(comment),
                None => self.record(line),
            }
            .map_err(|error| error.on_line(number))?;
        }
        Ok(())
    }

    fn comment(&mut self, comment: &[u8]) -> Result<()> {
        let words: Vec<_> = fields(comment).take(3).map(String::from_utf8_lossy).collect();
        let [name, value] = &words[..] else { return Ok(()) };
        let is_number =
            |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        let is_token = value.len() >= 20 || value.bytes().all(|byte| byte.is_ascii_hexdigit());
        let is_format = value.eq_ignore_ascii_case("hex") || value.get(1..).is_some_and(is_number);
        // A damaged header is an error, but prose such as "# version history" is not a header.
        match name.trim_end_matches(':').to_ascii_lowercase().as_str() {
            "version" if is_number(value) && value.parse() != Ok(1) => Err(Error::invalid(
                format!("version {}, expected version 1", excerpt(value.as_bytes())),
            )),
            "width" if is_number(value) => {
                let width =
                    value.parse().map_err(|cause| Error::invalid(cause).context("width"))?;
                check_width(width)?;
                let required = self.given.width.or(self.records.as_ref().map(Overlay::width));
                declare(&mut self.declared.width, width, required, "width")
            }
            // A token given by the caller applies to the records, whatever the text says.
            "validity" if is_token && self.given.token.is_none() => {
                declare(&mut self.declared.token, value.parse()?, None, "validity")
            }
            // Joined dumps may differ in format, but reading 00000010 as ten would be a wrong value.
            "format" if is_format => {
                self.declared.format = None;
                declare(&mut self.declared.format, value.parse()?, self.given.format, "format")
            }
            _ => Ok(()),
        }
    }

    fn record(&mut self, line: &[u8]) -> Result<()> {
        let mut fields = fields(line).take_while(|field| !field.starts_with(b"#"));
        let Some(key) = fields.next() else { return Ok(()) };
        let mut long_id = [0; 32];
        let key = hex::decode(key, &mut long_id)
            .map_or_else(|| Key::from_hex(key), |()| Ok(long_id.into()))?;
        let value = fields.next().unwrap_or_default();
        if let Some(extra) = fields.next() {
            return Err(Error::invalid(format!("unexpected {} after the value", excerpt(extra))));
        }
        if self.records.is_none() {
            self.value = vec![0; self.choose_width(Some(value.len().div_ceil(2)))?];
        }
        self.format().check_width(self.value.len())?;
        self.format().parse_value(value, &mut self.value)?;
        let records = self.records.get_or_insert_with(|| Overlay::new(self.value.len()));
        records.try_make_room()?;
        records.set(&key, Action::Put, &self.value);
        Ok(())
    }

    fn format(&self) -> Format {
        self.given.format.or(self.declared.format).unwrap_or_default()
    }

    fn choose_width(&self, of_first_value: Option<usize>) -> Result<usize> {
        let stated = self.given.width.or(self.declared.width).or(self.format().width());
        // Only a forced load may change the width, so only then does the text outrank the table.
        let guessed = if self.force {
            of_first_value.or(self.existing_width)
        } else {
            self.existing_width.or(of_first_value)
        };
        let width = stated
            .or(guessed)
            .ok_or_else(|| Error::invalid("no records and no width were given"))?;
        check_width(width).map(|()| width)
    }
}

/// Records what a header line says, which must agree with earlier lines and with `required`.
fn declare<T: Copy + PartialEq + Display>(
    slot: &mut Option<T>,
    value: T,
    required: Option<T>,
    what: &str,
) -> Result<()> {
    match required.or(slot.replace(value)) {
        Some(other) if other != value => {
            Err(Error::invalid(format!("{what} {value} contradicts {what} {other}")))
        }
        _ => Ok(()),
    }
}

pub(super) fn fields(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty())
}
