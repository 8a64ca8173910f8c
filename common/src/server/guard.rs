//! Who may call: bearer tokens, and the rule against other sites' pages.

use super::secrets::{Secret, Secrets};
use super::{Fatal, Refusal};
use actix_web::HttpRequest;
use actix_web::http::{StatusCode, Uri, header};
use std::net::IpAddr;
use std::path::Path;
use subtle::ConstantTimeEq;

/// The old one and the new one.
const MAX_TOKENS: usize = 2;

/// The tokens in a file, one a line. All are accepted and the first is sent, so that a token can
/// be replaced with no moment of refusal. It has no `Debug`, so that it cannot end up in a log.
#[derive(Clone)]
pub struct Token {
    lines: Secret<Vec<String>>,
    /// The flag that named the file.
    flag: &'static str,
}

impl Token {
    /// Reads the file that `flag` names, if it names one.
    pub fn load(
        secrets: &Secrets,
        flag: &'static str,
        path: Option<&Path>,
    ) -> Result<Option<Self>, Fatal> {
        let Some(path) = path.map(Path::to_owned) else { return Ok(None) };
        Ok(Some(Self { lines: secrets.load(move || read_tokens(flag, &path))?, flag }))
    }

    /// The value of an `Authorization` header, to send to a peer.
    pub fn bearer(&self) -> String {
        format!("Bearer {}", self.lines.get()[0])
    }

    fn is_in(&self, request: &HttpRequest) -> bool {
        let header = request.headers().get(header::AUTHORIZATION);
        let parts = header.and_then(|value| value.as_bytes().split_at_checked("Bearer ".len()));
        let Some((scheme, given)) = parts else { return false };
        let is_given = |token: &String| bool::from(given.trim_ascii().ct_eq(token.as_bytes()));
        scheme.eq_ignore_ascii_case(b"Bearer ") && self.lines.get().iter().any(is_given)
    }
}

fn read_tokens(flag: &str, path: &Path) -> Result<Vec<String>, Fatal> {
    let bad = |cause: &str| Fatal::Usage(format!("{flag} {}: {cause}", path.display()));
    let text = std::fs::read_to_string(path).map_err(|error| bad(&error.to_string()))?;
    let lines = text.trim_start_matches('\u{feff}').trim().lines().map(str::trim);
    let tokens: Vec<String> = lines.map(String::from).collect();
    let is_token = |line: &String| !line.is_empty() && line.bytes().all(|c| c.is_ascii_graphic());
    match tokens.len() {
        0 => Err(bad("the file is empty")),
        1..=MAX_TOKENS if tokens.iter().all(is_token) => Ok(tokens),
        _ => Err(bad(
            "expected one line of printable ASCII without spaces, or two while the token changes",
        )),
    }
}

/// Admits or refuses the callers of some routes.
#[derive(Clone)]
pub struct Guard {
    token: Option<Token>,
}

impl Guard {
    /// Admits callers with `token`. With none, admits all but writes by other sites' pages.
    pub fn new(token: Option<Token>) -> Self {
        Self { token }
    }

    /// Refuses with 401 or 403.
    pub fn check(&self, request: &HttpRequest) -> Result<(), Refusal> {
        match &self.token {
            Some(token) if !token.is_in(request) => {
                let cause = format!(
                    "missing or wrong token: send \"Authorization: Bearer <token>\" with the one in {}",
                    token.flag
                );
                Err(Refusal::new(StatusCode::UNAUTHORIZED, cause))
            }
            None if !request.method().is_safe() && is_from_another_site(request) => {
                let cause = "a web page from another site may not write here";
                Err(Refusal::new(StatusCode::FORBIDDEN, cause))
            }
            _ => Ok(()),
        }
    }
}

/// Browsers send `Origin` with every write. That it equals `Host` proves little, since a site
/// can point its own name at this address, so the host must be one that DNS has no say in.
fn is_from_another_site(request: &HttpRequest) -> bool {
    let headers = request.headers();
    let Some(origin) = headers.get(header::ORIGIN) else {
        return headers.get("sec-fetch-site").is_some_and(|site| site == "cross-site");
    };
    let origin = Uri::try_from(origin.as_bytes()).ok();
    !origin.as_ref().and_then(Uri::authority).is_some_and(|origin| {
        let host = origin.host().trim_matches(['[', ']']);
        headers.get(header::HOST).is_some_and(|ours| ours == origin.as_str())
            && (host == "localhost" || host.parse::<IpAddr>().is_ok())
    })
}
