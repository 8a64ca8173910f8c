//! Prints columns of text.

use ringcache_common::program::process::say;
use ringcache_common::text::printable;

#[derive(Clone, Copy)]
pub enum Align {
    Left,
    Right,
}

/// Each column has its heading. The cells may have any text.
pub fn print_table<const N: usize>(
    columns: [(&str, Align); N],
    rows: impl Iterator<Item = [String; N]>,
) {
    let headings = columns.map(|(heading, _)| heading.to_owned());
    let rows = Vec::from_iter([headings].into_iter().chain(rows.map(|row| row.map(printable))));
    let widths: [usize; N] =
        std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0));
    for row in rows {
        let cells: [String; N] = std::array::from_fn(|at| match columns[at].1 {
            Align::Left if at == N - 1 => row[at].clone(),
            Align::Left => format!("{:<1$}", row[at], widths[at]),
            Align::Right => format!("{:>1$}", row[at], widths[at]),
        });
        say(cells.join("  "));
    }
}
