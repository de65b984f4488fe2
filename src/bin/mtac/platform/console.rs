//! Another program's bytes on a Windows console, where the standard library takes only UTF-8.

use std::io::{self, Write};

/// Passes on each line that is UTF-8, and has `decode` make text of the others.
pub struct Console<W: Write> {
    out: W,
    decode: fn(&[u8]) -> String,
    /// The start of a UTF-8 character, if the next write brings the rest.
    held: Vec<u8>,
}

impl<W: Write> Console<W> {
    pub fn new(out: W, decode: fn(&[u8]) -> String) -> Self {
        Self { out, decode, held: Vec::new() }
    }
}

impl<W: Write> Write for Console<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let all = [&std::mem::take(&mut self.held), bytes].concat();
        let mut text = Vec::with_capacity(all.len());
        for line in all.split_inclusive(|&byte| byte == b'\n') {
            match std::str::from_utf8(line) {
                Ok(_) => text.extend(line),
                Err(cut) if cut.error_len().is_none() => {
                    let (whole, held) = line.split_at(cut.valid_up_to());
                    text.extend(whole);
                    self.held.extend(held);
                }
                Err(_) => text.extend((self.decode)(line).bytes()),
            }
        }
        self.out.write_all(&text).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

impl<W: Write> Drop for Console<W> {
    fn drop(&mut self) {
        let _ =
            self.out.write_all((self.decode)(&self.held).as_bytes()).and_then(|()| self.flush());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_in_either_encoding_comes_out_whole_wherever_it_is_cut() {
        let bytes = [b"caf\xe9 cr\xe8me\n", "é€😀\r\n".as_bytes(), b"caf\xe9"].concat();
        for len in 1..=bytes.len() {
            let mut shown = Vec::new();
            let mut console =
                Console::new(&mut shown, |latin1| latin1.iter().copied().map(char::from).collect());
            bytes
                .chunks(len)
                .for_each(|piece| console.write_all(piece).and_then(|()| console.flush()).unwrap());
            drop(console);
            assert_eq!(String::from_utf8(shown).unwrap(), "café crème\né€😀\r\ncafé", "{len}");
        }
    }
}
