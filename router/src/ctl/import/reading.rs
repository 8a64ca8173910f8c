//! Turns the keys of a Redis into parcels.
//!
//! That Redis is serving clients. So no command here takes it long, and it never has to buffer more
//! than a few megabytes of replies: sizes are asked for first, and collections are read by scans.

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

/// What a scan of the keys is asked to give at a time, and the most that it may.
const KEYS_IN_A_PAGE: &[u8] = b"1000";
const MAX_PAGE_BYTES: u64 = 64 << 20;
/// Values of about so many bytes are asked for at once.
const BYTES_AT_ONCE: u64 = 2 << 20;
/// The most members that a scan is asked for, and the first number for a large collection, whose members may be large.
const MOST_MEMBERS: u64 = 1024;
const CAUTIOUS_MEMBERS: u64 = 4;

/// What has been read of a key's value.
enum Content {
    Whole(Bytes),
    /// It has expired, or was deleted.
    Gone,
    NotTaken(String),
}

/// A collection that is being read.
struct Collection<'a> {
    key: &'a Bytes,
    kind: EntryKind,
    /// Its members so far, as a packed list.
    members: Vec<u8>,
    /// The cursor of its next page, and how many members to ask for then.
    next: Option<Bytes>,
    count: u64,
    fault: Option<String>,
}

pub struct Reader {
    redis: Connection,
    /// `None` once the scan of the keys has ended.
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

    /// Some more keys, or `None` at the end. `sender` is told of those that are no keys here.
    pub async fn next_keys(&mut self, sender: &mut Sender) -> Result<Option<Vec<Bytes>>, Fatal> {
        let Some(cursor) = self.cursor.take() else { return Ok(None) };
        self.redis.queue(&[b"SCAN", &cursor, b"COUNT", KEYS_IN_A_PAGE]);
        let page = self.redis.receive_page(MAX_PAGE_BYTES).await?;
        let Page { next, items } = page.map_err(|refusal| self.redis.failed(refusal))?;
        let mut keys = items.ok_or_else(|| self.redis.failed("a page of its keys is too long"))?;
        keys.retain(|key| {
            Key::new(key.clone())
                .map_err(|error| sender.note_not_taken(key, error.to_string()))
                .is_ok()
        });
        self.cursor = next;
        Ok(Some(keys))
    }

    /// Reads the values of `keys`, and hands them to `sender`.
    pub async fn copy(&mut self, keys: &[Bytes], sender: &mut Sender) -> Result<(), Fatal> {
        let (mut strings, mut others) = (Vec::new(), Vec::new());
        keys.iter().for_each(|key| self.redis.queue(&[b"STRLEN", key]));
        for key in keys {
            match self.redis.receive(0).await? {
                Reply::Integer(length @ 0..) if length as u64 <= sender.max_value() => {
                    strings.push((key, length as u64))
                }
                Reply::Integer(_) => sender.note_not_taken(key, sender.too_large()),
                Reply::Error(text) if text.starts_with("WRONGTYPE") => others.push(key),
                Reply::Error(text) => sender.note_not_taken(key, refused(&text)),
                _ => return Err(self.redis.unexpected()),
            }
        }
        for some in in_portions(strings) {
            self.copy_strings(&some, sender).await?;
        }
        for some in in_portions(self.start_collections(&others, sender).await?) {
            self.copy_collections(some, sender).await?;
        }
        Ok(())
    }

    async fn copy_strings(&mut self, keys: &[&Bytes], sender: &mut Sender) -> Result<(), Fatal> {
        for key in keys {
            self.redis.queue(&[b"GET", key]);
            self.redis.queue(&[b"PTTL", key]);
        }
        for key in keys {
            let content = match self.redis.receive(sender.max_value()).await? {
                Reply::Bulk(value) => Content::Whole(value),
                Reply::Null => Content::Gone,
                Reply::TooLong => Content::NotTaken(sender.too_large()),
                Reply::Error(text) => Content::NotTaken(refused(&text)),
                _ => return Err(self.redis.unexpected()),
            };
            self.receive_ttl_and_send(key, EntryKind::String, content, sender).await?;
        }
        Ok(())
    }

    async fn copy_collections(
        &mut self,
        mut open: Vec<Collection<'_>>,
        sender: &mut Sender,
    ) -> Result<(), Fatal> {
        while !open.is_empty() {
            for Collection { key, kind, next, count, .. } in &open {
                let scan: &[u8] = match kind {
                    EntryKind::Set => b"SSCAN",
                    EntryKind::SortedSet => b"ZSCAN",
                    _ => b"HSCAN",
                };
                let cursor = next.as_deref().unwrap_or_default();
                self.redis.queue(&[scan, key, cursor, b"COUNT", count.to_string().as_bytes()]);
            }
            for collection in &mut open {
                // An item counts as some bytes more here than in the collection.
                let page = self.redis.receive_page(2 * sender.max_value() + (1 << 20)).await?;
                collection.add(page, sender);
            }
            let ended = Vec::from_iter(open.extract_if(.., |it| it.next.is_none()));
            ended.iter().for_each(|collection| self.redis.queue(&[b"PTTL", collection.key]));
            for Collection { key, kind, members, fault, .. } in ended {
                let content = match fault {
                    Some(cause) => Content::NotTaken(cause),
                    None if members.is_empty() => Content::Gone,
                    None => Content::Whole(members.into()),
                };
                self.receive_ttl_and_send(key, kind, content, sender).await?;
            }
        }
        Ok(())
    }

    /// Asks for the type of each key, and returns those that are collections, each with a guess at its size.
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
                // Some hosted servers do not say.
                Reply::Null | Reply::Error(_) => BYTES_AT_ONCE,
                _ => return Err(self.redis.unexpected()),
            };
            let kind = match self.redis.receive(0).await? {
                Reply::Status(name) => match &*name {
                    "hash" => Ok(EntryKind::Hash),
                    "set" => Ok(EntryKind::Set),
                    "zset" => Ok(EntryKind::SortedSet),
                    // What was listed has gone, even if a string has taken its place.
                    "none" | "string" => {
                        sender.note_gone();
                        continue;
                    }
                    other => Err(format!("ringcache has no values of the type {other}")),
                },
                Reply::Error(text) => Err(refused(&text)),
                _ => return Err(self.redis.unexpected()),
            };
            let (members, next) = (Vec::new(), Some("0".into()));
            let count = if size < BYTES_AT_ONCE { MOST_MEMBERS } else { CAUTIOUS_MEMBERS };
            match kind {
                Ok(kind) => collections
                    .push((Collection { key, kind, members, next, count, fault: None }, size)),
                Err(cause) => sender.note_not_taken(key, cause),
            }
        }
        Ok(collections)
    }

    /// The TTL is asked for last, so that a key which has gone while it was being read is not copied.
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
            (Content::NotTaken(cause), Reply::Integer(_) | Reply::Error(_)) => match kind {
                EntryKind::String => sender.note_not_taken(key, cause),
                _ => sender.note_collection_not_taken(key, cause),
            },
            (_, Reply::Error(text)) => sender.note_not_taken(key, refused(&text)),
            (_, Reply::Integer(_)) => sender.note_gone(),
            _ => return Err(self.redis.unexpected()),
        }
        Ok(())
    }
}

impl Collection<'_> {
    /// Takes the next page of its scan, or the server's refusal.
    fn add(&mut self, page: Result<Page, String>, sender: &Sender) {
        let added = page.map_err(|text| refused(&text)).and_then(|Page { next, items }| {
            let before = self.members.len();
            self.add_members(&items.ok_or_else(|| sender.too_large())?)?;
            if 4 * (self.members.len() - before) as u64 <= BYTES_AT_ONCE {
                self.count = (4 * self.count).min(MOST_MEMBERS);
            }
            let fits = self.members.len() as u64 <= sender.max_value();
            if fits { Ok(next) } else { Err(sender.too_large()) }
        });
        match added {
            Ok(next) => self.next = next,
            Err(cause) => (self.next, self.fault) = (None, Some(cause)),
        }
    }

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

/// Divides things that each have a size into portions of up to [`BYTES_AT_ONCE`]. A larger thing is a portion alone.
fn in_portions<T>(sized: Vec<(T, u64)>) -> Vec<Vec<T>> {
    let (mut portions, mut room) = (Vec::<Vec<T>>::new(), 0);
    for (thing, size) in sized {
        match portions.last_mut().filter(|_| size < room) {
            Some(portion) => portion.push(thing),
            None => {
                portions.push(vec![thing]);
                room = BYTES_AT_ONCE;
            }
        }
        room = room.saturating_sub(size);
    }
    portions
}

/// The cause for an error of the server. It has only the error's code, since the rest may differ for each key.
fn refused(error: &str) -> String {
    format!("the Redis answers {}", error.split(' ').next().unwrap_or(error))
}
