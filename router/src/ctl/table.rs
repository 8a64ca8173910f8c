//! Prints columns of text.

use ringcache_common::program::process::say;
use ringcache_common::text::printable;

#[derive(Clone, Copy)]
pub enum Align {
    Left,
    Right,
}

/// Prints `rows` under a line of headings. `columns` gives each column's heading and alignment. The
/// cells may come from outside, so they are passed through [`printable`].
pub fn print_table<const N: usize>(
    columns: [(&str, Align); N],
    rows: impl Iterator<Item = [String; N]>,
) {
    let headings = columns.map(|(heading, _)| heading.to_owned());
    let rows = Vec::from_iter([headings].into_iter().chain(rows.map(|row| row.map(printable))));
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    for row in rows {
        let cells: [String; N] = std::array::from_fn(|column| match columns[column].1 {
            // Padding the last column would only add trailing spaces.
            Align::Left if column == N - 1 => row[column].clone(),
            Align::Left => format!("{:<1$}", row[column], widths[column]),
            Align::Right => format!("{:>1$}", row[column], widths[column]),
        });
        say(cells.join("  "));
    }
}
