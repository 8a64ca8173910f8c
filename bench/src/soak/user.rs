//! A client that sends each request through a door that it picks at random.

use ringcache_tests::{Client, Memcached, Redis};
use std::net::SocketAddr;

/// One client's connections to the three doors.
pub struct User {
    address: SocketAddr,
    http: Client,
    redis: Redis,
    /// A Redis connection that has selected the protected group.
    protected: Redis,
    memcached: Memcached,
}

/// The text of an error, or else a value.
pub type Answer = Result<Option<String>, String>;

/// Turns a Redis reply into an answer. An integer counts as a value.
fn answer_in(reply: String) -> Answer {
    if ["-ERR", "-UNAVAILABLE", "-UNSUPPORTED", "-WRONGTYPE"]
        .iter()
        .any(|code| reply.contains(code))
    {
        return Err(reply);
    }
    Ok(reply.strip_prefix(['"', ':']).map(String::from))
}

impl User {
    pub fn connect([address, redis, memcached]: [SocketAddr; 3]) -> Self {
        let mut protected = Redis::new(redis);
        assert_eq!(protected.call("SELECT 1"), "+OK");
        Self {
            address,
            http: Client::new(address),
            redis: Redis::new(redis),
            protected,
            memcached: Memcached::new(memcached),
        }
    }

    pub fn in_protected_group(&mut self, command: &str) -> Answer {
        answer_in(self.protected.call(command))
    }

    pub fn by_http(&mut self, method: &str, path: &str, body: &str) -> Answer {
        match self.http.call(method, path, &[], body).brief() {
            (200, value) => Ok(Some(value.into())),
            (404, _) => Ok(None),
            (_, cause) => Err(cause.into()),
        }
    }

    pub fn by_redis(&mut self, command: &str) -> Answer {
        answer_in(self.redis.call(command))
    }

    fn by_memcached(&mut self, command: &str) -> Answer {
        let reply = self.memcached.call(command);
        if reply.contains("ERROR") {
            Err(reply)
        } else {
            Ok(reply.starts_with("VA").then(|| reply.split('·').nth(1).unwrap().into()))
        }
    }

    pub fn get(&mut self, key: &str) -> Answer {
        match fastrand::u8(..4) {
            0 => self.by_http("GET", &format!("/cache/{key}"), ""),
            1 => self.by_redis(&format!("GET {key}")),
            2 => self.by_memcached(&format!("get {key}·")),
            _ => self.by_memcached(&format!("mg {key} v·")),
        }
    }

    pub fn set(&mut self, key: &str, value: &str) -> Answer {
        let ttl = if fastrand::u8(..5) == 0 { 2 } else { 1000 };
        match fastrand::u8(..4) {
            0 => self.by_http("POST", &format!("/cache/{key}?ttl={ttl}"), value),
            1 => self.by_redis(&format!("SET {key} {value}")),
            2 => self.by_redis(&format!("MULTI; SET {key} {value}; EXPIRE {key} {ttl}; EXEC")),
            _ => self.by_memcached(&format!("set {key} 7 {ttl} {}·{value}·", value.len())),
        }
    }

    pub fn delete(&mut self, key: &str) -> Answer {
        match fastrand::u8(..3) {
            0 => self.by_http("DELETE", &format!("/cache/{key}"), ""),
            1 => self.by_redis(&format!("DEL {key}")),
            _ => self.by_memcached(&format!("delete {key}·")),
        }
    }

    pub fn count(&mut self, key: usize) -> Answer {
        match fastrand::u8(..3) {
            0 => self.by_http("POST", &format!("/cache/counter-{key}?incr=1"), ""),
            1 => self.by_redis(&format!("EVAL return(redis.call('incr',KEYS[1])) 1 counter-{key}")),
            _ => self.by_memcached(&format!("incr counter-{key} 1·")),
        }
    }

    /// Drops a connection in the middle of a request, and opens another.
    pub fn hang_up(&mut self) -> Answer {
        self.http
            .send_raw(
                "POST /cache/abandoned HTTP/1.1\r\nhost: h\r\ncontent-length: 100000\r\n\r\nhalf",
            )
            .unwrap();
        self.http = Client::new(self.address);
        self.by_http("GET", "/health", "")
    }
}
