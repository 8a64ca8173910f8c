//! Start-up, signals and exit status.

use clap::error::{ContextKind, ErrorKind};
use clap::{ArgMatches, Command};
use parking_lot::Mutex;
use std::ffi::OsStr;
use std::io::Write;
use std::process::ExitCode;
use std::sync::Once;
use std::time::{Duration, Instant};
use tokio::signal::unix::{Signal, SignalKind, signal};

/// An error that ends the program.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fatal {
    /// Bad flags or config: exit status 2.
    #[error("{0}")]
    Usage(String),
    /// A failure at run time: exit status 1.
    #[error("{0}")]
    Runtime(String),
}

impl From<std::io::Error> for Fatal {
    fn from(error: std::io::Error) -> Self {
        Self::Runtime(error.to_string())
    }
}

impl From<clap::Error> for Fatal {
    /// Folds clap's message into one line, so that the last line of output names the cause.
    fn from(error: clap::Error) -> Self {
        let text = error.render().to_string();
        let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
        let cause =
            lines.take_while(|line| !["Usage:", "For more"].iter().any(|s| line.starts_with(s)));
        let cause = cause.collect::<Vec<_>>().join(" ").replace(" tip:", "; tip:");
        Self::Usage(cause.trim_start_matches("error: ").to_owned())
    }
}

/// A flag that people try although the program lacks it, and the advice to give them.
pub type Hint = (&'static str, &'static str);

/// Parses the command line. If that asks for the help or the version, prints it and exits.
///
/// If an unknown flag is among `hints`, the error gives the hint's advice.
pub fn arguments(command: Command, hints: &[Hint]) -> Result<ArgMatches, Fatal> {
    let mut command = without_service_links(command);
    command.try_get_matches_from_mut(std::env::args_os()).map_err(|error| {
        if !error.use_stderr() {
            error.exit();
        }
        if error.kind() == ErrorKind::UnknownArgument
            && let Some(given) = error.get(ContextKind::InvalidArg).map(ToString::to_string)
            && let Some((flag, advice)) = hints.iter().find(|(flag, _)| *flag == given)
        {
            return Fatal::Usage(format!("there is no {flag} here: {advice}"));
        }
        match variable_behind(&error, &command) {
            Some(name) => Fatal::Usage(format!("{} (from {name})", Fatal::from(error))),
            None => error.into(),
        }
    })
}

/// Stops flags from reading the environment variables that Kubernetes sets for a Service.
///
/// For a Service called `ringcache`, Kubernetes sets `RINGCACHE_PORT=tcp://10.0.0.1:8000` in every
/// pod of the namespace. That would otherwise be taken for the value of `--port`.
fn without_service_links(command: Command) -> Command {
    static LOGGED: Once = Once::new();
    let is_link = |name: &str| {
        let value = std::env::var(name).unwrap_or_default();
        let schemes = ["tcp://", "udp://", "sctp://"];
        name.ends_with("_PORT") && schemes.iter().any(|scheme| value.starts_with(scheme))
    };
    let mut ignored = Vec::new();
    let command = command.mut_args(|flag| match flag.get_env().and_then(OsStr::to_str) {
        Some(name) if is_link(name) => {
            ignored.push(name.to_owned());
            flag.env(None)
        }
        _ => flag,
    });
    if !ignored.is_empty() {
        let names = ignored.join(" and ");
        LOGGED
            .call_once(|| log::info!("ignoring {names}: Kubernetes sets such a URL for a Service"));
    }
    command
}

/// Returns the name of the environment variable that the refused value came from, if it came from
/// one. clap's own message names only the flag.
fn variable_behind(error: &clap::Error, command: &Command) -> Option<String> {
    let (flag, value) =
        (error.get(ContextKind::InvalidArg)?, error.get(ContextKind::InvalidValue)?);
    let name =
        command.get_arguments().find(|arg| arg.to_string() == flag.to_string())?.get_env()?;
    (std::env::var(name).ok()? == value.to_string()).then(|| name.display().to_string())
}

/// Sets up the log, raises the open-file limit, and runs `program`. Returns the exit status, after
/// printing the error if there is one.
pub fn run(program: impl Future<Output = Result<(), Fatal>>) -> ExitCode {
    init_logging();
    if let Err(error) = rlimit::increase_nofile_limit(1 << 20) {
        log::warn!("cannot raise the open-file limit: {error}");
    }
    let Err(fatal) = actix_web::rt::System::new().block_on(program) else {
        return ExitCode::SUCCESS;
    };
    // Other threads may still be running, and the error must be the last line of output.
    log::set_max_level(log::LevelFilter::Off);
    let _ = writeln!(std::io::stderr(), "error: {fatal}");
    ExitCode::from(if matches!(fatal, Fatal::Usage(_)) { 2 } else { 1 })
}

fn init_logging() {
    // actix is quietened, since it logs every worker's start, and every malformed request as an
    // error.
    env_logger::Builder::new()
        .filter_level(log::LevelFilter::Info)
        .filter_module("actix_server", log::LevelFilter::Warn)
        .filter_module("actix_http", log::LevelFilter::Off)
        .parse_default_env()
        .format_timestamp_millis()
        .format_target(false)
        .init();
}

/// Prints a line to standard output. Unlike `println!`, this does not panic if the output is
/// closed.
pub fn say(line: impl std::fmt::Display) {
    let _ = std::io::stdout().write_all(format!("{line}\n").as_bytes());
}

/// A warning that is logged at most once a minute. It remembers when it was last logged.
#[derive(Default)]
pub struct RateLimitedWarning(Mutex<Option<Instant>>);

impl RateLimitedWarning {
    const GAP: Duration = Duration::from_secs(60);

    /// Makes a warning that has not been logged yet.
    pub const fn new() -> Self {
        Self(Mutex::new(None))
    }

    /// Logs the result of `text`, unless this warning has been logged within the last minute.
    pub fn warn(&self, text: impl FnOnce() -> String) {
        let mut last = self.0.lock();
        if last.is_none_or(|last| last.elapsed() >= Self::GAP) {
            *last = Some(Instant::now());
            log::warn!("{} (logged at most once in {:?})", text(), Self::GAP);
        }
    }
}

/// Starts to catch SIGHUP, and returns the stream of those signals.
pub fn hangups() -> Result<Signal, Fatal> {
    Ok(signal(SignalKind::hangup())?)
}

/// The signals that tell a program to stop: SIGTERM and SIGINT.
pub struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

impl StopSignals {
    /// Starts to catch both signals. One that arrives before [`Self::received`] is called is not
    /// lost.
    pub fn catch() -> Result<Self, Fatal> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    /// Waits for either signal, and logs which one came.
    pub async fn received(&mut self) {
        let name = tokio::select! {
            _ = self.terminate.recv() => "SIGTERM",
            _ = self.interrupt.recv() => "SIGINT",
        };
        log::info!("stopping on {name}");
    }
}
