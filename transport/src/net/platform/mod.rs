//! All that differs between systems, and all of the crate's `unsafe`.
//!
//! Linux is tuned. Other systems get `portable` and `fallback`, and so does Linux with the feature
//! `portable`, in order to test them.

#[cfg(any(not(target_os = "linux"), feature = "portable"))]
mod fallback;
#[cfg(all(target_os = "linux", not(feature = "portable")))]
mod linux;
pub(super) mod portable;
mod reports;

#[cfg(any(not(target_os = "linux"), feature = "portable"))]
pub(super) use fallback::*;
#[cfg(all(target_os = "linux", not(feature = "portable")))]
pub(super) use linux::*;
pub(super) use reports::{IcmpError, MAX_SLOTS, Received};
