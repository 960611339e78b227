//! One connection's state machine. It does no I/O and reads no clock.
//!
//! This file is the application's side; `receive` and `transmit` are the network's.

mod black_hole;
mod ecn;
mod lifecycle;
mod migration;
mod packet_size;
mod panics;
mod receive;
mod reset;
mod sender;
mod throttle;
mod transmit;
mod upkeep;

use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;

use self::lifecycle::Lifecycle;
use self::migration::Migration;
use self::packet_size::PacketSize;
use self::panics::NoController;
use self::reset::ResetDetector;
use self::sender::Sender;
use self::upkeep::Upkeep;
use crate::config::{MAX_DSCP, MAX_WINDOW, MIN_WINDOW};
use crate::congestion::Controller;
use crate::crypto::{Entropy, Opener, PublicKey, ReplayWindow, Sealer, Session, has_fast_aes};
use crate::datagram::Route;
use crate::recovery::{Acknowledger, PacketNumbers};
use crate::stream::{INITIAL_WINDOW, Reassembly, ReceiveMemory, ReceiveWindow};
use crate::units::Rate;
use crate::wire::{CloseKind, ConnectionId, MIN_PACKET, Parameters};
use crate::{Config, Error, Stats, Time};

pub(crate) struct Connection {
    id: ConnectionId,
    side: Side,
    peer_key: Option<PublicKey>,
    lifecycle: Lifecycle,
    upkeep: Upkeep,
    path: Migration,
    resets: ResetDetector,
    outbound: Outbound,
    sender: Sender,
    inbound: Inbound,
}

/// Which end of the handshake this was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Client,
    Listener,
}

/// What every outgoing packet needs.
struct Outbound {
    peer_id: ConnectionId,
    numbers: PacketNumbers,
    sealer: Sealer,
    dscp: u8,
}

/// What every incoming packet passes through.
struct Inbound {
    opener: Opener,
    accepted: ReplayWindow,
    acknowledger: Acknowledger,
    stream: Reassembly,
    window: ReceiveWindow,
    rejected: u64,
}

/// What a handshake hands over.
pub(crate) struct Established {
    pub side: Side,
    pub session: Session,
    pub route: Route,
    /// The handshake's own round trip, retransmissions and all.
    pub rtt: Duration,
    pub memory: ReceiveMemory,
    pub entropy: Entropy,
}

/// What this end tells its peer in the handshake.
pub(crate) fn parameters(config: &Config, id: ConnectionId) -> Parameters {
    Parameters {
        id,
        credit: INITIAL_WINDOW.min(config.max_window),
        max_packet: config.max_packet_size as u64,
        idle_timeout: config.idle_timeout,
        fast_aes: has_fast_aes(),
        reset_token: None,
    }
}

impl Connection {
    pub fn new(now: Time, config: &Config, established: Established) -> Self {
        let Established { side, session, route, rtt, memory, mut entropy } = established;
        let Session { sealer, opener, own, peer, peer_key } = session;
        let max_packet = own.max_packet.min(peer.max_packet.max(MIN_PACKET as u64));
        let packet_size = PacketSize::new(route.remote, max_packet as usize);
        let mut sender = Sender::new(now, config, rtt, packet_size, Box::new(NoController));
        sender.buffer.raise_credit(peer.credit);
        let mut connection = Self {
            id: own.id,
            side,
            resets: ResetDetector::new(peer.reset_token),
            peer_key,
            lifecycle: Lifecycle::Open,
            upkeep: Upkeep::new(now, own.idle_timeout, peer.idle_timeout),
            path: Migration::new(route, entropy.fork()),
            outbound: Outbound {
                peer_id: peer.id,
                numbers: PacketNumbers::new(config.first_packet, entropy),
                sealer,
                dscp: config.dscp,
            },
            sender,
            inbound: Inbound {
                opener,
                accepted: ReplayWindow::default(),
                acknowledger: Acknowledger::new(),
                stream: Reassembly::new(memory.pages),
                window: ReceiveWindow::new(now, own.credit, config.max_window, memory.credit),
                rejected: 0,
            },
        };
        let start = AssertUnwindSafe(|| connection.set_controller(now, (config.controller)()));
        if let Err(panic) = catch_unwind(start) {
            connection.on_panic(now, &*panic);
        }
        connection
    }

    pub fn id(&self) -> ConnectionId {
        self.id
    }

    pub fn peer_id(&self) -> ConnectionId {
        self.outbound.peer_id
    }

    pub fn side(&self) -> Side {
        self.side
    }

    pub fn remote(&self) -> SocketAddr {
        self.path.route().remote
    }

    pub fn peer_key(&self) -> Option<PublicKey> {
        self.peer_key
    }

    /// Takes from the front of `bytes` without copying. Returns how much: zero if there is no room.
    pub fn write(&mut self, bytes: &mut Bytes) -> Result<usize, Error> {
        let len = bytes.len().min(self.room()?);
        self.sender.buffer.share(bytes.split_to(len));
        Ok(len)
    }

    pub fn write_copy(&mut self, bytes: &[u8]) -> Result<usize, Error> {
        let len = bytes.len().min(self.room()?);
        self.sender.buffer.copy(&bytes[..len]);
        Ok(len)
    }

    /// Whether a write would fail, or take enough to be worth waking the writer for.
    pub fn is_writable(&self) -> bool {
        self.write_failure().is_some() || self.sender.wants_data()
    }

    /// Ends the outgoing stream.
    pub fn finish(&mut self) {
        self.sender.buffer.finish();
    }

    pub fn is_finished(&self) -> bool {
        self.sender.buffer.is_finished()
    }

    /// Whether the peer has the whole of the finished stream.
    pub fn delivered(&self) -> Poll<Result<(), Error>> {
        match self.write_failure() {
            _ if self.sender.buffer.is_end_acked() => Poll::Ready(Ok(())),
            // It has every byte, and did not wait to hear that there were no more.
            Some(Error::ClosedByPeer) if self.sender.buffer.outstanding() == 0 => Poll::Ready(Ok(())),
            Some(cause) => Poll::Ready(Err(cause.clone())),
            None => Poll::Pending,
        }
    }

    /// The next bytes, or `None` at the end of a stream that arrived whole.
    pub fn read(&mut self) -> Poll<Result<Option<Bytes>, Error>> {
        self.read_up_to(usize::MAX)
    }

    /// `max` is not zero.
    pub fn read_up_to(&mut self, max: usize) -> Poll<Result<Option<Bytes>, Error>> {
        let end = match (self.inbound.stream.read(max), self.lifecycle.cause()) {
            (Some(bytes), _) => return Poll::Ready(Ok(Some(bytes))),
            _ if self.inbound.stream.is_read_to_end() => Ok(None),
            (None, Some(cause)) => Err(cause.clone()),
            (None, None) => return Poll::Pending,
        };
        self.inbound.window.close();
        Poll::Ready(end)
    }

    pub fn is_readable(&self) -> bool {
        let stream = &self.inbound.stream;
        stream.readable() > 0 || stream.is_read_to_end() || self.cause().is_some()
    }

    /// Whether reads and writes have made something to send that no timer or packet will prompt.
    pub fn has_news(&self) -> bool {
        self.sender.has_news() || self.inbound.window.is_update_due(&self.inbound.stream)
    }

    /// Drops what is unread. The peer's writes fail from now on, rather than wait for a reader.
    pub fn stop_reading(&mut self) {
        self.inbound.stream.abandon();
        self.inbound.window.close();
    }

    /// The application is gone: deliver what it wrote, then close.
    pub fn release(&mut self) {
        self.finish();
        self.stop_reading();
        self.lifecycle.release();
    }

    /// Whether it is still delivering for an application that has gone.
    pub fn is_released(&self) -> bool {
        matches!(self.lifecycle, Lifecycle::Released)
    }

    pub fn abort(&mut self, now: Time, code: u32, reason: &str) {
        self.close(now, CloseKind::Abort(code), reason);
    }

    /// Why the connection carries no more data, once that is so.
    pub fn cause(&self) -> Option<&Error> {
        self.lifecycle.cause()
    }

    /// Whether there is nothing more to send or to wait for.
    pub fn is_over(&self) -> bool {
        matches!(self.lifecycle, Lifecycle::Over(_))
    }

    /// Whether all that is left is to repeat, in the background, a close that the peer has not answered.
    pub fn is_lingering(&self) -> bool {
        self.lifecycle.is_lingering()
    }

    pub fn set_controller(&mut self, now: Time, controller: Box<dyn Controller>) {
        self.sender.set_controller(now, controller);
    }

    pub fn set_rate_limit(&mut self, limit: Option<Rate>) {
        self.sender.throttle.set_rate_limit(limit);
    }

    pub fn set_dscp(&mut self, dscp: u8) {
        self.outbound.dscp = dscp.min(MAX_DSCP);
    }

    pub fn set_ecn(&mut self, enabled: bool) {
        self.sender.ecn.set_enabled(enabled);
    }

    pub fn set_max_window(&mut self, bytes: u64) {
        self.sender.max_outstanding = bytes.clamp(MIN_WINDOW, MAX_WINDOW);
        self.inbound.window.set_max(self.sender.max_outstanding);
    }

    pub fn set_max_packet_size(&mut self, bytes: usize) {
        self.sender.packet_size.set_limit(bytes.max(MIN_PACKET));
    }

    pub fn controller(&self) -> &dyn Controller {
        &*self.sender.controller
    }

    #[cfg(feature = "netem")]
    pub fn rtt(&self) -> Duration {
        self.sender.rtt.smoothed
    }

    pub fn stats(&self, now: Time) -> Stats {
        let Inbound { stream, window, rejected, .. } = &self.inbound;
        Stats {
            bytes_received: stream.bytes_received(),
            bytes_received_twice: stream.bytes_received_twice(),
            packets_rejected: *rejected,
            receive_window: window.usable(),
            buffered: stream.memory() + self.sender.buffer.memory(),
            ..self.sender.stats(now)
        }
    }

    fn close(&mut self, now: Time, kind: CloseKind, reason: &str) {
        match kind {
            _ if self.cause().is_some() => return,
            CloseKind::Violation => {
                tracing::warn!(peer = %self.remote(), reason, "the peer broke the protocol")
            }
            _ => tracing::debug!(peer = %self.remote(), ?kind, reason, "closing"),
        }
        let cause =
            if kind == CloseKind::Violation { Error::Violation(reason.into()) } else { Error::Closed };
        self.lifecycle.close(now, self.upkeep.times_out_at(None), kind, reason, cause);
    }

    /// Aborts an open connection. The application gets `cause`, and the peer gets `reason`.
    fn fail(&mut self, now: Time, cause: Error, reason: &str) {
        self.lifecycle.close(now, self.upkeep.times_out_at(None), CloseKind::Abort(0), reason, cause);
    }

    /// Why nothing more can be sent, once that is so.
    fn write_failure(&self) -> Option<&Error> {
        self.cause().or(self.sender.buffer.is_abandoned().then_some(&Error::ClosedByPeer))
    }

    fn room(&self) -> Result<usize, Error> {
        match self.write_failure() {
            Some(cause) => Err(cause.clone()),
            None if self.is_finished() => Err(Error::Closed),
            None => Ok(self.sender.room() as usize),
        }
    }
}

#[cfg(test)]
impl Connection {
    pub fn wear_out_after(&mut self, forgeries: u64) {
        self.inbound.opener.wear_out_after(forgeries);
    }
}
