//! Reads the config file, which is TOML with values for flags, `[[nodes]]` and `[groups.NAME]`.

use super::encoding::{decode, line_number, syntax_fault};
use super::flags::Flags;
use super::rules::{RuleSettings, parse_window};
use super::setting::{Fault, Setting, scalar, settings};
use crate::address::NodeSpec;
use crate::group::{Group, Groups, MAX_GRACE, MAX_ORIGIN_TIMEOUT};
use clap::{Arg, Command, CommandFactory};
use ringcache_common::link::{MAX_GROUPS, MAX_INDEX_KEYS};
use ringcache_common::pattern::Pattern;
use ringcache_common::program::units_left_out::{CAPACITY, Suspect};
use ringcache_common::text::printable;
use ringcache_common::units::{parse_duration, parse_duration_or_zero, parse_size};
use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

/// The only value that the file's optional `version` setting may have.
const FORMAT_VERSION: &str = "1";
/// A larger file is refused.
const MAX_BYTES: u64 = 4 << 20;
const NODE_SETTINGS: [&str; 3] = ["address", "name", "weight"];
const GROUP_SETTINGS: [&str; 12] = [
    "database",
    "capacity",
    "origin",
    "ttl",
    "negative_ttl",
    "stale_while_revalidate",
    "stale_if_error",
    "origin_timeout",
    "origin_cache_control",
    "protect_indexes",
    "index_keys",
    "refill_window",
];
/// The settings of a group that have no effect unless the group has an origin.
const ORIGIN_SETTINGS: [&str; 5] = [
    "negative_ttl",
    "stale_while_revalidate",
    "stale_if_error",
    "origin_timeout",
    "origin_cache_control",
];

/// The checked contents of a config file.
#[derive(Debug, Default)]
pub struct ConfigFile {
    /// The file's values for flags, as pairs of the flag's clap id and the value's text. They apply
    /// where neither the command line nor the environment gives the flag.
    pub defaults: Vec<(String, String)>,
    pub nodes: Vec<NodeSpec>,
    /// The file's groups. Their rules are not set yet, since those also depend on the flags.
    pub groups: Groups,
    /// What the file says about each group's rules, by the group's name.
    pub rules: BTreeMap<String, RuleSettings>,
    /// Warnings about group settings that have no effect, or that seem to lack their unit.
    pub warnings: Vec<String>,
}

impl ConfigFile {
    /// Reads and checks the file at `path`. An error in its contents starts with `path:line:`.
    pub fn read(path: &Path) -> Result<Self, String> {
        let mut bytes = Vec::new();
        let read = std::fs::File::open(path)
            .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
        match read {
            Err(error) => Err(format!("--config {}: {error}", path.display())),
            Ok(size) if size as u64 > MAX_BYTES => {
                Err(format!("--config {}: over 4MiB", path.display()))
            }
            Ok(_) => Self::parse(&bytes, path.parent().unwrap_or(path))
                .map_err(|(line, cause)| format!("{}:{line}: {cause}", path.display())),
        }
    }

    /// Parses a file's contents. Relative paths in the file are resolved against `directory`. An
    /// error is a line number and a cause.
    fn parse(bytes: &[u8], directory: &Path) -> Result<Self, (usize, String)> {
        let (text, fault) = decode(bytes);
        let with_line = |fault: Fault| (line_number(&text, fault.offset), fault.cause);
        if let Some(fault) = fault {
            return Err(with_line(fault));
        }
        let table =
            DeTable::parse(&text).map_err(|error| with_line(syntax_fault(&text, &error)))?;
        Self::from_table(table.get_ref(), directory).map_err(with_line)
    }

    /// Reads the file's top-level table.
    fn from_table(table: &DeTable, directory: &Path) -> Result<Self, Fault> {
        let command = Flags::command();
        let is_setting =
            |flag: &&Arg| !["config", "check", "nodes"].contains(&flag.get_id().as_str());
        let flags = || command.get_arguments().filter(is_setting);
        let mut file = Self::default();
        let mut settings = settings(table)?;
        // Check `version` first. A file for a newer release should be refused for its version, and
        // not for the first setting that this release does not know.
        settings.sort_by_key(|setting| setting.name != "version");
        for setting in settings {
            let name = if setting.name == "replicas" { "vnodes" } else { &setting.name };
            match name {
                "version" if setting.text()? == FORMAT_VERSION => {}
                "version" => {
                    return Err(
                        setting.fault(format!("this ringcache reads version {FORMAT_VERSION}"))
                    );
                }
                _ if GROUP_SETTINGS.contains(&name)
                    && flags().all(|flag| flag.get_id() != name) =>
                {
                    return Err(setting.fault("this belongs under a [groups.NAME] line"));
                }
                "nodes" => file.nodes = read_nodes(&setting)?,
                "groups" => file.read_groups(&setting)?,
                _ => {
                    let others = ["version", "nodes", "groups"];
                    let known = flags().map(|flag| flag.get_id().as_str()).chain(others);
                    let flag = flags().find(|flag| flag.get_id() == name);
                    let flag = flag.ok_or_else(|| setting.unknown(known))?;
                    let value = flag_value(flag, &setting, directory)?;
                    file.defaults.push((name.into(), value));
                }
            }
        }
        Ok(file)
    }

    /// Reads all the `[groups.NAME]` tables.
    fn read_groups(&mut self, all: &Setting) -> Result<(), Fault> {
        let tables =
            all.value.as_table().ok_or_else(|| all.fault("expected [groups.NAME] tables"))?;
        if tables.len() >= MAX_GROUPS {
            return Err(all.fault(format!("there may be at most {} of them", MAX_GROUPS - 1)));
        }
        for (name, table) in tables {
            let fault = |cause: String| Fault::new(name.span().start, cause);
            let mut group = Group::new(name.get_ref()).map_err(fault)?;
            let table = table
                .get_ref()
                .as_table()
                .ok_or_else(|| fault("expected a [groups.NAME] table".into()))?;
            let settings = settings(table)?;
            let mut rules = RuleSettings::default();
            for setting in &settings {
                self.read_group_setting(setting, &mut group, &mut rules)?;
            }
            // A second pass, since the group's `origin` may come after a setting that needs it.
            for warning in settings.iter().filter_map(|setting| group_warning(setting, &group)) {
                self.warnings.push(format!("group {}: {warning}", group.name));
            }
            self.rules.insert(group.name.clone(), rules);
            self.groups.insert(group.name.clone(), group);
        }
        Ok(())
    }

    /// Stores one setting of a `[groups.NAME]` table in `group` or in `rules`.
    fn read_group_setting(
        &self,
        setting: &Setting,
        group: &mut Group,
        rules: &mut RuleSettings,
    ) -> Result<(), Fault> {
        let grace = || setting.at_most(setting.parse(parse_duration_or_zero)?, MAX_GRACE);
        match &*setting.name {
            "capacity" => group.capacity = Some(setting.parse(parse_size)?),
            "database" => {
                group.database = Some(setting.parse(parse_whole_number)?);
                let has_same_number = |other: &&Group| other.database == group.database;
                if let Some(other) = self.groups.values().find(has_same_number) {
                    return Err(setting.fault(format!("group {} has that number too", other.name)));
                }
            }
            "origin" => group.origin = Some(setting.parse(str::parse)?),
            "ttl" => group.ttl = Some(setting.parse(parse_duration)?),
            "negative_ttl" => group.negative_ttl = setting.parse(parse_duration_or_zero)?,
            "stale_while_revalidate" => group.stale_while_revalidate = grace()?,
            "stale_if_error" => group.stale_if_error = grace()?,
            "origin_timeout" => {
                group.origin_timeout =
                    setting.at_most(setting.parse(parse_duration)?, MAX_ORIGIN_TIMEOUT)?;
            }
            "origin_cache_control" => group.origin_cache_control = setting.parse(parse_bool)?,
            "protect_indexes" => rules.protect_indexes = Some(setting.parse(parse_bool)?),
            "index_keys" => rules.index_keys = read_index_keys(setting)?,
            "refill_window" => rules.refill_window = Some(setting.parse(parse_window)?),
            _ => return Err(setting.unknown_in_table(GROUP_SETTINGS)),
        }
        Ok(())
    }
}

/// Returns the value of `setting` as the text to give to `flag`, after checking it with the flag's
/// own parser. Checking here lets the error name the line. A relative path is resolved against
/// `directory`.
fn flag_value(flag: &Arg, setting: &Setting, directory: &Path) -> Result<String, Fault> {
    let is_path =
        flag.get_value_names().is_some_and(|names| names[0] == "FILE" || names[0] == "PATH");
    let text = match setting.value {
        DeValue::Array(list) if flag.get_id() == "etcd" => {
            let endpoints: Option<Vec<_>> =
                list.iter().map(|item| scalar(item.get_ref())).collect();
            endpoints.ok_or_else(|| setting.fault("expected a list of URLs"))?.join(",")
        }
        // `Setting::text` would turn TOML's `0o660` into decimal, and the flag expects octal.
        DeValue::Integer(number) if flag.get_id() == "socket_mode" && number.radix() != 10 => {
            format!("{:03o}", u64::from_str_radix(number.as_str(), number.radix()).unwrap_or(!0))
        }
        _ if is_path => directory.join(setting.text()?).to_string_lossy().into(),
        _ => setting.text()?,
    };
    let value_only = Arg::new("value").value_parser(flag.get_value_parser().clone());
    match Command::new("").arg(value_only).try_get_matches_from(["", "--", &text]) {
        Ok(_) => Ok(text),
        Err(error) => Err(match std::error::Error::source(&error) {
            Some(cause) => setting.fault(format!("bad value \"{}\": {cause}", printable(&text))),
            None => setting.fault(format!("bad value \"{}\"", printable(&text))),
        }),
    }
}

/// Reads `[[nodes]]` tables, or a list of strings as on the command line.
fn read_nodes(list: &Setting) -> Result<Vec<NodeSpec>, Fault> {
    let items =
        list.value.as_array().ok_or_else(|| list.fault("expected [[nodes]] tables or a list"))?;
    let mut nodes = Vec::new();
    for item in items.iter() {
        let fault = |cause: String| Fault::new(item.span().start, cause);
        nodes.push(match item.get_ref() {
            DeValue::String(text) => text.parse().map_err(fault)?,
            DeValue::Table(table) => read_node_table(table, fault)?,
            _ => return Err(fault("a node is a table or a string".into())),
        });
        // Checked after each node, so that the error points at the one that is the repeat.
        NodeSpec::check_distinct(&nodes).map_err(fault)?;
    }
    Ok(nodes)
}

/// Reads one `[[nodes]]` table. `fault` makes an error that points at the table as a whole.
fn read_node_table(table: &DeTable, fault: impl Fn(String) -> Fault) -> Result<NodeSpec, Fault> {
    let mut address = None;
    let mut name = None;
    let mut weight = None;
    for setting in settings(table)? {
        match &*setting.name {
            "address" => address = Some(setting.parse(str::parse)?),
            "name" => name = Some(setting.text()?),
            "weight" => weight = Some(setting.parse(parse_whole_number)?),
            _ => return Err(setting.unknown_in_table(NODE_SETTINGS)),
        }
    }
    let address = address.ok_or_else(|| fault("this node has no address".into()))?;
    NodeSpec::new(address, name, weight).map_err(fault)
}

/// Reads a group's `index_keys`, and checks each of the patterns.
fn read_index_keys(setting: &Setting) -> Result<Vec<String>, Fault> {
    let not_a_list = || setting.fault(r#"expected a list of patterns, such as ["tag:*"]"#);
    let items = setting.value.as_array().ok_or_else(not_a_list)?;
    if items.len() > MAX_INDEX_KEYS {
        return Err(setting.fault(format!("there may be at most {MAX_INDEX_KEYS} patterns")));
    }
    let pattern = |item: &Spanned<DeValue>| {
        let text =
            item.get_ref().as_str().filter(|text| !text.is_empty()).ok_or_else(not_a_list)?;
        Pattern::new(text.as_bytes()).map(|_| text.to_owned()).map_err(|error| setting.fault(error))
    };
    items.iter().map(pattern).collect()
}

/// Returns a warning if `setting`, which belongs to `group`, has no effect or seems to lack its
/// unit.
fn group_warning(setting: &Setting, group: &Group) -> Option<String> {
    let name = &*setting.name;
    let suspect = match name {
        _ if group.origin.is_none() && ORIGIN_SETTINGS.contains(&name) => {
            return Some(format!(
                "{name} does nothing without an origin: add that, or leave it out"
            ));
        }
        "capacity" => CAPACITY,
        "origin_timeout" => Suspect::SecondsFrom(100),
        _ => return None,
    };
    suspect.warning(name, &scalar(setting.value)?)
}

fn parse_whole_number(text: &str) -> Result<u32, String> {
    text.parse().map_err(|_| "expected a whole number".into())
}

fn parse_bool(text: &str) -> Result<bool, String> {
    text.parse().map_err(|_| "expected true or false".into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    const SAMPLE: &str = "version = 1\nport = 9000\nkeep-running = true\ntoken_file = \"t\"\n\
        [[nodes]]\naddress = \"h:1\"\nname = \"é\"\nweight = 2\n\
        [groups.scores]\ncapacity = \"2MiB\"\nttl = 60\n";

    fn parse(bytes: impl AsRef<[u8]>) -> Result<ConfigFile, (usize, String)> {
        ConfigFile::parse(bytes.as_ref(), Path::new("etc"))
    }

    #[test]
    fn the_file_reads_alike_however_it_was_saved() {
        let marked = format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"));
        let utf16 =
            |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
        let forms: [Vec<u8>; 6] = [
            SAMPLE.into(),
            SAMPLE.replace('\n', "\r").into(),
            marked.clone().into(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(SAMPLE, u16::to_le_bytes),
        ];
        for form in forms {
            let file = parse(form).unwrap();
            let defaults: Vec<_> =
                file.defaults.iter().map(|(id, value)| (&**id, &**value)).collect();
            assert_eq!(
                defaults,
                [("port", "9000"), ("keep_running", "true"), ("token_file", "etc/t")]
            );
            assert_eq!(file.nodes, [NodeSpec { weight: 2, .."é=h:1".parse().unwrap() }]);
            let scores = &file.groups["scores"];
            assert_eq!(
                (scores.capacity, scores.ttl),
                (Some(2 << 20), Some(Duration::from_secs(60)))
            );
        }
    }

    #[test]
    fn a_fault_comes_with_its_line_and_cause() {
        let cases: [(&[u8], usize, &str); 18] = [
            (b"[groups.a]\nttl = 5\nthreads = 2", 3, "threads: this is a setting of the router"),
            (b"[[nodes]]\naddress = 'h:1'\ncopies = 2", 3, "move it above the first [table]"),
            (b"\ncopys = 2", 2, "copys: unknown setting; the nearest is copies"),
            (b"[groups.a]\n\ntll = 5", 3, "the nearest is ttl"),
            (b"[[nodes]]\nadress = 'h:1'", 2, "the nearest is address"),
            (b"capacity = '1GiB'", 1, "belongs under a [groups.NAME]"),
            (b"[group.a]", 1, "the nearest is groups"),
            (b"[[nodes]]\naddress = 'h:1'\n[[nodes]]\naddress = 'h:1'", 3, "repeated"),
            (b"port = 70000", 1, "port: bad value \"70000\""),
            (b"max-value = 1\nmax_value = 2", 2, "given twice"),
            (b"[groups.a]\nttl = 0", 2, "at least 1ms"),
            (b"future = 1\nversion = 2", 2, "reads version 1"),
            (b"\n\nport = ", 3, ""),
            ("\nport\u{a0}= 1".as_bytes(), 2, "this line has a no-break space (U+00A0)"),
            ("bind = “::1”".as_bytes(), 1, "this line has a curly quote (U+201C)"),
            ("'port\u{a0}' = 1".as_bytes(), 1, "it has a no-break space"),
            ("bind = '::1\u{200b}'".as_bytes(), 1, "it has an invisible character (U+200B)"),
            (b"port = 1\n# caf\xe9", 2, "save the file as UTF-8"),
        ];
        for (text, line, cause) in cases {
            let error = parse(text).unwrap_err();
            assert!(error.0 == line && error.1.contains(cause), "{error:?}");
        }
    }
}
