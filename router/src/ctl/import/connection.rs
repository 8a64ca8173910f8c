//! A small Redis client for the import. The caller limits the size of each reply, so that no server
//! can make the import run out of memory.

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

/// The time limit for connecting, and for sending the queued commands and reading one reply.
const IO_TIMEOUT: Duration = Duration::from_secs(30);
/// The most bytes in one line of a reply, and in a cursor. A longer one ends the import.
const MAX_LINE: u64 = 4096;
const READ_BUFFER: usize = 64 * 1024;
/// The memory that an item of a page takes besides its contents. It counts toward the page's limit.
const ITEM_BYTES: u64 = size_of::<Bytes>() as u64;

/// A RESP2 reply. For an array this is only the header, and the items are read as further replies.
#[derive(Debug, PartialEq)]
pub enum Reply {
    Status(String),
    Error(String),
    Integer(i64),
    Bulk(Bytes),
    /// A bulk string that was over the caller's limit. Its bytes have been read and discarded.
    TooLong,
    Null,
    /// The header of an array with this many items.
    List(u64),
}

/// The reply to `SCAN`, `HSCAN`, `SSCAN` or `ZSCAN`.
pub struct Page {
    /// The cursor for the next page, or `None` if the scan is complete.
    pub next_cursor: Option<Bytes>,
    /// The page's items, or `None` if together they were over the caller's limit.
    pub items: Option<Vec<Bytes>>,
}

/// A connection to a Redis, on which commands can be pipelined.
pub struct Connection {
    /// "Redis host:port", with which error messages start.
    name: String,
    stream: BufReader<Box<dyn Transport>>,
    /// The queued commands, which the next [`Self::receive`] sends.
    unsent: Vec<u8>,
}

impl Connection {
    /// Connects, signs in and selects the database.
    pub async fn open(url: &RedisUrl, credentials: &Credentials) -> Result<Self, Fatal> {
        let name = format!("Redis {}", url.address.to_string().trim_start_matches("https://"));
        let failed = |cause: &dyn Display| Fatal::Runtime(format!("{name}: {cause}"));
        let dialer = credentials.dialer(url.address.is_tls());
        let uri = url.address.url("/").parse();
        let stream =
            timeout(IO_TIMEOUT, dialer.connect(&uri.map_err(|error| failed(&error))?)).await;
        let stream =
            stream.map_err(|_| failed(&format_args!("no connection in {IO_TIMEOUT:?}")))?;
        let stream = stream.map_err(|error| match error {
            actix_tls::connect::ConnectError::Io(error) => failed(&error),
            error => failed(&error),
        })?;
        let stream = BufReader::with_capacity(READ_BUFFER, stream);
        let mut connection = Self { name, stream, unsent: Vec::new() };
        connection.sign_in(url).await?;
        if url.database != 0 {
            connection.call(&[b"SELECT", url.database.to_string().as_bytes()]).await?;
        }
        Ok(connection)
    }

    /// Sends `AUTH`, if `url` has a password.
    async fn sign_in(&mut self, url: &RedisUrl) -> Result<(), Fatal> {
        let Some(password) = &url.password else { return Ok(()) };
        match &url.user {
            Some(user) => self.call(&[b"AUTH", user, password]).await?,
            None => self.call(&[b"AUTH", password]).await?,
        };
        Ok(())
    }

    /// Returns an error that names this Redis and `cause`, for ending the import.
    pub fn failed(&self, cause: impl Display) -> Fatal {
        Fatal::Runtime(format!("{}: {cause}", self.name))
    }

    /// Returns the error for a reply that no Redis would give.
    pub fn unexpected(&self) -> Fatal {
        self.failed("it does not answer as a Redis does; one that speaks TLS needs rediss://")
    }

    /// Runs a command whose reply is a status or an integer. An error reply ends the import.
    pub async fn call(&mut self, words: &[&[u8]]) -> Result<Reply, Fatal> {
        self.queue(words);
        match self.receive(0).await? {
            Reply::Error(text) if text.starts_with("NOAUTH") => {
                Err(self.failed("it needs a password: give --password-file"))
            }
            // The error for an unknown command quotes its arguments, which here is the password.
            Reply::Error(text) if words[0] == b"AUTH" && text.contains("with args") => {
                Err(self.failed("it does not know AUTH"))
            }
            Reply::Error(text) => Err(self.failed(text)),
            reply => Ok(reply),
        }
    }

    /// Queues a command. The next [`Self::receive`] sends all queued commands together.
    pub fn queue(&mut self, words: &[&[u8]]) {
        self.unsent.extend(format!("*{}\r\n", words.len()).bytes());
        for word in words {
            self.unsent.extend(format!("${}\r\n", word.len()).bytes());
            self.unsent.extend_from_slice(word);
            self.unsent.extend_from_slice(b"\r\n");
        }
    }

    /// Sends the queued commands, and reads the next reply. A bulk string of more than `limit`
    /// bytes gives [`Reply::TooLong`], so pass 0 where no string is expected.
    pub async fn receive(&mut self, limit: u64) -> Result<Reply, Fatal> {
        let exchange = async {
            if !self.unsent.is_empty() {
                self.stream.write_all(&std::mem::take(&mut self.unsent)).await?;
                self.stream.flush().await?;
            }
            read_reply(&mut self.stream, limit).await
        };
        match timeout(IO_TIMEOUT, exchange).await {
            Ok(Ok(reply)) => Ok(reply),
            Ok(Err(error)) if error.kind() == io::ErrorKind::InvalidData => Err(self.unexpected()),
            Ok(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Err(self.failed("it has closed the connection"))
            }
            Ok(Err(error)) => Err(self.failed(error)),
            Err(_) => Err(self.failed(format_args!("no answer in {IO_TIMEOUT:?}"))),
        }
    }

    /// Reads the reply to a scan, whose items may take up to `limit` bytes of memory in all. The
    /// inner error is an error reply of the Redis, after which the connection is still usable.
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
        let mut items = Some(Vec::new());
        let mut bytes_left = limit;
        for _ in 0..count {
            match self.receive(bytes_left).await? {
                Reply::Bulk(item) if bytes_left >= ITEM_BYTES + item.len() as u64 => {
                    bytes_left -= ITEM_BYTES + item.len() as u64;
                    if let Some(items) = &mut items {
                        items.push(item);
                    }
                }
                // The remaining items must still be read, to reach the next reply.
                Reply::Bulk(_) | Reply::TooLong => {
                    items = None;
                    bytes_left = 0;
                }
                _ => return Err(self.unexpected()),
            }
        }
        Ok(Ok(Page { next_cursor: Some(cursor).filter(|cursor| cursor != "0"), items }))
    }
}

/// Reads one reply, and discards a bulk string of more than `limit` bytes. Anything that is not
/// RESP2 gives [`io::ErrorKind::InvalidData`].
async fn read_reply(stream: &mut (impl AsyncBufReadExt + Unpin), limit: u64) -> io::Result<Reply> {
    let malformed = || io::Error::from(io::ErrorKind::InvalidData);
    let mut line = Vec::new();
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
