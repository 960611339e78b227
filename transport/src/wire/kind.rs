//! Tells vx's datagrams from those of other protocols on the same port.

use super::{Header, Hello, Reply, Reset, TAG};

/// An ephemeral key and a tag.
const MIN_NOISE_MESSAGE: usize = 32 + TAG;

/// Whether a datagram has the shape of a packet that this release would send. Only a datagram that
/// no connection claims is judged by this.
pub fn is_vx(datagram: &[u8]) -> bool {
    match Reply::parse(datagram) {
        Ok((_, Reply::Welcome { noise })) => noise.len() >= MIN_NOISE_MESSAGE,
        Ok((_, Reply::Rejection { .. })) => true,
        Err(_) => Hello::parse(datagram).is_ok() || Reset::parse(datagram).is_ok() || is_sealed(datagram),
    }
}

/// The reserved bits are clear, and the packet number is one that a connection can reach. That
/// takes a zero byte, so text never passes.
pub fn is_sealed(datagram: &[u8]) -> bool {
    matches!(datagram.first(), Some(0x40 | 0x41 | 0x80..=0x8f))
        && Header::parse(datagram)
            .is_ok_and(|header| header.number < 1 << 48 && datagram.len() >= header.len() + TAG)
}
