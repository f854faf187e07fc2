//! One cell of a CSV file, on its way in or out.

use std::borrow::Cow;

use pandora::dynamic::{Datum, Type};

use crate::json;

/// A spreadsheet takes a cell that begins with this for text.
const GUARD: char = '\'';
const BASE64_START: &str = r#"{"base64":"#;

/// The names of the key's columns where nobody has given any.
pub fn key_names(fields: usize) -> Vec<String> {
    match fields {
        1 => vec!["key".into()],
        _ => (1..=fields).map(|number| format!("key{number}")).collect(),
    }
}

/// The same for a value that is not taken apart.
pub const VALUE_NAME: &str = "value";

/// Whether a spreadsheet might run `text`, once the guards that it begins with are off.
#[inline]
fn is_formula(text: &str) -> bool {
    let text = text.trim_start_matches(GUARD);
    text.starts_with(['\t', '\r'])
        || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
}

/// The cell for `datum`, which may be made in `buffer`.
#[inline]
pub fn write<'a>(datum: &'a Datum<'_>, buffer: &'a mut String) -> &'a str {
    buffer.clear();
    match datum {
        Datum::Null => {}
        Datum::Text(text) if is_formula(text) => {
            buffer.extend([GUARD].into_iter().chain(text.chars()))
        }
        Datum::Text(text) => return text,
        _ => json::write(datum, buffer),
    }
    buffer
}

/// The same for one of a known type, in which a string may stand for bytes.
pub fn write_bytes<'a>(bytes: &[u8], buffer: &'a mut String) -> &'a str {
    let datum = match str::from_utf8(bytes) {
        Ok(text) if !text.starts_with(BASE64_START) => Datum::Text(text.into()),
        _ => Datum::Bytes(bytes.into()),
    };
    *buffer = write(&datum, &mut String::new()).into();
    buffer
}

/// A cell's text without the guard that [`write`] has added.
#[inline]
pub fn unguarded(cell: &str) -> &str {
    cell.strip_prefix(GUARD).filter(|text| is_formula(text)).unwrap_or(cell)
}

/// Reads a cell as a `wanted`. An empty one is null, unless that is text.
#[inline]
pub fn read<'a>(wanted: &Type, cell: &'a str) -> Result<Datum<'a>, String> {
    let word = cell.trim();
    let datum = match wanted {
        Type::Bytes | Type::ByteArray(_) if cell.starts_with(BASE64_START) => json::parse(cell)?,
        Type::Text | Type::Bytes | Type::ByteArray(_) => Datum::Text(Cow::from(unguarded(cell))),
        _ if cell.is_empty() => Datum::Null,
        Type::Option(inner) => read(inner, cell)?,
        Type::Char => Datum::Text(unguarded(cell).into()),
        Type::Integer { .. } => {
            let number = word.parse().map(Datum::Unsigned).or(word.parse().map(Datum::integer));
            let fitting = number.ok().filter(|number| wanted.bits_of(number).is_some());
            fitting.ok_or_else(|| refusal(wanted, cell))?
        }
        Type::F32 | Type::F64 if !word.starts_with('{') => {
            Datum::Float(word.parse().map_err(|_| refusal(wanted, cell))?)
        }
        Type::Bool => match &*word.to_ascii_lowercase() {
            "true" | "1" => Datum::Bool(true),
            "false" | "0" => Datum::Bool(false),
            _ => return Err(refusal(wanted, cell)),
        },
        Type::Opaque(_) => {
            read_number(cell).map_or_else(|| json::parse_or_text(unguarded(cell)), Ok)?
        }
        _ => json::parse(cell).and_then(|datum| wanted.check(&datum).map(|()| datum))?,
    };
    Ok(datum)
}

fn refusal(wanted: &Type, cell: &str) -> String {
    format!("{} is not of the type {wanted}", Datum::Text(cell.into()))
}

/// The number that would be written just as `cell` is, if there is one.
#[inline]
pub fn read_number(cell: &str) -> Option<Datum<'static>> {
    let digits = cell.strip_prefix('-').unwrap_or(cell);
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, "0"));
    let are_digits = |text: &str| !text.is_empty() && text.bytes().all(|it| it.is_ascii_digit());
    if !are_digits(whole) || !are_digits(fraction) || (whole.starts_with('0') && whole != "0") {
        return None;
    }
    if whole.len() == digits.len() {
        let number = cell.parse::<i64>().ok().filter(|_| cell != "-0")?;
        return Some(Datum::integer(number.into()));
    }
    let number: f64 = cell.parse().ok()?;
    // A float keeps any 15 digits. One that is small is written with an exponent.
    let is_surely_same = digits.len() <= f64::DIGITS as usize
        && (fraction == "0" || !fraction.ends_with('0'))
        && !fraction.starts_with("0000");
    (is_surely_same || format!("{number:?}") == cell).then_some(Datum::Float(number))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_is_safe_in_a_spreadsheet_and_comes_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let pieces = ["'", "=", "-", "+", "@", " ", "\t", "\r", "a", "1", "＝"];
            let text = String::from_iter((0..rng.u8(..5)).map(|_| rng.choice(pieces).unwrap()));
            let (datum, mut buffer) = (Datum::Text(text.into()), String::new());
            let cell = write(&datum, &mut buffer);
            assert!(cell.starts_with(GUARD) || !is_formula(cell), "{cell:?}");
            assert_eq!(read(&Type::Text, cell).as_ref(), Ok(&datum));
        }
    }

    #[test]
    fn a_cell_is_a_number_only_if_it_would_be_written_the_same() {
        let mut rng = fastrand::Rng::with_seed(2);
        let mut numbers = 0;
        for _ in 0..200_000 {
            let pieces = ["0", "0", "000", "1", "7", "99999", "12345678", ".", "-"];
            let cell = String::from_iter((0..rng.u8(1..7)).map(|_| rng.choice(pieces).unwrap()));
            if let Some(number) = read_number(&cell) {
                numbers += 1;
                assert_eq!(json::to_string(&number), cell);
            }
        }
        assert!(numbers > 20_000);
        let texts = ["00123", "1e5", "12345678901234567890", "1.50", "+1", " 1", "-0", "1.", "NaN"];
        assert_eq!(texts.map(read_number), [const { None }; 9]);
    }
}
