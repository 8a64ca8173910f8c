//! Works out a group's rules, which are `protect_indexes`, `index_keys` and `refill_window`, from
//! the group's table in the config file and from the flags.

use super::flags::Flags;
use crate::group::Group;
use ringcache_common::link::{MAX_REFILL_WINDOW, Rules};
use ringcache_common::units::parse_duration_or_zero;
use std::time::Duration;

/// The rules in one group's table in the config file. A setting that is given there overrides the
/// flag of the same name, and `None` leaves the decision to the flag.
#[derive(Debug, Default)]
pub struct RuleSettings {
    pub protect_indexes: Option<bool>,
    pub index_keys: Vec<String>,
    pub refill_window: Option<Duration>,
}

/// Parses a `refill_window`. A window of 0 turns the feature off.
pub fn parse_window(text: &str) -> Result<Duration, String> {
    let window = parse_duration_or_zero(text)?;
    if window > MAX_REFILL_WINDOW {
        return Err(format!("the most is {MAX_REFILL_WINDOW:?}"));
    }
    Ok(window)
}

impl RuleSettings {
    /// Sets the rules of `group`, or returns an error if the settings contradict each other.
    pub fn apply(mut self, group: &mut Group, flags: &Flags) -> Result<(), String> {
        let protects_indexes = self.protect_indexes.unwrap_or(flags.protect_indexes);
        if !protects_indexes && !self.index_keys.is_empty() {
            return Err("index_keys needs protect_indexes = true".into());
        }
        // A refill window is for clients that store a value after a miss. In a group with an origin
        // the router loads values itself, under a permit, so `--refill-window` does not apply.
        let window = match (self.refill_window, &group.origin) {
            (own, None) => own.unwrap_or(flags.refill_window),
            (None | Some(Duration::ZERO), Some(_)) => Duration::ZERO,
            (Some(_), Some(_)) => {
                return Err(
                    "refill_window is not for a group with an origin, whose loads have no race"
                        .into(),
                );
            }
        };
        // Routers that list the same patterns in another order must arrive at equal rules.
        self.index_keys.sort();
        self.index_keys.dedup();
        let refill_window_ms = window.as_millis() as u32;
        let rules = Rules { protects_indexes, index_keys: self.index_keys, refill_window_ms };
        group.set_rules(rules).map_err(|error| error.to_string())
    }
}
