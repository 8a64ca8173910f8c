//! The counts behind `INFO commandstats` and `INFO errorstats`.

use super::table::CommandId;
use parking_lot::Mutex;
use ringcache_common::program::counter::ThreadCounter;
use std::collections::BTreeMap;
use std::sync::Arc;

/// The most error codes that are listed, as in Redis, since a script can make up any code. An error
/// with a further code counts only in the total.
const MAX_ERROR_CODES: usize = 128;
/// The longest error code. An error whose first word is longer counts as `ERR`.
const MAX_CODE_BYTES: usize = 32;

/// One thread's counts of one command.
#[derive(Default)]
pub struct CommandCounts {
    /// The calls that have run, whether or not they failed.
    pub calls: ThreadCounter,
    /// The total time of the calls. Each call counts with its share of its round's time.
    pub nanoseconds: ThreadCounter,
    /// The calls that were refused before their arguments were parsed. They are not among `calls`.
    pub rejected: ThreadCounter,
    /// The `calls` that ended with an error reply.
    pub failed: ThreadCounter,
}

/// One thread's counts of all commands, indexed by [`CommandId`]. Only that thread adds to them.
pub struct ThreadCounts(Box<[CommandCounts]>);

impl ThreadCounts {
    #[inline]
    pub fn of(&self, command: CommandId) -> &CommandCounts {
        &self.0[command.index()]
    }
}

/// The number of error replies, in total and for each code.
#[derive(Default)]
struct Errors {
    total: u64,
    by_code: BTreeMap<String, u64>,
}

/// The counts of all threads.
#[derive(Default)]
pub struct Counts {
    threads: Mutex<Vec<Arc<ThreadCounts>>>,
    errors: Mutex<Errors>,
}

impl Counts {
    /// Creates a thread's counts, and includes them in the sums that `INFO` reports.
    pub fn for_a_new_thread(&self) -> Arc<ThreadCounts> {
        let counts = ThreadCounts(CommandId::all().map(|_| CommandCounts::default()).collect());
        self.threads.lock().push_mut(Arc::new(counts)).clone()
    }

    /// Counts an error reply under its first word, or under `ERR` if that word does not look like a
    /// code.
    pub fn add_error(&self, text: &str) {
        let is_a_code = |word: &&str| {
            (1..=MAX_CODE_BYTES).contains(&word.len())
                && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        };
        let code = text.split(' ').next().filter(is_a_code).unwrap_or("ERR");
        let errors = &mut *self.errors.lock();
        errors.total += 1;
        if let Some(count) = errors.by_code.get_mut(code) {
            *count += 1;
        } else if errors.by_code.len() < MAX_ERROR_CODES {
            errors.by_code.insert(code.into(), 1);
        }
    }

    pub fn error_replies(&self) -> u64 {
        self.errors.lock().total
    }

    /// Returns the lines of `INFO errorstats`.
    pub fn error_lines(&self) -> Vec<String> {
        let line = |(code, count)| format!("errorstat_{code}:count={count}");
        self.errors.lock().by_code.iter().map(line).collect()
    }

    /// Returns the lines of `INFO commandstats`, one for each command that has been called.
    pub fn command_lines(&self) -> Vec<String> {
        let threads = self.threads.lock();
        let line = |command: CommandId| {
            let sum = |count: fn(&CommandCounts) -> &ThreadCounter| {
                threads.iter().map(|thread| count(thread.of(command)).get()).sum::<u64>()
            };
            let calls = sum(|counts| &counts.calls);
            let micros = sum(|counts| &counts.nanoseconds) / 1000;
            let rejected = sum(|counts| &counts.rejected);
            let failed = sum(|counts| &counts.failed);
            let name = command.name();
            let mean = micros as f64 / calls.max(1) as f64;
            (calls + rejected > 0).then(|| {
                format!(
                    "cmdstat_{name}:calls={calls},usec={micros},usec_per_call={mean:.2},\
                    rejected_calls={rejected},failed_calls={failed}"
                )
            })
        };
        CommandId::all().filter_map(line).collect()
    }
}
