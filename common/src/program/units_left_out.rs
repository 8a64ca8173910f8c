//! Warns of a setting whose number has no unit, and was almost certainly meant in another unit.
//!
//! A bare number means bytes or seconds. But whoever writes `--capacity 512` means MiB, and whoever
//! writes `--timeout 500` means milliseconds.

use clap::ArgMatches;

/// The range in which a setting's bare number suggests that the unit was left out by mistake.
#[derive(Clone, Copy)]
pub enum Suspect {
    /// A size of up to this many bytes was probably meant in MiB.
    BytesUpTo(u32),
    /// A duration of at least this many seconds was probably meant in milliseconds.
    SecondsFrom(u32),
}

/// The suspect range for the capacity of a node or a group.
pub const CAPACITY: Suspect = Suspect::BytesUpTo(65_536);

/// The flags of either program that are checked: each one's id in clap, and its suspect range.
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
    /// Returns a warning about the setting `name` if `text`, its value as written, is a bare number
    /// in the suspect range.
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

/// Returns the warnings for a program's flags, whether their values came from the command line or
/// from the environment.
pub fn in_flags(matches: &ArgMatches) -> Vec<String> {
    let warning = |&(id, suspect): &(&str, Suspect)| {
        let text = matches.try_get_raw(id).ok()??.next()?;
        suspect.warning(&format!("--{}", id.replace('_', "-")), text.to_str()?)
    };
    FLAGS.iter().filter_map(warning).collect()
}
