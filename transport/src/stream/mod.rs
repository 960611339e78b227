//! The byte stream: what has been written and not yet acknowledged, what has arrived and not yet
//! been read, and how far the one may run ahead of the other.

mod chunks;
mod pages;
mod reassembly;
mod send_buffer;
mod window;

pub(crate) use reassembly::{Placement, Reassembly};
pub(crate) use send_buffer::{Segment, SendBuffer};
pub(crate) use window::{ReceiveMemory, ReceiveWindow};

/// Outlasts the first four rounds of a slow start, by when the window has begun to grow.
pub(crate) const INITIAL_WINDOW: u64 = 256 << 10;
