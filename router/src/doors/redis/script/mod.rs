//! Lua scripts.
//!
//! A script runs on a [`Draft`] of its one key, as the edit of an update, so it is atomic. It gets
//! an interpreter of its own, on a thread that serves no connection.
//!
//! | module | job |
//! |---|---|
//! | `sandbox`, `prelude.lua` | the interpreter, its limits, and what a script may call |
//! | `convert` | replies to Lua values, and back |
//! | `json` | `cjson` |
//! | `patterns` | Lua's patterns, by a matcher that can be stopped |

mod convert;
mod json;
mod patterns;
mod sandbox;

use super::args::Args;
use super::reply::{Answer, Refusal, Reply};
use crate::commands::Draft;
use crate::data::Limits;
use ahash::AHashMap;
use bytes::Bytes;
use parking_lot::Mutex;
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use sandbox::Sandbox;
use std::collections::VecDeque;
use std::time::Duration;
use tokio::sync::Semaphore;

/// So many scripts run at once, and another waits this long at most.
const AT_ONCE: usize = 4;
const PATIENCE: Duration = Duration::from_secs(10);
/// Compiling cannot be stopped, and can take time that grows with the square of the length.
const MAX_SCRIPT: u64 = 128 * 1024;
/// What any script may allocate. It may take more by a multiple of its value and its arguments.
const MEMORY: u64 = 8 << 20;
const MEMORY_FOR_EACH_BYTE: u64 = 4;
/// The oldest scripts are forgotten beyond this. Clients then load them again.
const KEPT_BYTES: usize = 8 << 20;
/// Roughly what keeping a script takes besides its text.
const SCRIPT_BYTES: usize = 256;

#[derive(Clone)]
struct Script {
    sha: String,
    text: Bytes,
}

/// A script, and what it is called with.
#[derive(Clone)]
pub struct Invocation {
    script: Script,
    /// The one key that it may use.
    pub key: Option<Key>,
    /// How many of `words` are that key. The rest are its arguments.
    keys: usize,
    words: Vec<Bytes>,
}

/// The scripts of a router.
pub struct Scripts {
    kept: Mutex<Kept>,
    turns: Semaphore,
}

#[derive(Default)]
struct Kept {
    texts: AHashMap<String, Bytes>,
    oldest_first: VecDeque<String>,
    bytes: usize,
}

impl Default for Scripts {
    fn default() -> Self {
        Self { kept: Mutex::default(), turns: Semaphore::new(AT_ONCE) }
    }
}

fn sha1(bytes: &[u8]) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA1_FOR_LEGACY_USE_ONLY, bytes);
    digest.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Script {
    fn new(text: Bytes) -> Result<Self, Refusal> {
        if text.len() as u64 > MAX_SCRIPT {
            return Err(Error::too_large("for a script", MAX_SCRIPT).into());
        }
        Ok(Self { sha: sha1(&text), text })
    }

    /// Reads `numkeys key ... arg ...`.
    fn with(self, args: &mut Args) -> Result<Invocation, Refusal> {
        let keys = usize::try_from(args.integer()?)
            .map_err(|_| Refusal::new("Number of keys can't be negative"))?;
        let too_few = || Refusal::new("Number of keys can't be greater than number of args");
        let named = args.rest().get(..keys).ok_or_else(too_few)?;
        if named.iter().any(|key| *key != named[0]) {
            return Err(Refusal::not_atomic("a script on several keys"));
        }
        let key = named.first().cloned().map(Key::new).transpose()?;
        Ok(Invocation { script: self, key, keys, words: args.rest().to_vec() })
    }
}

impl Invocation {
    /// Whether the arguments of an `EVAL` or an `EVALSHA` declare a key.
    pub fn has_a_key(args: &Args) -> bool {
        args.rest().get(1).is_some_and(|count| count != "0")
    }
}

impl Scripts {
    /// `EVAL script numkeys ...`
    pub fn given(&self, args: &mut Args) -> Result<Invocation, Refusal> {
        let script = Script::new(args.word()?)?;
        // At once, since an `EVALSHA` of it may follow before it has run.
        self.keep(&script);
        script.with(args)
    }

    /// `EVALSHA sha numkeys ...`
    pub fn known(&self, args: &mut Args) -> Result<Invocation, Refusal> {
        let script = self.find(&args.word()?);
        script
            .ok_or_else(|| Refusal::coded("NOSCRIPT No matching script. Please use EVAL."))?
            .with(args)
    }

    /// `SCRIPT LOAD | EXISTS | FLUSH`
    pub async fn manage(&self, mut args: Args, limits: &Limits) -> Answer {
        match args.option().unwrap_or_default().as_str() {
            "LOAD" => {
                args.expect("load", 1..=1)?;
                let script = Script::new(args.word()?)?;
                self.in_a_sandbox(&script, 0, limits, |_| ()).await?;
                Ok(Reply::bulk(script.sha))
            }
            "EXISTS" => {
                args.expect("exists", 1..)?;
                Ok(Reply::Array(
                    args.rest()
                        .iter()
                        .map(|sha| Reply::yes_or_no(self.find(sha).is_some()))
                        .collect(),
                ))
            }
            "FLUSH" => {
                args.flush_mode()?;
                *self.kept.lock() = Kept::default();
                Ok(Reply::OK)
            }
            "KILL" => {
                Err(Refusal::coded("NOTBUSY a script that runs too long is stopped by itself"))
            }
            other => Err(args.unknown_subcommand(other)),
        }
    }

    /// Runs a script on `draft`. One that is stopped leaves that as it was.
    pub async fn run(&self, invocation: &Invocation, draft: &mut Draft, limits: &Limits) -> Answer {
        let inputs = invocation.words.iter().chain(draft.value());
        let input_bytes = inputs.map(|bytes| bytes.len() as u64 + 16).sum();
        let (call, copy, own_limits) = (invocation.clone(), draft.clone(), limits.clone());
        let run = move |sandbox: Sandbox| sandbox.run(&call, copy, &own_limits);
        let (reply, edited) =
            self.in_a_sandbox(&invocation.script, input_bytes, limits, run).await??;
        *draft = edited;
        // It may have found nothing to change only because the key's node is out.
        draft.count_as_write();
        Ok(reply)
    }

    /// Compiles `script`, keeps it, and hands it to `work`.
    async fn in_a_sandbox<T: Send + 'static>(
        &self,
        script: &Script,
        input_bytes: u64,
        limits: &Limits,
        work: impl FnOnce(Sandbox) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let busy =
            |_| Error::Overloaded(format!("other scripts kept this one waiting for {PATIENCE:?}"));
        let _turn = tokio::time::timeout(PATIENCE, self.turns.acquire()).await.map_err(busy)?;
        let more = MEMORY_FOR_EACH_BYTE * (input_bytes + script.text.len() as u64);
        let (_held, text) = (limits.budget.reserve(more)?, script.text.clone());
        let task =
            tokio::task::spawn_blocking(move || Sandbox::new(&text, MEMORY + more).map(work));
        let result =
            task.await.map_err(|_| Error::Unavailable("the script was abandoned".into()))??;
        self.keep(script);
        Ok(result)
    }

    fn find(&self, sha: &[u8]) -> Option<Script> {
        let sha = str::from_utf8(sha).ok().filter(|sha| sha.len() == 40)?.to_ascii_lowercase();
        Some(Script { text: self.kept.lock().texts.get(&sha)?.clone(), sha })
    }

    fn keep(&self, Script { sha, text }: &Script) {
        let kept = &mut *self.kept.lock();
        if kept.texts.contains_key(sha) {
            return;
        }
        kept.texts.insert(sha.clone(), Bytes::copy_from_slice(text));
        kept.oldest_first.push_back(sha.clone());
        kept.bytes += text.len() + SCRIPT_BYTES;
        while kept.bytes > KEPT_BYTES
            && let Some(oldest) = kept.oldest_first.pop_front()
        {
            kept.bytes -= kept.texts.remove(&oldest).map_or(0, |text| text.len() + SCRIPT_BYTES);
        }
    }
}
