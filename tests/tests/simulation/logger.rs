//! The simulation's logger. It prints what `RUST_LOG` asks for, and lets a test watch for one line.

use log::{LevelFilter, Log, Metadata, Record};
use std::cell::Cell;

thread_local! {
    /// The line that this thread's test is waiting for. It is cleared once the line is logged.
    static AWAITED_LINE: Cell<Option<&'static str>> = const { Cell::new(None) };
}

struct Logger(env_logger::Logger);

impl Log for Logger {
    fn enabled(&self, _: &Metadata) -> bool {
        true
    }

    fn log(&self, record: &Record) {
        if AWAITED_LINE.get().is_some_and(|line| record.args().as_str() == Some(line)) {
            AWAITED_LINE.set(None);
        }
        self.0.log(record);
    }

    fn flush(&self) {
        self.0.flush();
    }
}

/// Installs the logger, unless that has been done.
pub fn install() {
    static ONCE: std::sync::Once = std::sync::Once::new();
    ONCE.call_once(|| {
        let filter = env_logger::Env::default().default_filter_or("off");
        let printer = env_logger::Builder::from_env(filter).format_timestamp(None).build();
        log::set_boxed_logger(Box::new(Logger(printer))).unwrap();
        log::set_max_level(LevelFilter::Trace);
    });
}

/// Runs `work`, and also returns whether it has logged exactly `line` on this thread.
pub fn watch_for<T>(line: &'static str, work: impl FnOnce() -> T) -> (T, bool) {
    AWAITED_LINE.set(Some(line));
    let result = work();
    (result, AWAITED_LINE.take().is_none())
}
