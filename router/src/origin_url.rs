//! The URL template of a group's origin, which is the server that missing values are loaded from.

use awc::http::Uri;
use ringcache_common::error::Error;
use ringcache_common::key::escape;
use std::str::FromStr;

/// A URL with the placeholder `{key}` in its path or query, such as `http://db:8080/scores/{key}`.
#[derive(Clone, Debug, PartialEq)]
pub struct OriginUrl {
    template: String,
    server: String,
    /// Whether the first `{key}` is in the path, and not in the query.
    key_is_in_path: bool,
}

impl OriginUrl {
    /// Returns the URL's scheme, host and port, such as `http://db:8080`.
    pub fn server(&self) -> &str {
        &self.server
    }

    /// Returns the URL as it was configured, with `{key}` still in it and the scheme in lower case.
    pub fn template(&self) -> &str {
        &self.template
    }

    /// Returns whether the origin is reached over TLS.
    pub fn is_tls(&self) -> bool {
        self.server.starts_with("https:")
    }

    /// Returns the URL to load `key` from, with the key percent-encoded. A key such as `../admin`,
    /// which would lead out of the template's directory, is an error.
    pub fn for_key(&self, key: &[u8]) -> Result<String, Error> {
        if self.key_is_in_path && escapes_directory(key) {
            return Err(Error::Invalid(
                "this key cannot be loaded: its dots would leave the origin's path".into(),
            ));
        }
        Ok(self.template.replace("{key}", &escape(key).to_string()))
    }
}

/// Returns whether `key`, read as a relative path, uses dots to leave its directory, as `../b`
/// does, or to name the directory itself, as `.` and `x/..` do. Percent-encoding is no defence:
/// many servers decode `%2F` and `%2E` before they resolve `..`.
fn escapes_directory(key: &[u8]) -> bool {
    let mut segments = key.split(|byte| b"/\\".contains(byte));
    let depth = segments.try_fold(0u32, |depth, segment| match segment {
        b".." => depth.checked_sub(1),
        b"." | b"" => Some(depth),
        _ => Some(depth + 1),
    });
    depth.is_none_or(|depth| depth == 0 && key.contains(&b'.'))
}

impl FromStr for OriginUrl {
    type Err = String;

    fn from_str(template: &str) -> Result<Self, String> {
        let example = "expected a URL like http://host:port/path/{key}";
        let (before_key, _) =
            template.split_once("{key}").ok_or(format!("no {{key}} in it: {example}"))?;
        let uri: Uri = template.replace("{key}", "k").parse().map_err(|_| example)?;
        let (Some(scheme @ ("http" | "https")), Some(authority)) =
            (uri.scheme_str(), uri.authority())
        else {
            return Err(example.into());
        };
        let server = format!("{scheme}://{authority}");
        if before_key.len() <= server.len() || template.contains('#') {
            Err("{key} must be in the path or the query".into())
        } else if authority.as_str().contains('@') {
            Err("a user name or password in the URL is not supported".into())
        } else if authority.host().is_empty()
            || authority.port_u16().is_none() && authority != authority.host()
        {
            Err(example.into())
        } else {
            // Take the start from `server`, where the scheme is in lower case.
            let template = format!("{server}{}", &template[server.len()..]);
            Ok(Self { template, server, key_is_in_path: !before_key.contains('?') })
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_cannot_change_the_host_query_or_parent_path() {
        let origin: OriginUrl = "http://h/a/{key}?v=1".parse().unwrap();
        let url = origin.for_key(b"x/../y?z#@\xff ").unwrap();
        assert_eq!(url, "http://h/a/x%2F..%2Fy%3Fz%23%40%FF%20?v=1");
        for key in [".", "..", "../b", "..\\b", "x/../../b", "x/.."] {
            assert!(matches!(origin.for_key(key.as_bytes()), Err(Error::Invalid(_))), "{key}");
        }
        let in_query: OriginUrl = "http://h/?k={key}".parse().unwrap();
        assert_eq!(in_query.for_key(b"..").unwrap(), "http://h/?k=..");
    }

    #[test]
    fn the_key_must_come_after_the_host() {
        for bad in [
            "http://{key}/a",
            "http://h{key}",
            "http://h/",
            "h/{key}",
            "http://h:x/{key}",
            "http://h/#{key}",
        ] {
            assert!(bad.parse::<OriginUrl>().is_err(), "{bad}");
        }
    }
}
