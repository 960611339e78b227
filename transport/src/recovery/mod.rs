//! Acknowledgments, in both roles, and what they tell: loss, delay and rate.
//!
//! Loss detection is by time alone, after RFC 8985; probe timeouts follow RFC 9002.

mod acknowledger;
mod backoff;
mod delivery;
mod ledger;
mod numbers;
mod probe;
mod reordering;
mod rtt;

pub(crate) use acknowledger::Acknowledger;
pub(crate) use backoff::{Backoff, CircuitBreaker};
pub(crate) use delivery::Delivery;
pub(crate) use ledger::{Carried, Content, Fate, Ledger, Snapshot, Verdict};
pub(crate) use numbers::PacketNumbers;
pub(crate) use probe::ProbeTimer;
pub(crate) use reordering::Reordering;
pub(crate) use rtt::Rtt;
