//! A file of cells: finding its delimiter and its header, and reading its rows.

use std::io::Read;

use anyhow::{Result, bail};
use csv::{ReaderBuilder, StringRecord};

use super::text::Text;
use super::{MAX_ROW_BYTES, Progress};
use crate::{cell, json};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// The header is looked for in so much of the file, and among so many rows.
const HEAD_BYTES: u64 = 1 << 20;
const HEAD_ROWS: usize = 100;
/// Follows the last row. A quote that is never closed swallows it.
const SENTINEL: &str = "\n\u{ffff}";

pub struct Sheet<'a> {
    pub text: &'a Text,
    delimiter: u8,
    /// The names of the columns. Some may be empty.
    pub header: Vec<String>,
    /// Where the header begins, and where it ends.
    pub header_offset: u64,
    body_offset: u64,
    /// How the header's line ends, unless that is a plain line feed.
    line_end: Option<&'static str>,
    /// Whether a row that is short gets empty cells.
    pub pads: bool,
}

impl<'a> Sheet<'a> {
    /// The header is the first row that has all the `wanted` names, and those above it are a title.
    pub fn open(text: &'a Text, delimiter: Option<u8>, wanted: &[&[String]]) -> Result<Sheet<'a>> {
        let head = text.head(HEAD_BYTES)?;
        // Excel's way to state the delimiter.
        let stated = head.strip_prefix(b"sep=").and_then(|rest| rest.first().copied());
        let delimiters = delimiter.or(stated).map_or(DELIMITERS.into(), |only| vec![only]);
        let candidates = delimiters.iter().flat_map(|&it| Sheet::candidates(text, &head, it));
        let (mut found, others): (Vec<_>, Vec<_>) = candidates
            .partition(|sheet| wanted.iter().any(|names| sheet.find_all(names).is_some()));
        // A title is seldom more than one cell.
        found.sort_by_key(|sheet| (sheet.width() == 1, sheet.header_offset));
        let mut found = found.into_iter();
        let Some(sheet) = found.next() else {
            let Some(likely) = others.iter().rev().max_by_key(|sheet| sheet.width()) else {
                bail!("the file is empty");
            };
            let (names, header) = (wanted[0].join(", "), likely.header.join(", "));
            let why =
                format!("no column is called {names}, among {header:.200}; name them with --key");
            return Err(text.error_at(likely.header_offset, why));
        };
        let is_rival =
            |other: &Sheet<'_>| other.header_offset == sheet.header_offset && other.width() > 1;
        if let Some(other) = found.find(is_rival) {
            let [first, second] = [sheet.delimiter, other.delimiter].map(char::from);
            let why =
                format!("both {first:?} and {second:?} could divide the columns; give --delimiter");
            return Err(text.error_at(sheet.header_offset, why));
        }
        let names = sheet.header.iter().map(String::as_str).filter(|name| !name.is_empty());
        match json::repeated(names) {
            Some(name) => {
                Err(sheet.header_error(format!("two columns are called {name:?}; rename one")))
            }
            None => Ok(sheet),
        }
    }

    /// The sheet as it would be with each of its first rows for a header.
    fn candidates(text: &'a Text, head: &[u8], delimiter: u8) -> Vec<Sheet<'a>> {
        let mut reader = reader(delimiter).from_reader(head);
        let (mut sheets, mut row) = (Vec::new(), StringRecord::new());
        while sheets.len() < HEAD_ROWS
            && let start = reader.position().byte()
            && reader.read_record(&mut row).unwrap_or(false)
        {
            let end = reader.position().byte();
            let line_end = match head[end as usize - 1..] {
                [b'\r', b'\n', ..] => Some("\r\n"),
                [b'\r', ..] => Some("\r"),
                _ => None,
            };
            let header = row.iter().map(|name| cell::unguarded(name).trim().into()).collect();
            let (header_offset, body_offset) = (text.start + start, text.start + end);
            let pads = false;
            let sheet =
                Sheet { text, delimiter, header, header_offset, body_offset, line_end, pads };
            sheets.extend((!is_blank(&row)).then_some(sheet));
        }
        sheets
    }

    /// How many columns have names.
    pub fn width(&self) -> usize {
        self.header.iter().filter(|name| !name.is_empty()).count()
    }

    /// The column of this name, or else the only one that differs from it in no more than case.
    pub fn find(&self, name: &str) -> Option<usize> {
        let mut alike =
            (0..self.header.len()).filter(|&at| self.header[at].eq_ignore_ascii_case(name));
        let only = alike.next().filter(|_| alike.next().is_none());
        self.header.iter().position(|it| it == name).or(only)
    }

    pub fn find_all(&self, names: &[String]) -> Option<Vec<usize>> {
        names.iter().map(|name| self.find(name)).collect()
    }

    pub fn header_error(&self, why: impl std::fmt::Display) -> anyhow::Error {
        self.text.error_at(self.header_offset, why)
    }

    /// Shows `visit` each row that is not blank, with its offset. The row has a cell for each column.
    pub fn each_row(
        &self,
        progress: &Progress,
        mut visit: impl FnMut(u64, &StringRecord) -> Result<()>,
    ) -> Result<()> {
        let body = self.text.reader(self.body_offset)?.chain(SENTINEL.as_bytes());
        let mut reader = reader(self.delimiter).from_reader(body.take(0));
        let (mut row, mut last_offset) = (StringRecord::new(), self.body_offset);
        let unnamed =
            Vec::from_iter((0..self.header.len()).filter(|&at| self.header[at].is_empty()));
        loop {
            let offset = self.body_offset + reader.position().byte();
            reader.get_mut().set_limit(MAX_ROW_BYTES);
            let read = reader.read_record(&mut row);
            let is_cut = reader.get_ref().limit() == 0;
            if is_cut || !read? || row.as_slice().ends_with(SENTINEL) {
                let offset = if is_cut || !row.is_empty() { offset } else { last_offset };
                return Err(self
                    .text
                    .error_at(offset, "a quote is never closed, or the row is too long"));
            }
            if self.body_offset + reader.position().byte() > self.text.end + 1 {
                return Ok(());
            }
            progress.reach(offset)?;
            last_offset = offset;
            if !is_blank(&row) && !self.is_header(&row) {
                self.tidy(&mut row, &unnamed).map_err(|why| self.text.error_at(offset, why))?;
                visit(offset, &row)?;
            }
        }
    }

    /// Files that were joined have a header each.
    fn is_header(&self, row: &StringRecord) -> bool {
        self.width() > 1
            && row.iter().map(|cell| cell.trim_start_matches('\u{feff}')).eq(&self.header)
    }

    fn tidy(&self, row: &mut StringRecord, unnamed: &[usize]) -> Result<(), String> {
        let (cells, columns) = (row.len(), self.header.len());
        let mut strays = unnamed.iter().copied().chain(columns..cells);
        if let Some(at) = strays.find(|&at| row.get(at).is_some_and(|cell| !cell.trim().is_empty()))
        {
            let (number, delimiter) = (at + 1, char::from(self.delimiter));
            return Err(format!(
                "cell {number} has no name in the header; name it there, put quotes around a cell \
                 that has a {delimiter:?}, or give --delimiter"
            ));
        }
        if !self.pads && (cells..columns).any(|at| !self.header[at].is_empty()) {
            return Err(format!(
                "the row has {cells} of the header's {columns} cells; remove it, or pass --pad to \
                 take the rest as empty"
            ));
        }
        (cells..columns).for_each(|_| row.push_field(""));
        // What has changed the file's line ends has changed those inside its cells too.
        if let Some(line_end) = self.line_end.filter(|&end| row.as_slice().contains(end)) {
            *row = row.iter().map(|cell| cell.replace(line_end, "\n")).collect();
        }
        Ok(())
    }
}

fn reader(delimiter: u8) -> ReaderBuilder {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true).buffer_capacity(64 << 10);
    builder
}

/// DOS ended its files with Ctrl-Z.
fn is_blank(row: &StringRecord) -> bool {
    row.as_slice().chars().all(|c| c.is_whitespace() || c == '\u{1a}')
}
