//! The texts of scripts, and those that a router keeps for `EVALSHA`.

use super::reach::uses_only_declared_keys;
use crate::doors::redis::reply::Refusal;
use ahash::AHashMap;
use bytes::Bytes;
use parking_lot::Mutex;
use ringcache_common::error::Error;
use ringcache_common::text::printable;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

/// Compiling cannot be stopped, and can take time that grows with the square of the length.
const MAX_SCRIPT: u64 = 128 * 1024;
/// The oldest scripts are forgotten beyond this. Clients then load them again.
const KEPT_BYTES: usize = 8 << 20;
/// Roughly what keeping a script takes besides its text.
const SCRIPT_BYTES: usize = 256;
/// Those that mean nothing here are accepted too.
const FLAGS: [&str; 5] =
    ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

/// A SHA-1 in lower-case hexadecimal.
pub type Sha = [u8; 40];

pub fn sha1(bytes: &[u8]) -> Sha {
    let digest = ring::digest::digest(&ring::digest::SHA1_FOR_LEGACY_USE_ONLY, bytes);
    let digit =
        |at: usize| digest.as_ref()[at / 2] >> if at.is_multiple_of(2) { 4 } else { 0 } & 15;
    std::array::from_fn(|at| b"0123456789abcdef"[usize::from(digit(at))])
}

/// What a script's first line says.
#[derive(Clone, Copy, PartialEq)]
pub enum Shebang {
    Absent,
    MayWrite,
    NoWrites,
}

pub struct Script {
    pub sha: Sha,
    pub shebang: Shebang,
    /// Without that line but for its end, so that the other lines keep their numbers.
    pub code: Bytes,
    /// Its text shows that it uses no key but those that it declares.
    pub uses_only_declared_keys: bool,
    /// It has been tried on one key, and has used another.
    pub has_strayed: AtomicBool,
}

impl Script {
    pub fn new(text: &[u8]) -> Result<Self, Refusal> {
        if text.len() as u64 > MAX_SCRIPT {
            return Err(Error::too_large("for a script", MAX_SCRIPT).into());
        }
        let (shebang, start) = match text.iter().position(|&byte| byte == b'\n') {
            _ if !text.starts_with(b"#!") => (Shebang::Absent, 0),
            Some(end) => (read_shebang(&String::from_utf8_lossy(&text[..end]))?, end),
            None => return Err(Refusal::new("Invalid script shebang")),
        };
        Ok(Self {
            sha: sha1(text),
            shebang,
            code: Bytes::copy_from_slice(&text[start..]),
            uses_only_declared_keys: uses_only_declared_keys(&text[start..]),
            has_strayed: false.into(),
        })
    }
}

/// Reads `#!lua [flags=a,b] ...`.
fn read_shebang(line: &str) -> Result<Shebang, Refusal> {
    let refusal = |what, word| Refusal::new(format!("{what}: {}", printable(word)));
    let (mut words, mut shebang) = (line.split_ascii_whitespace(), Shebang::MayWrite);
    if let Some(engine) = words.next().filter(|&engine| engine != "#!lua") {
        return Err(refusal("Unexpected engine in script shebang", engine));
    }
    for word in words {
        let flags = word.strip_prefix("flags=");
        let flags = flags.ok_or_else(|| refusal("Unknown lua shebang option", word))?;
        for flag in flags.split(',').filter(|_| !flags.is_empty()) {
            if !FLAGS.contains(&flag) {
                return Err(refusal("Unexpected flag in script shebang", flag));
            } else if flag == "no-writes" {
                shebang = Shebang::NoWrites;
            }
        }
    }
    Ok(shebang)
}

#[derive(Default)]
pub struct Kept(Mutex<Table>);

#[derive(Default)]
struct Table {
    scripts: AHashMap<Sha, Arc<Script>>,
    /// Each with its weight. It may still have some that were forgotten.
    oldest_first: VecDeque<(Sha, usize)>,
    bytes: usize,
}

impl Kept {
    pub fn find(&self, sha: &[u8]) -> Option<Arc<Script>> {
        let mut sha = Sha::try_from(sha).ok()?;
        sha.make_ascii_lowercase();
        self.0.lock().scripts.get(&sha).cloned()
    }

    /// Returns the script with this text, which is kept from now on.
    pub fn keep(&self, text: &[u8]) -> Result<Arc<Script>, Refusal> {
        // Most texts are known, and need not be read again.
        if let Some(known) = self.find(&sha1(text)) {
            return Ok(known);
        }
        let script = Script::new(text)?;
        let table = &mut *self.0.lock();
        if let Some(known) = table.scripts.get(&script.sha) {
            return Ok(known.clone());
        }
        let (script, weight) = (Arc::new(script), text.len() + SCRIPT_BYTES);
        table.scripts.insert(script.sha, script.clone());
        table.oldest_first.push_back((script.sha, weight));
        table.bytes += weight;
        while table.bytes > KEPT_BYTES
            && let Some((oldest, weight)) = table.oldest_first.pop_front()
        {
            table.scripts.remove(&oldest);
            table.bytes -= weight;
        }
        Ok(script)
    }

    pub fn forget(&self, sha: &Sha) {
        self.0.lock().scripts.remove(sha);
    }

    pub fn clear(&self) {
        *self.0.lock() = Table::default();
    }
}
