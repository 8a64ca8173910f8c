//! The progress bar of the subcommands that take a while.

use indicatif::{ProgressBar, ProgressStyle};
use ringcache_common::program::Fatal;

/// Creates a bar that is full at position `steps`. It is drawn only if stderr is a terminal.
pub fn progress_bar(title: String, steps: u64) -> Result<ProgressBar, Fatal> {
    let style = ProgressStyle::with_template("{prefix} [{bar:30}] {percent:>3}% {msg} {elapsed}");
    let style = style.map_err(|error| Fatal::Runtime(error.to_string()))?.progress_chars("=> ");
    Ok(ProgressBar::new(steps).with_style(style).with_prefix(title))
}
