//! The protocols that clients speak.
//!
//! A door parses a request, calls one of the [commands](crate::commands), and writes the reply.

pub mod http;
