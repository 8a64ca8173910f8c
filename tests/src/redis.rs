use crate::Client;
use std::fmt;
use std::io::{self, BufRead, Read};
use std::net::SocketAddr;

/// A reply in RESP2 or RESP3. It prints as `+OK`, `:1`, `"value"` or `*[:1, :2]`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reply {
    /// A reply of one line, with its mark.
    Line(String),
    /// A string.
    Bulk(String),
    /// An array, a set or a map, with its mark.
    List(char, Vec<Reply>),
}

impl fmt::Display for Reply {
    fn fmt(&self, to: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Line(line) => write!(to, "{line}"),
            Self::Bulk(text) => write!(to, "\"{text}\""),
            Self::List(mark, items) => write!(
                to,
                "{mark}[{}]",
                Vec::from_iter(items.iter().map(Self::to_string)).join(", ")
            ),
        }
    }
}

impl Reply {
    /// What is in a list.
    #[track_caller]
    pub fn items(&self) -> &[Self] {
        let Self::List(_, items) = self else { panic!("not a list: {self}") };
        items
    }

    /// What is in a string.
    #[track_caller]
    pub fn text(&self) -> &str {
        let Self::Bulk(text) = self else { panic!("not a string: {self}") };
        text
    }
}

/// A connection to a Redis port.
pub struct Redis(pub Client);

impl Redis {
    /// A client that has not connected yet.
    pub fn new(address: SocketAddr) -> Self {
        Self(Client::new(address))
    }

    /// The bytes of a command.
    pub fn encode(words: &[impl AsRef<str>]) -> String {
        let bulk = |word: &str| format!("${}\r\n{word}\r\n", word.len());
        format!(
            "*{}\r\n{}",
            words.len(),
            String::from_iter(words.iter().map(|word| bulk(word.as_ref())))
        )
    }

    /// Reads one reply.
    pub fn receive(&mut self) -> io::Result<Reply> {
        let mut line = String::new();
        self.0.stream()?.read_line(&mut line)?;
        let line = line.strip_suffix("\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok(match (char::from(line.as_bytes()[0]), line[1..].parse::<usize>()) {
            ('$' | '=', Ok(length)) => {
                let mut bytes = vec![0; length + 2];
                self.0.stream()?.read_exact(&mut bytes)?;
                assert!(bytes.ends_with(b"\r\n"));
                Reply::Bulk(String::from_utf8_lossy(&bytes[..length]).into())
            }
            (mark @ ('*' | '~' | '%'), Ok(count)) => {
                let count = if mark == '%' { 2 * count } else { count };
                Reply::List(mark, (0..count).map(|_| self.receive()).collect::<Result<_, _>>()?)
            }
            _ => Reply::Line(line.into()),
        })
    }

    /// One exchange.
    #[track_caller]
    pub fn command(&mut self, words: &[impl AsRef<str>]) -> Reply {
        self.0.send_raw(Self::encode(words)).unwrap();
        self.receive().unwrap()
    }

    /// Sends commands together, and returns their replies. Both have `; ` between them.
    #[track_caller]
    pub fn call(&mut self, commands: &str) -> String {
        let encode = |command: &str| Self::encode(&Vec::from_iter(command.split(' ')));
        self.0.send_raw(String::from_iter(commands.split("; ").map(encode))).unwrap();
        Vec::from_iter(commands.split("; ").map(|_| self.receive().unwrap().to_string())).join("; ")
    }
}
