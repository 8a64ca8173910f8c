//! Tokens: the shared secrets that callers must present to be admitted.

use super::process::Fatal;
use super::secrets::{Secret, Secrets};
use std::path::Path;
use subtle::ConstantTimeEq;

/// The most tokens in a file: the old and the new one, while a token is being replaced.
const MAX_TOKENS: usize = 2;

/// The tokens in one file, which has one on each line.
///
/// All of the tokens are accepted from callers, and the first is sent to peers. A token can thus be
/// replaced without a moment in which callers are refused. The type has no `Debug`, so that a token
/// cannot end up in a log.
#[derive(Clone)]
pub struct Token {
    lines: Secret<Vec<String>>,
    /// The flag that named the file, for error messages.
    pub flag: &'static str,
}

impl Token {
    /// Reads the file at `path`, which is the value of `flag`. Returns `None` if no path is given.
    pub fn load(
        secrets: &Secrets,
        flag: &'static str,
        path: Option<&Path>,
    ) -> Result<Option<Self>, Fatal> {
        let Some(path) = path.map(Path::to_owned) else { return Ok(None) };
        Ok(Some(Self { lines: secrets.load(move || read_tokens(flag, &path))?, flag }))
    }

    /// Returns the value of the `Authorization` header to send to a peer.
    pub fn bearer(&self) -> String {
        format!("Bearer {}", self.lines.get()[0])
    }

    /// Whether `given` is one of the tokens. The time that a comparison takes does not reveal at
    /// which byte `given` differs.
    pub fn accepts(&self, given: &[u8]) -> bool {
        self.lines.get().iter().any(|token| given.ct_eq(token.as_bytes()).into())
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
