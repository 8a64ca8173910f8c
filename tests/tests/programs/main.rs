//! The real node and router, driven through their ports.

mod access;
mod addresses;
mod api;
mod batch;
mod clients;
#[cfg(target_os = "linux")]
mod clocks;
mod collections;
mod command_line;
#[cfg(target_os = "linux")]
mod containers;
mod copies;
mod discovery;
mod doors;
mod etcd;
mod etcd_faults;
mod expectations;
mod failover;
mod frames;
mod groups;
mod healing;
mod invalidation;
#[cfg(target_os = "linux")]
mod ip_families;
#[cfg(target_os = "linux")]
mod kubernetes;
mod leases;
#[cfg(target_os = "linux")]
mod links;
mod load;
mod manual;
#[cfg(target_os = "linux")]
mod memory;
mod mistakes;
mod observing;
mod on_call;
mod operations;
mod origins;
#[cfg(target_os = "linux")]
mod overload;
mod page;
mod partial_dns;
mod release;
mod resizing;
mod round_trips;
mod secrets;
mod setup;
mod several;
mod sockets;
mod staleness;
mod state;
mod strict;
mod turnstile;
mod upgrade;
#[cfg(target_os = "linux")]
mod vanishing;
