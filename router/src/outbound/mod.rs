//! The HTTP calls that the router makes itself: to nodes, to origins and to etcd.
//!
//! This module implements the traits in [`crate::net`] and [`crate::cluster::etcd`]. It turns
//! status codes and headers into typed results, so the callers of those traits know nothing of
//! HTTP.
//!
//! | module | job |
//! |---|---|
//! | `client` | the token and TLS settings for one kind of server, and the errors of a call |
//! | `trust` | which server certificates to accept, and the TLS handshake |
//! | `node` | calls to a node; chooses between frames and plain HTTP |
//! | `frames`, `node_http` | those two ways to send a call to a node |
//! | `origin` | loads values from origins, with a limit on concurrent requests |
//! | `cache_control` | reads an origin's `Cache-Control`, `Age` and `Retry-After` headers |
//! | `etcd` | stores the view in etcd, and registers this router there |

mod cache_control;
pub mod client;
pub mod etcd;
mod frames;
mod node;
mod node_http;
pub mod origin;
mod trust;
