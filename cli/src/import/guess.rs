//! The types of the columns that nobody has named.

use anyhow::Result;
use pandora::dynamic::{Datum, Type};

use super::Progress;
use super::sheet::Sheet;
use crate::{cell, output};

/// Reads the whole sheet for the types that are not known, if there are any.
pub fn guess(
    sheet: &Sheet<'_>,
    mut known: Vec<Option<Type>>,
    key: &[usize],
    progress: &Progress,
) -> Result<Vec<Type>> {
    let unknown = (0..known.len()).filter(|&at| known[at].is_none());
    let mut surveys = Vec::from_iter(unknown.map(|at| Survey { at, ..Survey::default() }));
    if !surveys.is_empty() {
        progress.begin("looking at the columns");
        sheet.each_row(progress, |offset, row| {
            surveys.iter_mut().for_each(|survey| survey.add(offset, &row[survey.at]));
            Ok(())
        })?;
    }
    for Survey { at, guess, has_number, first_text } in surveys {
        known[at] = Some(guess.to_type(key.contains(&at)));
        if let Some((offset, cell)) = first_text.filter(|_| has_number) {
            let (name, line) = (&sheet.header[at], sheet.text.line_at(offset)?);
            output::remark(format_args!(
                "note: column {name:?} has numbers, but is text because of {} on line {line}; --type can say otherwise",
                Datum::Text(cell.into())
            ));
        }
    }
    Ok(known.into_iter().flatten().collect())
}

/// What has been seen of a column whose type is not known.
#[derive(Default)]
struct Survey {
    at: usize,
    guess: Guess,
    has_number: bool,
    /// The first cell that can only be text, and the offset of its row.
    first_text: Option<(u64, String)>,
}

impl Survey {
    #[inline]
    fn add(&mut self, offset: u64, cell: &str) {
        let this = Guess::of(cell);
        self.guess = self.guess.with(this);
        self.has_number |= matches!(this, Guess::Unsigned | Guess::Signed | Guess::Number);
        if this == Guess::Text {
            self.first_text.get_or_insert_with(|| (offset, cell.into()));
        }
    }
}

/// What all the cells of a column so far could be, with no change to their text.
#[derive(Clone, Copy, Default, PartialEq)]
enum Guess {
    #[default]
    Empty,
    Unsigned,
    Signed,
    Number,
    Bool,
    Text,
}

impl Guess {
    #[inline]
    fn of(cell: &str) -> Guess {
        match cell {
            "" => Guess::Empty,
            "true" | "false" => Guess::Bool,
            _ => match cell::read_number(cell) {
                Some(Datum::Unsigned(_)) => Guess::Unsigned,
                Some(Datum::Negative(_)) => Guess::Signed,
                Some(_) => Guess::Number,
                None => Guess::Text,
            },
        }
    }

    #[inline]
    fn with(self, this: Guess) -> Guess {
        match (self, this) {
            (Guess::Empty, _) => this,
            (Guess::Text, _) | (_, Guess::Empty) => self,
            _ if self == this => this,
            (Guess::Bool, _) | (_, Guess::Bool | Guess::Text) => Guess::Text,
            (Guess::Number, _) | (_, Guess::Number) => Guess::Number,
            _ => Guess::Signed,
        }
    }

    fn to_type(self, is_key: bool) -> Type {
        Type::parse(match self {
            Guess::Unsigned if is_key => "u64",
            Guess::Signed if is_key => "i64",
            Guess::Unsigned | Guess::Signed | Guess::Number | Guess::Bool if !is_key => "any",
            _ => "str",
        })
    }
}
