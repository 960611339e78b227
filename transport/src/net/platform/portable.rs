//! Receiving through `quinn-udp` alone.

use std::io::{self, IoSliceMut};

use quinn_udp::{RecvMeta, UdpSocketState};
use tokio::net::UdpSocket;

use super::reports::{MAX_SLOTS, Received};
use crate::datagram::Route;

/// Fills some of `slots`, and says what is in each.
pub fn receive(
    socket: &UdpSocket,
    state: &UdpSocketState,
    slots: &mut [IoSliceMut<'_>],
    received: &mut Vec<Received>,
) -> io::Result<()> {
    let mut metas = [RecvMeta::default(); MAX_SLOTS];
    let count = state.recv(socket.into(), slots, &mut metas)?;
    received.extend(metas[..count].iter().map(|meta| Received {
        route: Route { remote: meta.addr, local: meta.dst_ip },
        len: meta.len,
        stride: meta.stride,
        class: meta.ecn.map_or(0, |ecn| ecn as u8),
        stamp: meta.timestamp,
        drops: None,
    }));
    Ok(())
}
