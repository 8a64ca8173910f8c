//! A script's text, and the router's cache of scripts for `EVALSHA`.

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

/// The most bytes in a script. A longer script is refused, because compiling cannot be interrupted,
/// and can take time that grows with the square of the length.
const MAX_SCRIPT: u64 = 128 * 1024;
/// Once the cache has more bytes than this, its oldest scripts are dropped. A client that calls
/// such a script gets `NOSCRIPT`, and loads the script again.
const MAX_CACHE_BYTES: usize = 8 << 20;
/// Roughly how much memory a cached script takes, besides its text.
const SCRIPT_BYTES: usize = 256;
/// The flags that Redis accepts in a shebang. Only `no-writes` has an effect in ringcache.
const FLAGS: [&str; 5] =
    ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

/// A SHA-1 in lower-case hexadecimal.
pub type Sha = [u8; 40];

pub fn sha1(bytes: &[u8]) -> Sha {
    let digest = ring::digest::digest(&ring::digest::SHA1_FOR_LEGACY_USE_ONLY, bytes);
    let nibble = |index: usize| {
        let byte = digest.as_ref()[index / 2];
        if index.is_multiple_of(2) { byte >> 4 } else { byte & 15 }
    };
    std::array::from_fn(|index| b"0123456789abcdef"[usize::from(nibble(index))])
}

/// What a script's optional first line, `#!lua [flags=...]`, says about writes.
#[derive(Clone, Copy, PartialEq)]
pub enum Shebang {
    /// There is no such line. `EVAL_RO` accepts the script, and refuses only the writes that it
    /// makes.
    Absent,
    /// The line lacks the `no-writes` flag, so `EVAL_RO` refuses the script.
    MayWrite,
    /// The line has the `no-writes` flag, so the script may not write even under `EVAL`.
    NoWrites,
}

/// A script's text, and what is known about the script. Each interpreter compiles the code for
/// itself.
pub struct Script {
    pub sha: Sha,
    pub shebang: Shebang,
    /// The text without the shebang. The shebang's line feed stays, so that errors give the right
    /// line numbers.
    pub code: Bytes,
    /// The text shows that the script uses no key except those in `KEYS`.
    pub uses_only_declared_keys: bool,
    /// A call of the script was tried on its one declared key, and used another key. Later calls
    /// then skip that try, if the cluster supports locks.
    pub has_used_other_keys: AtomicBool,
}

impl Script {
    /// Analyzes `text` without compiling it. Fails if the text is too long, or has a malformed
    /// shebang.
    pub fn new(text: &[u8]) -> Result<Self, Refusal> {
        if text.len() as u64 > MAX_SCRIPT {
            return Err(Error::too_large("for a script", MAX_SCRIPT).into());
        }
        let (shebang, start) = match text.iter().position(|&byte| byte == b'\n') {
            _ if !text.starts_with(b"#!") => (Shebang::Absent, 0),
            Some(end) => (parse_shebang(&String::from_utf8_lossy(&text[..end]))?, end),
            None => return Err(Refusal::new("Invalid script shebang")),
        };
        Ok(Self {
            sha: sha1(text),
            shebang,
            code: Bytes::copy_from_slice(&text[start..]),
            uses_only_declared_keys: uses_only_declared_keys(&text[start..]),
            has_used_other_keys: false.into(),
        })
    }
}

/// Parses `#!lua [flags=a,b] ...`.
fn parse_shebang(line: &str) -> Result<Shebang, Refusal> {
    let refusal = |what, word| Refusal::new(format!("{what}: {}", printable(word)));
    let mut words = line.split_ascii_whitespace();
    let mut shebang = Shebang::MayWrite;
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

/// The scripts that clients have sent to this router, by SHA-1.
#[derive(Default)]
pub struct ScriptCache(Mutex<Entries>);

#[derive(Default)]
struct Entries {
    scripts: AHashMap<Sha, Arc<Script>>,
    /// Each script's SHA-1 and its size in bytes, in the order in which the scripts were added.
    oldest_first: VecDeque<(Sha, usize)>,
    /// The sum of the sizes in `oldest_first`.
    bytes: usize,
}

impl ScriptCache {
    /// Returns the cached script with this SHA-1, which may be in upper or lower case.
    pub fn find(&self, sha: &[u8]) -> Option<Arc<Script>> {
        let mut sha = Sha::try_from(sha).ok()?;
        sha.make_ascii_lowercase();
        self.0.lock().scripts.get(&sha).cloned()
    }

    /// Returns the script with this `text`, and adds it to the cache if it is new. That may push
    /// out the oldest scripts.
    pub fn keep(&self, text: &[u8]) -> Result<Arc<Script>, Refusal> {
        // Most scripts are cached already, and need not be analyzed again.
        if let Some(known) = self.find(&sha1(text)) {
            return Ok(known);
        }
        let script = Script::new(text)?;
        let entries = &mut *self.0.lock();
        // Another thread may have added the script meanwhile.
        if let Some(known) = entries.scripts.get(&script.sha) {
            return Ok(known.clone());
        }
        let script = Arc::new(script);
        let weight = text.len() + SCRIPT_BYTES;
        entries.scripts.insert(script.sha, script.clone());
        entries.oldest_first.push_back((script.sha, weight));
        entries.bytes += weight;
        while entries.bytes > MAX_CACHE_BYTES
            && let Some((oldest, weight)) = entries.oldest_first.pop_front()
        {
            entries.scripts.remove(&oldest);
            entries.bytes -= weight;
        }
        Ok(script)
    }

    /// Removes a script, and frees its share of the cache.
    pub fn forget(&self, sha: &Sha) {
        let entries = &mut *self.0.lock();
        if entries.scripts.remove(sha).is_none() {
            return;
        }
        // The script was usually added a moment ago, so the search starts from the newest.
        let position = entries.oldest_first.iter().rposition(|(other, _)| other == sha);
        if let Some((_, weight)) = position.and_then(|index| entries.oldest_first.remove(index)) {
            entries.bytes -= weight;
        }
    }

    pub fn clear(&self) {
        *self.0.lock() = Entries::default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_script_that_is_forgotten_again_and_again_pushes_no_other_out() {
        let cache = ScriptCache::default();
        let valid = cache.keep(b"return 1").unwrap();
        let broken = [b'('; 100_000];
        for _ in 0..2 * MAX_CACHE_BYTES / broken.len() {
            cache.forget(&cache.keep(&broken).unwrap().sha);
        }
        assert!(cache.find(&valid.sha).is_some());
    }
}
