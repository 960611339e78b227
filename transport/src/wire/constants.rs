//! The protocol's version and sizes.

use super::header::STREAM_HEADER;

pub const VERSION: u16 = 1;

/// Every IPv6 path, and in practice every IPv4 path, carries this much UDP payload.
pub const MIN_PACKET: usize = 1200;
/// The UDP payload of a 9000-byte jumbo frame over IPv4.
pub const MAX_PACKET: usize = 8972;
/// The authentication tag that ends every sealed packet.
pub const TAG: usize = 16;
/// What a stream packet holds besides stream bytes.
pub const STREAM_OVERHEAD: usize = STREAM_HEADER + TAG;
