//! Tests of whole connections that need the crate's internals: keys, packet numbers and frames.

mod credit;
mod ecn;
mod handshakes;
mod keys;
mod recorded;
mod resets;
mod rogues;
