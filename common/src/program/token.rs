//! Tokens, which callers show to be let in.

use super::process::Fatal;
use super::secrets::{Secret, Secrets};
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
    pub flag: &'static str,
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

    /// Whether `given` is one of the tokens. This takes as long wherever they differ.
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
