//! The protocols that clients speak.
//!
//! A door parses a request, calls one of the [commands](crate::commands), and writes the reply.
//! The Redis and memcached doors run on [`ringcache_common::pipeline`]. Their parsers do no I/O,
//! and are public for the fuzzer.

mod access;
pub(crate) mod http;
pub mod memcached;
pub(crate) mod records;
pub mod redis;
mod words;

pub(crate) use access::Access;
