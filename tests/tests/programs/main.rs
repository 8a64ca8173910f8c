//! The real node and router, driven over HTTP.

mod access;
mod api;
mod batch;
mod command_line;
mod copies;
mod etcd;
mod failover;
mod groups;
mod healing;
mod load;
#[cfg(target_os = "linux")]
mod memory;
mod observing;
mod operations;
#[cfg(target_os = "linux")]
mod overload;
mod page;
mod resizing;
mod setup;
mod staleness;
