//! The protocols that clients speak. The code for one protocol is called a *door*.
//!
//! A door parses a request, calls one of the [commands](crate::commands), and writes the reply. The
//! Redis and memcached doors run on [`ringcache_common::pipeline`]. Their parsers do no I/O, and
//! are public so that the fuzzer can call them.
//!
//! | module | job |
//! |---|---|
//! | `http`, `redis`, `memcached` | the three doors |
//! | `access` | what a Redis or memcached connection may do, by the token that it has given |
//! | `records` | the slow requests and the refused commands of all doors |
//! | `words` | parsing that the Redis and memcached doors share |

mod access;
pub(crate) mod http;
pub mod memcached;
pub(crate) mod records;
pub mod redis;
mod words;

pub(crate) use access::Access;
