//! Adds an HTTP request to the slow log if it takes long.

use super::HttpDoor;
use crate::doors::records::Subject;
use crate::group::Group;
use ringcache_common::key::Key;
use ringcache_common::pipeline::Timing;
use ringcache_common::program::clients::Client;
use std::rc::Rc;
use std::time::Instant;

/// Times one request. The time is taken when the stopwatch is dropped, so that a request is also
/// logged if its client gives up and its future is dropped.
pub struct Stopwatch<'a> {
    pub door: &'a HttpDoor,
    pub client: Option<&'a Client>,
    pub began: Instant,
    /// The request's name in the log. It stays `None` for a request that is not cache traffic,
    /// which is never logged.
    pub command: Option<&'static str>,
    /// What the request is for. A batch has `None`.
    pub group_and_key: Option<(Rc<Group>, Key)>,
}

impl Drop for Stopwatch<'_> {
    #[inline]
    fn drop(&mut self) {
        let (Some(command), Some(client)) = (self.command, self.client) else { return };
        let log = &self.door.records.slow;
        let took = self.began.elapsed();
        if took >= log.limit {
            let subject = Subject {
                command,
                key: self.group_and_key.as_ref().map(|(_, key)| key),
                other_keys: 0,
                group: self.group_and_key.as_ref().map(|(group, _)| &*group.name),
                may_write: !matches!(command, "get" | "head"),
                client,
            };
            log.add(&self.door.commands, subject, Timing { began: self.began, took });
        }
    }
}
