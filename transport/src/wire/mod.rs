//! Packets and frames: parsing and writing, nothing else. `docs/protocol.md` is the specification.

mod codec;
mod constants;
mod frame;
mod handshake;
mod header;
mod kind;
mod parameters;
mod reset;
#[cfg(test)]
mod tests;

#[cfg(any(test, all(fuzzing, feature = "netem")))]
pub(crate) use codec::written;
pub(crate) use codec::{Malformed, Writer};
pub(crate) use constants::{MAX_PACKET, MIN_PACKET, STREAM_OVERHEAD, TAG, VERSION};
pub(crate) use frame::{AckFrame, AckRanges, CloseKind, Frame, Frames, MAX_ACK_RANGE_BYTES, MAX_REASON};
pub(crate) use handshake::{Cookie, HELLO_PREFIX, Hello, Mode, Refusal, Rejection, Reply};
pub(crate) use header::{
    AckEvery, CONTROL_HEADER, ConnectionId, Header, Payload, STREAM_HEADER, destination_id,
};
pub(crate) use kind::{is_sealed, is_vx};
pub(crate) use parameters::{Parameters, Suite};
pub(crate) use reset::{Reset, ResetToken};
