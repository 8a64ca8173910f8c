//! One `name = value` of the config file, and the errors that point at its place in the file.

use super::encoding::lookalike_in;
use super::flags::Flags;
use clap::CommandFactory;
use ringcache_common::text::printable;
use std::time::Duration;
use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue};

/// An error in the config file.
pub struct Fault {
    /// Where the error is, in bytes from the start of the decoded text.
    pub offset: usize,
    pub cause: String,
}

impl Fault {
    pub fn new(offset: usize, cause: String) -> Self {
        Self { offset, cause }
    }
}

/// One `name = value` in a TOML table.
pub struct Setting<'a> {
    /// The key with underscores in place of dashes, so that `max-value` means `max_value`.
    pub name: String,
    /// The key as it was written, with its position. Errors quote this.
    key: &'a Spanned<DeString<'a>>,
    pub value: &'a DeValue<'a>,
}

/// Returns the settings of `table` in the order of the file. It is an error if a name appears
/// twice, once with dashes and once with underscores.
pub fn settings<'a>(table: &'a DeTable<'a>) -> Result<Vec<Setting<'a>>, Fault> {
    let mut all: Vec<Setting> = Vec::new();
    for (key, value) in table {
        let setting =
            Setting { name: key.get_ref().replace('-', "_"), key, value: value.get_ref() };
        if all.iter().any(|other| other.name == setting.name) {
            return Err(setting.fault("given twice"));
        }
        all.push(setting);
    }
    all.sort_by_key(|setting| setting.key.span().start);
    Ok(all)
}

impl Setting<'_> {
    /// Returns an error that names this setting, and any lookalike character in its key or value.
    pub fn fault(&self, cause: impl std::fmt::Display) -> Fault {
        let (key, value) = (self.key.get_ref(), scalar(self.value).unwrap_or_default());
        let lookalike = lookalike_in(key).or_else(|| lookalike_in(&value));
        let hint = lookalike.map(|character| format!("; it has {character}")).unwrap_or_default();
        Fault::new(self.key.span().start, format!("{}: {cause}{hint}", printable(&**key)))
    }

    /// Returns the error for an unknown setting, which suggests the most similar of the `known`
    /// names.
    pub fn unknown<'a>(&self, known: impl IntoIterator<Item = &'a str>) -> Fault {
        let likeness =
            |name: &&str| strsim::normalized_damerau_levenshtein(&self.name.to_lowercase(), name);
        let nearest = known.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
        self.fault(format!("unknown setting; the nearest is {}", nearest.unwrap_or_default()))
    }

    /// As [`Self::unknown`], for a setting of a node or a group. People append a router's setting
    /// to the end of the file, where TOML makes it part of the last table. That mistake gets its
    /// own advice.
    pub fn unknown_in_table<'a>(&self, known: impl IntoIterator<Item = &'a str>) -> Fault {
        let is_flag = Flags::command().get_arguments().any(|flag| flag.get_id() == &self.name);
        if is_flag || ["version", "replicas"].contains(&&*self.name) {
            self.fault("this is a setting of the router: move it above the first [table] line")
        } else {
            self.unknown(known)
        }
    }

    /// Returns the value as it would be typed after a flag. A list, a table or a date is an error.
    pub fn text(&self) -> Result<String, Fault> {
        scalar(self.value).ok_or_else(|| self.fault("expected a string, a number or a boolean"))
    }

    /// Parses the value's text with `parse`, and attributes an error to this setting.
    pub fn parse<T>(&self, parse: impl Fn(&str) -> Result<T, String>) -> Result<T, Fault> {
        parse(&self.text()?).map_err(|cause| self.fault(cause))
    }

    /// Returns `duration`, or an error for this setting if `duration` exceeds `most`.
    pub fn at_most(&self, duration: Duration, most: Duration) -> Result<Duration, Fault> {
        if duration <= most {
            Ok(duration)
        } else {
            Err(self.fault(format!("the most is {most:?}")))
        }
    }
}

/// Returns a string, a number or a boolean as text, with integers in decimal. Returns `None` for
/// any other kind of value.
pub fn scalar(value: &DeValue) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => {
            i128::from_str_radix(number.as_str(), number.radix()).ok().map(|n| n.to_string())
        }
        DeValue::Float(number) => Some(number.as_str().into()),
        DeValue::Boolean(truth) => Some(truth.to_string()),
        _ => None,
    }
}
