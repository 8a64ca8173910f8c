//! A command in any of the dialects.

use super::command::{Answer, Command};
use super::{binary, meta, text};
use ringcache_common::pipeline::Output;

/// A command, and how its reply is to be written.
#[derive(Debug)]
pub struct Request {
    pub(super) command: Command,
    pub(super) style: Style,
}

impl Request {
    /// Whether the connection ends after it.
    pub fn closes(&self) -> bool {
        matches!(self.command, Command::Quit | Command::Broken(_))
    }
}

#[derive(Debug)]
pub enum Style {
    Text(text::Style),
    Meta(Box<meta::Style>),
    Binary(binary::Style),
}

impl Style {
    /// Whether the client waits for no reply to a command that succeeds.
    pub fn is_quiet(&self) -> bool {
        match self {
            Self::Text(style) => style.noreply,
            Self::Meta(_) => false,
            Self::Binary(style) => style.is_quiet,
        }
    }

    #[inline]
    pub fn write(&self, key: &[u8], answer: &Answer, output: &mut Output) {
        match self {
            Self::Text(style) => style.write(key, answer, output),
            Self::Meta(style) => style.write(answer, output),
            Self::Binary(style) => style.write(key, answer, output),
        }
    }
}
