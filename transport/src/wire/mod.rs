//! Packets and frames: parsing and writing, nothing else. `docs/protocol.md` is the specification.

mod codec;
mod frame;
mod handshake;
mod header;
mod kind;
mod parameters;
mod reset;
#[cfg(test)]
mod tests;

pub(crate) use codec::{Malformed, Writer};
pub(crate) use frame::{AckFrame, AckRanges, CloseKind, Frame, Frames, MAX_ACK_RANGE_BYTES, MAX_REASON};
pub(crate) use handshake::{Cookie, HELLO_PREFIX, Hello, Mode, Rebuff, Refusal, Reply};
pub(crate) use header::{AckEvery, CONTROL_HEADER, ConnectionId, Header, Payload, STREAM_HEADER, addressee};
pub(crate) use kind::{is_sealed, is_vx};
pub(crate) use parameters::Parameters;
pub(crate) use reset::{Reset, ResetToken};

pub(crate) const VERSION: u16 = 1;

/// Every IPv6 path, and in practice every IPv4 path, carries this much UDP payload.
pub(crate) const MIN_PACKET: usize = 1200;
/// The UDP payload of a 9000-byte jumbo frame over IPv4.
pub(crate) const MAX_PACKET: usize = 8972;
/// The authentication tag that ends every sealed packet.
pub(crate) const TAG: usize = 16;
/// What a stream packet holds besides stream bytes.
pub(crate) const STREAM_OVERHEAD: usize = STREAM_HEADER + TAG;
