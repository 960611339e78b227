//! The byte stream: what has been written and not yet acknowledged, what has arrived and not yet
//! been read, and how far the one may run ahead of the other.

mod chunks;
mod pages;
mod reassembly;
mod send_buffer;
mod window;

pub(crate) use reassembly::{INITIAL_WINDOW, Placement, Reassembly};
pub(crate) use send_buffer::{Segment, SendBuffer};
pub(crate) use window::{ReceiveMemory, ReceiveWindow};
