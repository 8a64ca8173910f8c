//! A parsed request in any of the dialects.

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
    /// Whether the connection is closed after this request's reply.
    pub fn closes(&self) -> bool {
        matches!(self.command, Command::Quit | Command::Broken(_))
    }
}

/// All that a dialect must remember about a request in order to write the reply.
#[derive(Debug)]
pub enum Style {
    Text(text::Style),
    Meta(Box<meta::Style>),
    Binary(binary::Style),
}

impl Style {
    /// Whether the client expects no reply if the command succeeds. Only `flush_all` acts on this,
    /// and the meta dialect has no such command.
    pub fn is_quiet(&self) -> bool {
        match self {
            Self::Text(style) => style.noreply,
            Self::Meta(_) => false,
            Self::Binary(style) => style.is_quiet,
        }
    }

    /// Writes the reply for `answer`, if the style calls for one. `key` is the request's key, which
    /// is empty if it has none.
    #[inline]
    pub fn write(&self, key: &[u8], answer: &Answer, output: &mut Output) {
        match self {
            Self::Text(style) => style.write(key, answer, output),
            Self::Meta(style) => style.write(answer, output),
            Self::Binary(style) => style.write(key, answer, output),
        }
    }
}
