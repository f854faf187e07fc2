//! Whether a table's stored types are those that a program asks for.
//!
//! A `_` in a name stands for a part that could not be found out, and so matches any.

use crate::dynamic::{Kind, Schema};
use crate::{Error, Result, TableInfo};

/// Fails with [`Error::WrongType`] unless a table that is `stored` can be opened as `wanted`.
pub(crate) fn check_types(stored: &TableInfo, wanted: &TableInfo) -> Result<()> {
    // What could not be found out is MessagePack all the same, and these two are not.
    let is_plain = |info: &TableInfo| ["str", "bytes"].contains(&&*info.value_type);
    if stored.key_type == wanted.key_type
        && is_plain(stored) == is_plain(wanted)
        && matches(&stored.value_type, &wanted.value_type)
    {
        return Ok(());
    }
    let is_table =
        |info: &TableInfo| Kind::of(info) == Kind::Table && !Schema::of(info.clone()).expires;
    let TableInfo { name, key_type, value_type, .. } = stored;
    if is_table(stored) && is_table(wanted) {
        return Err(Error::WrongType(format!(
            "table {name:?} maps {key_type} to {value_type}, not {} to {}; open it with the types that it \
             has, and to change them call `Db::migrate`",
            wanted.key_type, wanted.value_type
        )));
    }
    let [stored, wanted] = [stored, wanted].map(|info| Schema::of(info.clone()));
    Err(Error::WrongType(format!("{name:?} is {stored}, not {wanted}")))
}

pub(super) fn matches(a: &str, b: &str) -> bool {
    if a == b || a == "_" || b == "_" {
        return true;
    }
    let (Some((a_kind, a_parts)), Some((b_kind, b_parts))) = (split(a), split(b)) else {
        return false;
    };
    a_kind == b_kind
        && a_parts.len() == b_parts.len()
        && a_parts.iter().zip(b_parts).all(|(a, b)| matches(a, b))
}

/// What kind of compound a name is of, and the names of its parts. An array is a tuple.
pub(crate) fn split(name: &str) -> Option<(&str, Vec<&str>)> {
    /// Serde has no longer array, and a name that a dump brings may say anything.
    const MOST_PARTS: usize = 1 << 10;
    if let Some(array) = name.strip_prefix('[') {
        let (part, len) = array.strip_suffix(']')?.rsplit_once("; ")?;
        return Some(("", vec![part; len.parse().ok().filter(|&len| len <= MOST_PARTS)?]));
    }
    let (kind, rest) = name.split_once(['(', '<'])?;
    let mut depth = 0;
    let is_between_parts = |c: char| {
        depth += i32::from("(<[".contains(c)) - i32::from(")>]".contains(c));
        c == ',' && depth == 0
    };
    Some((kind, rest.strip_suffix([')', '>'])?.split(is_between_parts).map(str::trim).collect()))
}
