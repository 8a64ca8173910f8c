//! Scans the keys of a Redis, and reads each into an entry for the [`Sender`].
//!
//! The Redis is still serving its clients, so the import must not block it or make it buffer more
//! than a few megabytes of replies. The reader therefore asks for the sizes of values first,
//! fetches only a few megabytes of values at a time, and reads collections page by page.

use super::connection::{Connection, Page, Reply};
use super::sending::Sender;
use crate::commands::ImportEntry;
use crate::doors::redis::value_of_score;
use bytes::Bytes;
use ringcache_common::key::Key;
use ringcache_common::link::EntryKind;
use ringcache_common::program::Fatal;
use ringcache_common::table::Member;
use std::time::Duration;

/// The `COUNT` of each `SCAN`.
const KEYS_PER_PAGE: &[u8] = b"1000";
/// The most memory for the keys of one `SCAN` reply. A larger reply ends the import.
const MAX_PAGE_BYTES: u64 = 64 << 20;
/// Values are fetched in pipelined *chunks* of about this many bytes.
const CHUNK_BYTES: u64 = 2 << 20;
/// The highest `COUNT` in the scan of a collection. A collection under [`CHUNK_BYTES`] starts here.
const MAX_MEMBERS_PER_PAGE: u64 = 1024;
/// The first `COUNT` for a collection that is large or of unknown size, since its members may be
/// large too. The `COUNT` grows as long as the pages turn out to be small.
const FIRST_PAGE_OF_LARGE_COLLECTION: u64 = 4;

/// The result of reading one key's value.
enum Content {
    /// A string, or the members of a collection as a packed list.
    Whole(Bytes),
    /// The key has expired or was deleted since the scan listed it.
    Gone,
    /// The value cannot be imported, for this cause.
    Skipped(String),
}

/// A collection that is being read.
struct Collection<'a> {
    key: &'a Bytes,
    kind: EntryKind,
    /// The members that have been read so far, as a packed list.
    members: Vec<u8>,
    /// The cursor of the next page, or `None` once the scan has ended or been given up.
    next_cursor: Option<Bytes>,
    /// The `COUNT` for the next page.
    page_size: u64,
    /// Why the scan was given up, if it was.
    skip_cause: Option<String>,
}

/// Reads all keys of one Redis database.
pub struct Reader {
    redis: Connection,
    /// The cursor of the next `SCAN`, or `None` once all keys have been listed.
    cursor: Option<Bytes>,
}

impl Reader {
    pub fn new(redis: Connection) -> Self {
        Self { redis, cursor: Some("0".into()) }
    }

    pub async fn count_keys(&mut self) -> Result<u64, Fatal> {
        match self.redis.call(&[b"DBSIZE"]).await? {
            Reply::Integer(count @ 0..) => Ok(count as u64),
            _ => Err(self.redis.unexpected()),
        }
    }

    /// Returns the next page of keys, or `None` after the last page. A key that ringcache does not
    /// allow, because it is empty or too long, is left out and reported to `sender`.
    pub async fn next_keys(&mut self, sender: &mut Sender) -> Result<Option<Vec<Bytes>>, Fatal> {
        let Some(cursor) = self.cursor.take() else { return Ok(None) };
        self.redis.queue(&[b"SCAN", &cursor, b"COUNT", KEYS_PER_PAGE]);
        let page = self.redis.receive_page(MAX_PAGE_BYTES).await?;
        let Page { next_cursor, items } = page.map_err(|refusal| self.redis.failed(refusal))?;
        let mut keys = items.ok_or_else(|| self.redis.failed("a page of its keys is too long"))?;
        keys.retain(|key| match Key::new(key.clone()) {
            Ok(_) => true,
            Err(error) => {
                sender.note_skipped(key, error.to_string());
                false
            }
        });
        self.cursor = next_cursor;
        Ok(Some(keys))
    }

    /// Reads the values of `keys`, and hands them to `sender`.
    pub async fn copy(&mut self, keys: &[Bytes], sender: &mut Sender) -> Result<(), Fatal> {
        let mut strings = Vec::new();
        let mut oversized = Vec::new();
        let mut others = Vec::new();
        // One command tells both whether a key is a string, and how long that string is.
        for key in keys {
            self.redis.queue(&[b"STRLEN", key]);
        }
        for key in keys {
            match self.redis.receive(0).await? {
                Reply::Integer(length @ 0..) if length as u64 <= sender.max_value() => {
                    strings.push((key, length as u64))
                }
                Reply::Integer(_) => oversized.push(key),
                Reply::Error(text) if text.starts_with("WRONGTYPE") => others.push(key),
                Reply::Error(text) => sender.note_skipped_possible_index(key, refusal_cause(&text)),
                _ => return Err(self.redis.unexpected()),
            }
        }
        // The TTL of a string that is skipped tells whether the string is an index.
        for key in &oversized {
            self.redis.queue(&[b"PTTL", key]);
        }
        for key in oversized {
            let content = Content::Skipped(sender.too_large_cause());
            self.receive_ttl_and_send(key, EntryKind::String, content, sender).await?;
        }
        for chunk in into_chunks(strings) {
            self.copy_strings(&chunk, sender).await?;
        }
        for chunk in into_chunks(self.start_collections(&others, sender).await?) {
            self.copy_collections(chunk, sender).await?;
        }
        Ok(())
    }

    /// Fetches the strings at `keys` in one pipeline, and hands them to `sender`.
    async fn copy_strings(&mut self, keys: &[&Bytes], sender: &mut Sender) -> Result<(), Fatal> {
        for key in keys {
            self.redis.queue(&[b"GET", key]);
            self.redis.queue(&[b"PTTL", key]);
        }
        for key in keys {
            let content = match self.redis.receive(sender.max_value()).await? {
                Reply::Bulk(value) => Content::Whole(value),
                Reply::Null => Content::Gone,
                Reply::TooLong => Content::Skipped(sender.too_large_cause()),
                Reply::Error(text) => Content::Skipped(refusal_cause(&text)),
                _ => return Err(self.redis.unexpected()),
            };
            self.receive_ttl_and_send(key, EntryKind::String, content, sender).await?;
        }
        Ok(())
    }

    /// Scans the collections side by side, a page of each per round trip. Each goes to `sender` as
    /// soon as its scan has ended.
    async fn copy_collections(
        &mut self,
        mut unfinished: Vec<Collection<'_>>,
        sender: &mut Sender,
    ) -> Result<(), Fatal> {
        while !unfinished.is_empty() {
            self.read_next_pages(&mut unfinished, sender).await?;
            let has_ended = |collection: &mut Collection| collection.next_cursor.is_none();
            let ended = Vec::from_iter(unfinished.extract_if(.., has_ended));
            for collection in &ended {
                self.redis.queue(&[b"PTTL", collection.key]);
            }
            for Collection { key, kind, members, skip_cause, .. } in ended {
                let content = match skip_cause {
                    Some(cause) => Content::Skipped(cause),
                    None if members.is_empty() => Content::Gone,
                    None => Content::Whole(members.into()),
                };
                self.receive_ttl_and_send(key, kind, content, sender).await?;
            }
        }
        Ok(())
    }

    /// Reads one more page of each of `collections`, in one pipeline.
    async fn read_next_pages(
        &mut self,
        collections: &mut [Collection<'_>],
        sender: &Sender,
    ) -> Result<(), Fatal> {
        for Collection { key, kind, next_cursor, page_size, .. } in collections.iter() {
            let scan: &[u8] = match kind {
                EntryKind::Set => b"SSCAN",
                EntryKind::SortedSet => b"ZSCAN",
                _ => b"HSCAN",
            };
            let cursor = next_cursor.as_deref().unwrap_or_default();
            self.redis.queue(&[scan, key, cursor, b"COUNT", page_size.to_string().as_bytes()]);
        }
        // A member takes more memory in a page than in a packed list, so the limit for a page is
        // well above the largest value.
        let page_limit = 2 * sender.max_value() + (1 << 20);
        for collection in collections {
            let page = self.redis.receive_page(page_limit).await?;
            if let Err(cause) = collection.add_page(page, sender) {
                collection.next_cursor = None;
                collection.skip_cause = Some(cause);
            }
        }
        Ok(())
    }

    /// Asks for the type and the size of each of `keys`. Returns the hashes, sets and sorted sets,
    /// each with its estimated size in bytes. All other keys are reported to `sender`.
    async fn start_collections<'a>(
        &mut self,
        keys: &[&'a Bytes],
        sender: &mut Sender,
    ) -> Result<Vec<(Collection<'a>, u64)>, Fatal> {
        let mut collections = Vec::new();
        for key in keys {
            self.redis.queue(&[b"MEMORY", b"USAGE", key]);
            self.redis.queue(&[b"TYPE", key]);
        }
        for &key in keys {
            let size = match self.redis.receive(0).await? {
                Reply::Integer(size @ 0..) => size as u64,
                // Some hosted servers refuse `MEMORY USAGE`. Assume then that the value is large.
                Reply::Null | Reply::Error(_) => CHUNK_BYTES,
                _ => return Err(self.redis.unexpected()),
            };
            let kind = match self.redis.receive(0).await? {
                Reply::Status(name) => match &*name {
                    "hash" => Ok(EntryKind::Hash),
                    "set" => Ok(EntryKind::Set),
                    "zset" => Ok(EntryKind::SortedSet),
                    // `STRLEN` found no string here a moment ago. So the value that it found has
                    // gone, even if a string has taken its place.
                    "none" | "string" => {
                        sender.note_gone();
                        continue;
                    }
                    other => Err(format!("ringcache has no values of the type {other}")),
                },
                Reply::Error(text) => {
                    sender.note_skipped_possible_index(key, refusal_cause(&text));
                    continue;
                }
                _ => return Err(self.redis.unexpected()),
            };
            match kind {
                Ok(kind) => collections.push((Collection::new(key, kind, size), size)),
                Err(cause) => sender.note_skipped(key, cause),
            }
        }
        Ok(collections)
    }

    /// Reads the reply to the `PTTL` that the caller has queued for `key`. Then hands the entry to
    /// `sender`, or tells `sender` why there is none.
    ///
    /// The TTL is read after the value, so that a key which expires or is deleted while it is being
    /// read is not copied. `PTTL` gives -1 for a key with no expiry, and -2 for a missing key.
    async fn receive_ttl_and_send(
        &mut self,
        key: &Bytes,
        kind: EntryKind,
        content: Content,
        sender: &mut Sender,
    ) -> Result<(), Fatal> {
        match (content, self.redis.receive(0).await?) {
            (Content::Whole(content), Reply::Integer(ms @ (-1 | 1..))) => {
                let ttl = u64::try_from(ms).ok().map(Duration::from_millis);
                sender.add(ImportEntry { key: key.clone(), kind, content, ttl }).await?
            }
            (Content::Skipped(cause), Reply::Integer(0..))
                if kind == EntryKind::String && !sender.is_named_as_an_index(key) =>
            {
                sender.note_skipped(key, cause)
            }
            (Content::Skipped(cause), Reply::Integer(-1..) | Reply::Error(_)) => {
                sender.note_skipped_possible_index(key, cause)
            }
            (_, Reply::Error(text)) => {
                sender.note_skipped_possible_index(key, refusal_cause(&text))
            }
            (_, Reply::Integer(_)) => sender.note_gone(),
            _ => return Err(self.redis.unexpected()),
        }
        Ok(())
    }
}

impl<'a> Collection<'a> {
    /// Prepares the scan of a collection that takes about `size` bytes.
    fn new(key: &'a Bytes, kind: EntryKind, size: u64) -> Self {
        let page_size =
            if size < CHUNK_BYTES { MAX_MEMBERS_PER_PAGE } else { FIRST_PAGE_OF_LARGE_COLLECTION };
        Self {
            key,
            kind,
            members: Vec::new(),
            next_cursor: Some("0".into()),
            page_size,
            skip_cause: None,
        }
    }

    /// Adds the members of `page`, and prepares for the next page. An error is the cause for
    /// skipping the collection: `page` is an error reply or is malformed, or the collection has
    /// become too large.
    fn add_page(&mut self, page: Result<Page, String>, sender: &Sender) -> Result<(), String> {
        let Page { next_cursor, items } = page.map_err(|text| refusal_cause(&text))?;
        let before = self.members.len();
        self.add_members(&items.ok_or_else(|| sender.too_large_cause())?)?;
        // Ask for four times as many members, if four times this page would fit in a chunk.
        if 4 * (self.members.len() - before) as u64 <= CHUNK_BYTES {
            self.page_size = (4 * self.page_size).min(MAX_MEMBERS_PER_PAGE);
        }
        if self.members.len() as u64 > sender.max_value() {
            return Err(sender.too_large_cause());
        }
        self.next_cursor = next_cursor;
        Ok(())
    }

    /// Appends a page's items to the packed list. For a hash or a sorted set, the items alternate
    /// between a member's name and its value or score.
    fn add_members(&mut self, items: &[Bytes]) -> Result<(), String> {
        for item in items.chunks(if self.kind == EntryKind::Set { 1 } else { 2 }) {
            match (self.kind, item) {
                (EntryKind::Set, [name]) => Member::named(name).write(&mut self.members),
                (EntryKind::Hash, [name, value]) => Member { name, value }.write(&mut self.members),
                (EntryKind::SortedSet, [name, score]) => {
                    let value = &value_of_score(score).ok_or("a score is not a number")?;
                    Member { name, value }.write(&mut self.members)
                }
                _ => return Err("a member has no value".into()),
            }
        }
        Ok(())
    }
}

/// Splits items, each paired with its size in bytes, into chunks of up to [`CHUNK_BYTES`]. A larger
/// item gets a chunk of its own.
fn into_chunks<T>(sized: Vec<(T, u64)>) -> Vec<Vec<T>> {
    let mut chunks = Vec::<Vec<T>>::new();
    let mut bytes_left = 0;
    for (item, size) in sized {
        match chunks.last_mut().filter(|_| size < bytes_left) {
            Some(chunk) => chunk.push(item),
            None => {
                chunks.push(vec![item]);
                bytes_left = CHUNK_BYTES;
            }
        }
        bytes_left = bytes_left.saturating_sub(size);
    }
    chunks
}

/// Returns the cause to report for an error reply of the Redis. Only the error's first word is
/// used, since the rest may differ from key to key, and the report counts the keys by cause.
fn refusal_cause(error: &str) -> String {
    format!("the Redis answers {}", error.split(' ').next().unwrap_or(error))
}
