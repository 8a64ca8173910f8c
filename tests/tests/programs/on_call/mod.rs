//! What an engineer on call asks: who, why, how big, and how to move in.

mod clients;
mod counters;
mod import;
mod monitoring;
mod size;
mod slow;
