//! Receiving through `quinn-udp` alone.

use std::io::{self, IoSliceMut};

use quinn_udp::{RecvMeta, UdpSocketState};
use tokio::net::UdpSocket;

use super::{MAX_SLOTS, Received};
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

/// What only Linux offers. Callers carry on without it.
#[cfg(not(target_os = "linux"))]
pub mod missing {
    use std::io;
    use std::task::{Context, Poll};
    use std::time::Duration;

    use socket2::SockRef;
    use tokio::net::UdpSocket;

    use crate::datagram::Transmit;

    /// Whether `receive` fills every slot that it can, so that fewer means no more are waiting.
    pub const FILLS_ALL_SLOTS: bool = false;

    pub enum PreciseTimer {}

    impl PreciseTimer {
        pub fn new() -> io::Result<Self> {
            Err(io::ErrorKind::Unsupported.into())
        }

        pub fn set(&mut self, _wait: Duration) {}

        pub fn poll_expired(&mut self, _cx: &mut Context<'_>) -> Poll<()> {
            match *self {}
        }
    }

    pub fn tune(_socket: SockRef<'_>, _offload: bool) {}

    pub fn report_closed_ports(_socket: SockRef<'_>, _enabled: bool) {}

    pub fn steer_by_lane(_socket: SockRef<'_>, _sockets: usize) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn bind_device(_socket: SockRef<'_>, _name: &str) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn share_port(_socket: SockRef<'_>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn send(_socket: &UdpSocket, _transmit: &Transmit, _bytes: &[u8]) -> Option<io::Result<()>> {
        None
    }
}
