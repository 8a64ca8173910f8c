//! Warns of a bare number that was surely meant in another unit.

use clap::ArgMatches;

/// A setting whose unit is easily left out.
#[derive(Clone, Copy)]
pub enum Suspect {
    /// Up to this many bytes were surely meant as MiB.
    BytesUpTo(u32),
    /// From this many seconds on, they were surely meant as milliseconds.
    SecondsFrom(u32),
}

/// For the capacity of a node or a group.
pub const CAPACITY: Suspect = Suspect::BytesUpTo(65_536);

/// By their ids, the flags of either program that are suspect.
const FLAGS: [(&str, Suspect); 8] = [
    ("capacity", CAPACITY),
    ("max_value", Suspect::BytesUpTo(64)),
    ("max_in_flight", Suspect::BytesUpTo(65_536)),
    ("client_timeout", Suspect::SecondsFrom(1000)),
    ("idle_timeout", Suspect::SecondsFrom(30_000)),
    ("timeout", Suspect::SecondsFrom(50)),
    ("probe_interval", Suspect::SecondsFrom(50)),
    ("startup_timeout", Suspect::SecondsFrom(1000)),
];

impl Suspect {
    /// The warning for setting `name`, if it was written as `text` and that is such a number.
    pub fn warning(self, name: &str, text: &str) -> Option<String> {
        let number: f64 = text.trim().parse().ok()?;
        let (understood, meant, kept) = match self {
            Self::BytesUpTo(most) if number <= most.into() => ("bytes", "MiB", "B"),
            Self::SecondsFrom(least) if number >= least.into() => ("seconds", "ms", "s"),
            _ => return None,
        };
        Some(format!(
            "{name} {number} means {number} {understood}: write {number}{meant} if you meant that, or {number}{kept} to keep it"
        ))
    }
}

/// The warnings for a program's flags, wherever their values came from.
pub fn in_flags(matches: &ArgMatches) -> Vec<String> {
    let warning = |&(id, suspect): &(&str, Suspect)| {
        let text = matches.try_get_raw(id).ok()??.next()?;
        suspect.warning(&format!("--{}", id.replace('_', "-")), text.to_str()?)
    };
    FLAGS.iter().filter_map(warning).collect()
}
