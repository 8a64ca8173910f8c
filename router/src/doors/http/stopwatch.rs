//! Puts a request on the list of slow ones if it takes long.

use super::HttpDoor;
use crate::doors::records::Subject;
use crate::group::Group;
use ringcache_common::key::Key;
use ringcache_common::pipeline::Timing;
use ringcache_common::program::clients::Client;
use std::rc::Rc;
use std::time::Instant;

/// It looks at the clock when it is dropped, so that it also sees a request whose client gave up.
pub struct Stopwatch<'a> {
    pub door: &'a HttpDoor,
    pub client: Option<&'a Client>,
    pub began: Instant,
    /// `None` for a request that is no cache traffic.
    pub command: Option<&'static str>,
    pub place: Option<(Rc<Group>, Key)>,
}

impl Drop for Stopwatch<'_> {
    #[inline]
    fn drop(&mut self) {
        let (Some(command), Some(client)) = (self.command, self.client) else { return };
        let (log, took) = (&self.door.records.slow, self.began.elapsed());
        if took >= log.limit {
            let subject = Subject {
                command,
                key: self.place.as_ref().map(|(_, key)| key),
                other_keys: 0,
                group: self.place.as_ref().map(|(group, _)| &*group.name),
                may_write: !matches!(command, "get" | "head"),
                client,
            };
            log.add(&self.door.commands, subject, Timing { began: self.began, took });
        }
    }
}
