//! Numbers and tables, as people read them.

use std::fmt;

/// A whole number with its thousands set apart.
pub fn amount(number: f64) -> String {
    let mut digits = format!("{number:.0}");
    (1..digits.len()).rev().skip(2).step_by(3).for_each(|at| digits.insert(at, ','));
    digits
}

/// Microseconds in the unit that suits them, to three digits.
pub fn time(us: f64) -> String {
    let units = [(1e6, "s"), (1e3, "ms")];
    let (scale, unit) = units.into_iter().find(|&(scale, _)| us >= scale).unwrap_or((1.0, "µs"));
    let decimals = usize::from(us / scale < 10.0) + usize::from(us / scale < 100.0);
    format!("{:.decimals$} {unit}", us / scale)
}

/// A size as `--memory` takes it, rounded up.
pub fn size(bytes: u64) -> String {
    match bytes.div_ceil(1 << 20) {
        mib @ ..10_240 => format!("{mib}MiB"),
        mib => format!("{}GiB", mib.div_ceil(1024)),
    }
}

/// A table of text whose first row is its heading.
pub struct Grid(pub(super) Vec<Vec<String>>);

impl Grid {
    /// The columns of `heading` have bars between them.
    pub fn new(heading: &str, rows: impl IntoIterator<Item = Vec<String>>) -> Grid {
        Grid([heading.split('|').map(String::from).collect()].into_iter().chain(rows).collect())
    }
}

impl fmt::Display for Grid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for row in &self.0 {
            for (column, cell) in row.iter().enumerate() {
                let cells = self.0.iter().filter_map(|row| row.get(column));
                let width = cells.map(|cell| cell.chars().count()).max().unwrap_or(0);
                if column == 0 {
                    write!(f, "{cell:width$}")?
                } else {
                    write!(f, "  {cell:>width$}")?
                }
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

#[test]
fn numbers_are_written_as_people_read_them() {
    assert_eq!([0.0, 999.4, 1000.0, 1234567.0].map(amount), ["0", "999", "1,000", "1,234,567"]);
    assert_eq!([0.5, 12.34, 4567.0, 2e8].map(time), ["0.50 µs", "12.3 µs", "4.57 ms", "200 s"]);
    assert_eq!([1, 512 << 20, 11 << 30].map(size), ["1MiB", "512MiB", "11GiB"]);
}
