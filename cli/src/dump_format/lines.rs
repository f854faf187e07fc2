//! The lines of a text file, however an editor has saved it: UTF-8 or UTF-16, with or without a
//! byte-order mark, and with any kind of line end.

use std::io::{BufReader, Bytes, Chain, Cursor, Read};

use anyhow::{Context, Result, bail, ensure};

/// Room for the largest record with every byte escaped.
const MAX_LINE_UNITS: usize = 8 * pandora::MAX_VALUE_BYTES;
const LF: u16 = b'\n' as u16;
const CR: u16 = b'\r' as u16;

pub struct Lines<R> {
    bytes: Bytes<BufReader<Chain<Cursor<Vec<u8>>, R>>>,
    /// Joins the two bytes of a code unit, if the file is UTF-16.
    join: Option<fn([u8; 2]) -> u16>,
    after_cr: bool,
    units: Vec<u16>,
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
        let bytes = BufReader::new(Cursor::new(start).chain(input)).bytes();
        Ok(Lines { bytes, join, after_cr: false, units: Vec::new(), number: 0 })
    }

    /// The next line that is not blank, without the space around it.
    pub fn next(&mut self) -> Result<Option<String>> {
        loop {
            self.number += 1;
            let more = self.read_units()?;
            let text = match self.join {
                Some(_) => String::from_utf16(&self.units).ok(),
                None => String::from_utf8(self.units.iter().map(|&unit| unit as u8).collect()).ok(),
            };
            let text = text.context("it is cut short or not Unicode; save the file as UTF-8")?;
            match text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}') {
                "" if more => {}
                "" => return Ok(None),
                line => return Ok(Some(line.to_owned())),
            }
        }
    }

    /// Reads one line, and returns false if the file ended first.
    fn read_units(&mut self) -> Result<bool> {
        self.units.clear();
        while let Some(unit) = self.unit()? {
            match (std::mem::replace(&mut self.after_cr, unit == CR), unit) {
                (true, LF) => {}
                (_, LF | CR) => return Ok(true),
                _ => self.units.push(unit),
            }
            ensure!(self.units.len() <= MAX_LINE_UNITS, "it is longer than any line of a dump");
        }
        Ok(false)
    }

    fn unit(&mut self) -> Result<Option<u16>> {
        let Some(first) = self.bytes.next().transpose()? else { return Ok(None) };
        let Some(join) = self.join else { return Ok(Some(first.into())) };
        match self.bytes.next().transpose()? {
            Some(second) => Ok(Some(join([first, second]))),
            None => bail!("the file is truncated in the middle of a character"),
        }
    }
}
