//! The router's own HTTP calls. They implement the traits in [`crate::net`] and
//! [`crate::cluster::etcd`], and keep status codes and headers from going any further.

mod cache_control;
pub mod client;
pub mod etcd;
mod frames;
mod node;
pub mod origin;
mod trust;
