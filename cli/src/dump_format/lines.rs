//! The lines of a text file, however an editor has saved it: UTF-8 or UTF-16, with or without a
//! byte-order mark, and with any kind of line end.

use std::io::{BufRead, BufReader, Chain, Cursor, Read};

use anyhow::{Context, Result, bail, ensure};

/// Room for the largest record with every byte escaped.
const MAX_LINE_UNITS: usize = 8 * pandora::MAX_VALUE_BYTES;
const LF: u16 = b'\n' as u16;
const CR: u16 = b'\r' as u16;
const NOT_UNICODE: &str = "it is cut short or not Unicode; save the file as UTF-8";
const TOO_LONG: &str = "it is longer than any line of a dump";

pub struct Lines<R> {
    input: BufReader<Chain<Cursor<Vec<u8>>, R>>,
    /// Joins the two bytes of a code unit, if the file is UTF-16.
    join: Option<fn([u8; 2]) -> u16>,
    after_cr: bool,
    /// The line that was read last, in UTF-8.
    line: Vec<u8>,
    /// The number of the line that was read last, or that could not be read.
    pub number: u64,
}

impl<R: Read> Lines<R> {
    pub fn new(mut input: R) -> Result<Lines<R>> {
        let mut start = Vec::new();
        (&mut input).take(2).read_to_end(&mut start)?;
        // A dump begins with an ASCII character, so half of that is zero in UTF-16.
        let join: Option<fn([u8; 2]) -> u16> = match start[..] {
            [0xff, 0xfe] | [_, 0] => Some(u16::from_le_bytes),
            [0xfe, 0xff] | [0, _] => Some(u16::from_be_bytes),
            [0x1f, 0x8b] => bail!("it is compressed; use `gunzip < FILE | pandora restore -`"),
            _ => None,
        };
        let input = BufReader::with_capacity(1 << 16, Cursor::new(start).chain(input));
        Ok(Lines { input, join, after_cr: false, line: Vec::new(), number: 0 })
    }

    /// The next line that is not blank, without the space around it.
    pub fn next(&mut self) -> Result<Option<&str>> {
        loop {
            self.number += 1;
            self.line.clear();
            let has_more = match self.join {
                Some(join) => self.read_utf16(join)?,
                None => self.read_utf8()?,
            };
            if self.line.first() == Some(&b'{') || !self.text()?.is_empty() {
                return self.text().map(Some);
            } else if !has_more {
                return Ok(None);
            }
        }
    }

    fn text(&self) -> Result<&str> {
        let text = str::from_utf8(&self.line).ok().context(NOT_UNICODE)?;
        Ok(text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}'))
    }

    /// Reads one line, and returns false if the file ended first.
    fn read_utf8(&mut self) -> Result<bool> {
        loop {
            let buffer = self.input.fill_buf()?;
            let Some(&first) = buffer.first() else { return Ok(false) };
            if std::mem::take(&mut self.after_cr) && first == b'\n' {
                self.input.consume(1);
                continue;
            }
            let end = buffer.iter().position(|&byte| byte == b'\n' || byte == b'\r');
            let length = end.unwrap_or(buffer.len());
            self.line.extend_from_slice(&buffer[..length]);
            ensure!(self.line.len() <= MAX_LINE_UNITS, TOO_LONG);
            self.after_cr = buffer.get(length) == Some(&b'\r');
            self.input.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                return Ok(true);
            }
        }
    }

    fn read_utf16(&mut self, join: fn([u8; 2]) -> u16) -> Result<bool> {
        let mut units = Vec::new();
        let has_more = loop {
            let Some(unit) = self.pair()?.map(join) else { break false };
            match (std::mem::replace(&mut self.after_cr, unit == CR), unit) {
                (true, LF) => {}
                (_, LF | CR) => break true,
                _ => units.push(unit),
            }
            ensure!(units.len() <= MAX_LINE_UNITS, TOO_LONG);
        };
        self.line = String::from_utf16(&units).ok().context(NOT_UNICODE)?.into_bytes();
        Ok(has_more)
    }

    fn pair(&mut self) -> Result<Option<[u8; 2]>> {
        let mut bytes = self.input.by_ref().bytes();
        let Some(first) = bytes.next().transpose()? else { return Ok(None) };
        match bytes.next().transpose()? {
            Some(second) => Ok(Some([first, second])),
            None => bail!("the file is truncated in the middle of a character"),
        }
    }
}
