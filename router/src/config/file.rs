//! The config file: TOML with any flag, `[[nodes]]` and `[groups.NAME]`.

use super::flags::Flags;
use super::rules::{OwnRules, parse_window};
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
use std::time::Duration;
use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue};

const FORMAT: &str = "1";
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
const NEEDING_AN_ORIGIN: [&str; 5] = [
    "negative_ttl",
    "stale_while_revalidate",
    "stale_if_error",
    "origin_timeout",
    "origin_cache_control",
];

#[derive(Debug, Default)]
pub struct ConfigFile {
    /// Values for flags that are given nowhere else, by the flag's id.
    pub defaults: Vec<(String, String)>,
    pub nodes: Vec<NodeSpec>,
    pub groups: Groups,
    /// By the group's name.
    pub rules: BTreeMap<String, OwnRules>,
    pub warnings: Vec<String>,
}

/// A fault at a byte offset.
struct Fault(usize, String);

/// One `name = value`.
struct Setting<'a> {
    /// With underscores for dashes, so that a flag's name can be pasted in.
    name: String,
    key: &'a Spanned<DeString<'a>>,
    value: &'a DeValue<'a>,
}

impl ConfigFile {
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

    /// An error comes with its line. Paths in the file are relative to `directory`.
    fn parse(bytes: &[u8], directory: &Path) -> Result<Self, (usize, String)> {
        let (text, fault) = decode(bytes);
        let parsed = fault.map_or(Ok(()), Err).and_then(|()| {
            let table = DeTable::parse(&text).map_err(|error| syntax_fault(&text, &error))?;
            Self::from_table(table.get_ref(), directory)
        });
        parsed.map_err(|Fault(at, cause)| (line_number(&text, at), cause))
    }

    fn from_table(table: &DeTable, directory: &Path) -> Result<Self, Fault> {
        let command = Flags::command();
        let is_setting =
            |flag: &&Arg| !["config", "check", "nodes"].contains(&flag.get_id().as_str());
        let flags = || command.get_arguments().filter(is_setting);
        let mut file = Self::default();
        let mut settings = settings(table)?;
        // A newer format is the first thing to say, before the settings that it brings.
        settings.sort_by_key(|setting| setting.name != "version");
        for setting in settings {
            let name = if setting.name == "replicas" { "vnodes" } else { &setting.name };
            match name {
                "version" if setting.text()? == FORMAT => {}
                "version" => {
                    return Err(setting.fault(format!("this ringcache reads version {FORMAT}")));
                }
                _ if GROUP_SETTINGS.contains(&name)
                    && flags().all(|flag| flag.get_id() != name) =>
                {
                    return Err(setting.fault("this belongs under a [groups.NAME] line"));
                }
                "nodes" => file.nodes = nodes(&setting)?,
                "groups" => file.read_groups(&setting)?,
                _ => {
                    let others = ["version", "nodes", "groups"];
                    let known = flags().map(|flag| flag.get_id().as_str()).chain(others);
                    let flag = flags().find(|flag| flag.get_id() == name);
                    let value = flag_value(
                        flag.ok_or_else(|| setting.unknown(known))?,
                        &setting,
                        directory,
                    )?;
                    file.defaults.push((name.into(), value));
                }
            }
        }
        Ok(file)
    }
}

/// Takes UTF-8 or UTF-16, with or without a byte-order mark, and any line ending.
fn decode(bytes: &[u8]) -> (String, Option<Fault>) {
    let unmarked = match bytes {
        [0, 1..=255, ..] => encoding_rs::UTF_16BE,
        [1..=255, 0, ..] => encoding_rs::UTF_16LE,
        _ => encoding_rs::UTF_8,
    };
    let (text, encoding, is_malformed) = unmarked.decode(bytes);
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    let cause = || format!("this is not valid {}: save the file as UTF-8", encoding.name());
    let fault = is_malformed.then(|| Fault(text.find('\u{fffd}').unwrap_or(0), cause()));
    (text, fault)
}

fn syntax_fault(text: &str, error: &toml::de::Error) -> Fault {
    let (at, message) = (error.span().map_or(0, |span| span.start), printable(error.message()));
    let line = text.lines().nth(line_number(text, at) - 1).unwrap_or_default();
    let without_comment = line.split('#').next().unwrap_or(line);
    match lookalike_in(without_comment) {
        Some(character) => {
            Fault(at, format!("this line has {character}, so retype it ({message})"))
        }
        None => Fault(at, message),
    }
}

/// Text pasted from a web page or a document often has characters that only look right.
fn lookalike_in(text: &str) -> Option<String> {
    text.chars().find_map(|character| {
        let name = match character {
            '\u{a0}' | '\u{2007}' | '\u{202f}' => "a no-break space",
            '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => {
                "an invisible character"
            }
            '\u{2010}'..='\u{2015}' | '\u{2212}' => "a typographic dash",
            '‘' | '’' | '“' | '”' | '„' => "a curly quote",
            _ if character.is_whitespace() && !character.is_ascii() => "an unusual space",
            _ => return None,
        };
        Some(format!("{name} (U+{:04X})", u32::from(character)))
    })
}

fn line_number(text: &str, at: usize) -> usize {
    1 + text.bytes().take(at).filter(|&byte| byte == b'\n').count()
}

fn settings<'a>(table: &'a DeTable<'a>) -> Result<Vec<Setting<'a>>, Fault> {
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
    fn fault(&self, cause: impl std::fmt::Display) -> Fault {
        let (key, value) = (self.key.get_ref(), scalar(self.value).unwrap_or_default());
        let lookalike = lookalike_in(key).or_else(|| lookalike_in(&value));
        let hint = lookalike.map(|character| format!("; it has {character}")).unwrap_or_default();
        Fault(self.key.span().start, format!("{}: {cause}{hint}", printable(&**key)))
    }

    fn unknown<'a>(&self, known: impl IntoIterator<Item = &'a str>) -> Fault {
        let likeness =
            |name: &&str| strsim::normalized_damerau_levenshtein(&self.name.to_lowercase(), name);
        let nearest = known.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
        self.fault(format!("unknown setting; the nearest is {}", nearest.unwrap_or_default()))
    }

    /// In TOML, a line at the end of the file belongs to the last table.
    fn unknown_in_table<'a>(&self, known: impl IntoIterator<Item = &'a str>) -> Fault {
        let is_flag = Flags::command().get_arguments().any(|flag| flag.get_id() == &self.name);
        if is_flag || ["version", "replicas"].contains(&&*self.name) {
            self.fault("this is a setting of the router: move it above the first [table] line")
        } else {
            self.unknown(known)
        }
    }

    /// What is wrong with this setting of `group`, if it does nothing or lacks its unit.
    fn warning_in(&self, group: &Group) -> Option<String> {
        let name = &*self.name;
        let suspect = match name {
            _ if group.origin.is_none() && NEEDING_AN_ORIGIN.contains(&name) => {
                return Some(format!(
                    "{name} does nothing without an origin: add that, or leave it out"
                ));
            }
            "capacity" => CAPACITY,
            "origin_timeout" => Suspect::SecondsFrom(100),
            _ => return None,
        };
        suspect.warning(name, &scalar(self.value)?)
    }

    /// The value as it would be typed after a flag.
    fn text(&self) -> Result<String, Fault> {
        scalar(self.value).ok_or_else(|| self.fault("expected a string, a number or a boolean"))
    }

    fn parse<T>(&self, parse: impl Fn(&str) -> Result<T, String>) -> Result<T, Fault> {
        parse(&self.text()?).map_err(|cause| self.fault(cause))
    }

    fn at_most(&self, duration: Duration, most: Duration) -> Result<Duration, Fault> {
        if duration <= most {
            Ok(duration)
        } else {
            Err(self.fault(format!("the most is {most:?}")))
        }
    }
}

fn scalar(value: &DeValue) -> Option<String> {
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

/// Checks a value with the flag's own parser.
fn flag_value(flag: &Arg, setting: &Setting, directory: &Path) -> Result<String, Fault> {
    let is_path =
        flag.get_value_names().is_some_and(|names| names[0] == "FILE" || names[0] == "PATH");
    let text = match setting.value {
        DeValue::Array(list) if flag.get_id() == "etcd" => {
            let endpoints: Option<Vec<_>> =
                list.iter().map(|item| scalar(item.get_ref())).collect();
            endpoints.ok_or_else(|| setting.fault("expected a list of URLs"))?.join(",")
        }
        // TOML's own 0o660 would otherwise arrive in decimal.
        DeValue::Integer(number) if flag.get_id() == "socket_mode" && number.radix() != 10 => {
            format!("{:03o}", u64::from_str_radix(number.as_str(), number.radix()).unwrap_or(!0))
        }
        _ if is_path => directory.join(setting.text()?).to_string_lossy().into(),
        _ => setting.text()?,
    };
    let alone = Arg::new("value").value_parser(flag.get_value_parser().clone());
    match Command::new("").arg(alone).try_get_matches_from(["", "--", &text]) {
        Ok(_) => Ok(text),
        Err(error) => Err(match std::error::Error::source(&error) {
            Some(cause) => setting.fault(format!("bad value \"{}\": {cause}", printable(&text))),
            None => setting.fault(format!("bad value \"{}\"", printable(&text))),
        }),
    }
}

fn nodes(list: &Setting) -> Result<Vec<NodeSpec>, Fault> {
    let items =
        list.value.as_array().ok_or_else(|| list.fault("expected [[nodes]] tables or a list"))?;
    let mut nodes = Vec::new();
    for item in items.iter() {
        let fault = |cause: String| Fault(item.span().start, cause);
        nodes.push(match item.get_ref() {
            DeValue::String(text) => text.parse().map_err(fault)?,
            DeValue::Table(table) => {
                let (mut address, mut name, mut weight) = (None, None, None);
                for setting in settings(table)? {
                    let whole =
                        |text: &str| text.parse().map_err(|_| "expected a whole number".into());
                    match &*setting.name {
                        "address" => address = Some(setting.parse(str::parse)?),
                        "name" => name = Some(setting.text()?),
                        "weight" => weight = Some(setting.parse(whole)?),
                        _ => return Err(setting.unknown_in_table(NODE_SETTINGS)),
                    }
                }
                let address = address.ok_or_else(|| fault("this node has no address".into()))?;
                NodeSpec::new(address, name, weight).map_err(fault)?
            }
            _ => return Err(fault("a node is a table or a string".into())),
        });
        NodeSpec::check_distinct(&nodes).map_err(fault)?;
    }
    Ok(nodes)
}

fn index_keys(setting: &Setting) -> Result<Vec<String>, Fault> {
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

impl ConfigFile {
    fn read_groups(&mut self, all: &Setting) -> Result<(), Fault> {
        let Self { groups, rules, warnings, .. } = self;
        let tables =
            all.value.as_table().ok_or_else(|| all.fault("expected [groups.NAME] tables"))?;
        if tables.len() >= MAX_GROUPS {
            return Err(all.fault(format!("there may be at most {} of them", MAX_GROUPS - 1)));
        }
        for (name, table) in tables {
            let fault = |cause: String| Fault(name.span().start, cause);
            let mut group = Group::new(name.get_ref()).map_err(fault)?;
            let table = table
                .get_ref()
                .as_table()
                .ok_or_else(|| fault("expected a [groups.NAME] table".into()))?;
            let own_rules = rules.entry(group.name.clone()).or_default();
            let truth = |text: &str| text.parse().map_err(|_| "expected true or false".into());
            for setting in settings(table)? {
                let grace = || setting.at_most(setting.parse(parse_duration_or_zero)?, MAX_GRACE);
                match &*setting.name {
                    "capacity" => group.capacity = Some(setting.parse(parse_size)?),
                    "database" => {
                        let number =
                            |text: &str| text.parse().map_err(|_| "expected a whole number".into());
                        group.database = Some(setting.parse(number)?);
                        if let Some(other) =
                            groups.values().find(|other| other.database == group.database)
                        {
                            return Err(
                                setting.fault(format!("group {} has that number too", other.name))
                            );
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
                    "origin_cache_control" => group.origin_cache_control = setting.parse(truth)?,
                    "protect_indexes" => own_rules.protect_indexes = Some(setting.parse(truth)?),
                    "index_keys" => own_rules.index_keys = index_keys(&setting)?,
                    "refill_window" => own_rules.refill_window = Some(setting.parse(parse_window)?),
                    _ => return Err(setting.unknown_in_table(GROUP_SETTINGS)),
                }
            }
            for setting in settings(table)? {
                let warning = setting.warning_in(&group);
                warnings.extend(warning.map(|warning| format!("group {}: {warning}", group.name)));
            }
            groups.insert(group.name.clone(), group);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
