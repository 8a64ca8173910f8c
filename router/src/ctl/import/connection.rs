//! Sends commands to a Redis, and reads its replies. What a reply may take is bounded, whatever comes.

use super::url::RedisUrl;
use crate::outbound::client::Credentials;
use bytes::Bytes;
use ringcache_common::client::Transport;
use ringcache_common::program::Fatal;
use ringcache_common::text::printable;
use std::fmt::Display;
use std::io;
use std::time::Duration;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::time::timeout;

/// The longest wait for a connection, for a write, or for a reply.
const PATIENCE: Duration = Duration::from_secs(30);
const MAX_LINE: u64 = 4096;
const READ_BUFFER: usize = 64 * 1024;
/// What an item of a page counts as, besides its bytes.
const ITEM_BYTES: u64 = size_of::<Bytes>() as u64;

/// A reply of RESP2, or the start of one that is a list.
#[derive(Debug, PartialEq)]
pub enum Reply {
    Status(String),
    Error(String),
    Integer(i64),
    Bulk(Bytes),
    /// A string that was over the limit, and has been passed over.
    TooLong,
    Null,
    /// So many replies follow.
    List(u64),
}

/// The reply to `SCAN`, or to its like for a collection.
pub struct Page {
    /// `None` at the end.
    pub next: Option<Bytes>,
    /// `None` if they were over the limit.
    pub items: Option<Vec<Bytes>>,
}

pub struct Connection {
    /// For errors.
    name: String,
    stream: BufReader<Box<dyn Transport>>,
    unsent: Vec<u8>,
}

impl Connection {
    /// Connects, signs in and selects the database.
    pub async fn open(url: &RedisUrl, trust: &Credentials) -> Result<Self, Fatal> {
        let name = format!("Redis {}", url.address.to_string().trim_start_matches("https://"));
        let failed = |cause: &dyn Display| Fatal::Runtime(format!("{name}: {cause}"));
        let (dialer, uri) = (trust.dialer(url.address.is_tls()), url.address.url("/").parse());
        let stream = timeout(PATIENCE, dialer.connect(&uri.map_err(|error| failed(&error))?)).await;
        let stream = stream.map_err(|_| failed(&format_args!("no connection in {PATIENCE:?}")))?;
        let stream = stream.map_err(|error| match error {
            actix_tls::connect::ConnectError::Io(error) => failed(&error),
            error => failed(&error),
        })?;
        let stream = BufReader::with_capacity(READ_BUFFER, stream);
        let mut connection = Self { name, stream, unsent: Vec::new() };
        match (&url.user, &url.password) {
            (Some(user), Some(password)) => {
                drop(connection.call(&[b"AUTH", user, password]).await?)
            }
            (None, Some(password)) => drop(connection.call(&[b"AUTH", password]).await?),
            (_, None) => {}
        }
        if url.database != 0 {
            connection.call(&[b"SELECT", url.database.to_string().as_bytes()]).await?;
        }
        Ok(connection)
    }

    /// The error that ends the import.
    pub fn failed(&self, cause: impl Display) -> Fatal {
        Fatal::Runtime(format!("{}: {cause}", self.name))
    }

    pub fn unexpected(&self) -> Fatal {
        self.failed("it does not answer as a Redis does; one that speaks TLS needs rediss://")
    }

    /// Runs a command that must succeed, and whose reply is short.
    pub async fn call(&mut self, words: &[&[u8]]) -> Result<Reply, Fatal> {
        self.queue(words);
        match self.receive(0).await? {
            Reply::Error(text) if text.starts_with("NOAUTH") => {
                Err(self.failed("it needs a password: give --password-file"))
            }
            // A server that does not know `AUTH` repeats its arguments.
            Reply::Error(text) if words[0] == b"AUTH" && text.contains("with args") => {
                Err(self.failed("it does not know AUTH"))
            }
            Reply::Error(text) => Err(self.failed(text)),
            reply => Ok(reply),
        }
    }

    /// Adds a command to those that leave when a reply is next asked for.
    pub fn queue(&mut self, words: &[&[u8]]) {
        self.unsent.extend(format!("*{}\r\n", words.len()).bytes());
        for word in words {
            self.unsent.extend(format!("${}\r\n", word.len()).bytes());
            self.unsent.extend_from_slice(word);
            self.unsent.extend_from_slice(b"\r\n");
        }
    }

    /// The next reply. A string of over `limit` bytes is passed over.
    pub async fn receive(&mut self, limit: u64) -> Result<Reply, Fatal> {
        let exchange = async {
            if !self.unsent.is_empty() {
                self.stream.write_all(&std::mem::take(&mut self.unsent)).await?;
                self.stream.flush().await?;
            }
            read_reply(&mut self.stream, limit).await
        };
        match timeout(PATIENCE, exchange).await {
            Ok(Ok(reply)) => Ok(reply),
            Ok(Err(error)) if error.kind() == io::ErrorKind::InvalidData => Err(self.unexpected()),
            Ok(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Err(self.failed("it has closed the connection"))
            }
            Ok(Err(error)) => Err(self.failed(error)),
            Err(_) => Err(self.failed(format_args!("no answer in {PATIENCE:?}"))),
        }
    }

    /// The next reply, which is to a scan. The inner error is the server's own.
    pub async fn receive_page(&mut self, limit: u64) -> Result<Result<Page, String>, Fatal> {
        match self.receive(0).await? {
            Reply::List(2) => {}
            Reply::Error(text) => return Ok(Err(text)),
            _ => return Err(self.unexpected()),
        }
        let (Reply::Bulk(cursor), Reply::List(count)) =
            (self.receive(MAX_LINE).await?, self.receive(0).await?)
        else {
            return Err(self.unexpected());
        };
        let (mut items, mut room) = (Some(Vec::new()), limit);
        for _ in 0..count {
            match self.receive(room).await? {
                Reply::Bulk(item) if room >= ITEM_BYTES + item.len() as u64 => {
                    room -= ITEM_BYTES + item.len() as u64;
                    items.iter_mut().for_each(|items| items.push(item.clone()));
                }
                Reply::Bulk(_) | Reply::TooLong => (items, room) = (None, 0),
                _ => return Err(self.unexpected()),
            }
        }
        Ok(Ok(Page { next: Some(cursor).filter(|cursor| cursor != "0"), items }))
    }
}

async fn read_reply(stream: &mut (impl AsyncBufReadExt + Unpin), limit: u64) -> io::Result<Reply> {
    let (mut line, malformed) = (Vec::new(), || io::Error::from(io::ErrorKind::InvalidData));
    if stream.take(MAX_LINE).read_until(b'\n', &mut line).await? == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    let [mark, text @ .., b'\r', b'\n'] = &line[..] else { return Err(malformed()) };
    let number = str::from_utf8(text).ok().and_then(|digits| digits.parse::<i64>().ok());
    Ok(match (mark, number) {
        (b'+', _) => Reply::Status(printable(text)),
        (b'-', _) => Reply::Error(printable(text)),
        (b':', Some(number)) => Reply::Integer(number),
        (b'$' | b'*', Some(-1)) => Reply::Null,
        (b'*', Some(count @ 0..)) => Reply::List(count as u64),
        (b'$', Some(length @ 0..)) if length as u64 > limit => {
            tokio::io::copy_buf(&mut stream.take(length as u64 + 2), &mut tokio::io::sink())
                .await?;
            Reply::TooLong
        }
        (b'$', Some(length @ 0..)) => {
            let mut bytes = vec![0; length as usize + 2];
            stream.read_exact(&mut bytes).await?;
            if !bytes.ends_with(b"\r\n") {
                return Err(malformed());
            }
            bytes.truncate(length as usize);
            Reply::Bulk(bytes.into())
        }
        _ => return Err(malformed()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn replies_are_read_within_their_limit_and_anything_else_is_an_error() {
        let mut stream = &b"$5\r\nlarge\r\n$2\r\nok\r\n*-1\r\n-ERR \x1b\r\n"[..];
        let error = Reply::Error("ERR \\u{1b}".into());
        for expected in [Reply::TooLong, Reply::Bulk("ok".into()), Reply::Null, error] {
            assert_eq!(read_reply(&mut stream, 2).await.unwrap(), expected);
        }
        let endless = "+".repeat(5000);
        for bad in
            ["", "\r\n", "HTTP/1.1 400\r\n", "$-2\r\n", ":x\r\n", "$1\r\nabc", "$2\r\na", &endless]
        {
            assert!(read_reply(&mut bad.as_bytes(), 2).await.is_err(), "{bad}");
        }
    }
}
