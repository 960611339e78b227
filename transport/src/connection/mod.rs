//! One connection's state machine. It does no I/O and reads no clock.
//!
//! `streams` is the application's side, and `receive` and `transmit` are the network's.

mod black_hole;
mod ecn;
mod idle;
mod lifecycle;
mod migration;
mod no_controller;
mod packet_size;
mod receive;
mod reset;
mod sender;
mod streams;
mod throttle;
mod transmit;

use std::any::Any;
use std::mem;
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use self::idle::IdleTimers;
use self::lifecycle::Lifecycle;
use self::migration::Migration;
use self::no_controller::NoController;
use self::packet_size::PacketSize;
use self::reset::ResetDetector;
use self::sender::Sender;
use crate::config::{MAX_DSCP, MAX_WINDOW, MIN_WINDOW};
use crate::congestion::Controller;
use crate::crypto::{Entropy, Opener, PublicKey, ReplayWindow, Sealer, Session, fastest_suite};
use crate::datagram::Route;
use crate::recovery::{AckTracker, PacketNumbers};
use crate::stream::{INITIAL_WINDOW, Reassembly, ReceiveMemory, ReceiveWindow};
use crate::units::Rate;
use crate::wire::{CloseKind, ConnectionId, MIN_PACKET, Parameters};
use crate::{Config, Error, Stats, Time};

pub(crate) struct Connection {
    id: ConnectionId,
    side: Side,
    peer_key: Option<PublicKey>,
    lifecycle: Lifecycle,
    timers: IdleTimers,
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

/// The state that numbers and encrypts outgoing packets.
struct Outbound {
    peer_id: ConnectionId,
    numbers: PacketNumbers,
    sealer: Sealer,
    dscp: u8,
}

/// The state that decrypts, acknowledges and stores incoming packets.
struct Inbound {
    opener: Opener,
    accepted: ReplayWindow,
    ack_tracker: AckTracker,
    stream: Reassembly,
    window: ReceiveWindow,
    /// What to tell the peer about the socket, if there is a real one.
    socket_share: Option<u64>,
    rejected: u64,
}

/// The result of a handshake.
pub(crate) struct Established {
    pub side: Side,
    pub session: Session,
    pub route: Route,
    /// The handshake's round trip, including any retransmissions.
    pub rtt: Duration,
    pub memory: ReceiveMemory,
    pub entropy: Entropy,
}

/// This end's transport parameters.
pub(crate) fn parameters(config: &Config, id: ConnectionId) -> Parameters {
    Parameters {
        id,
        credit: INITIAL_WINDOW.min(config.max_window),
        max_packet: config.max_packet_size as u64,
        idle_timeout: config.idle_timeout,
        suite: fastest_suite(),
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
            timers: IdleTimers::new(now, own.idle_timeout, peer.idle_timeout),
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
                ack_tracker: AckTracker::new(),
                stream: Reassembly::new(memory.pages),
                window: ReceiveWindow::new(now, own.credit, config.max_window, memory.credit),
                socket_share: None,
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

    pub fn abort(&mut self, now: Time, code: u32, reason: &str) {
        self.close(now, CloseKind::Abort(code), reason);
    }

    /// Aborts the connection after a call into it has unwound. Its controller is not called again.
    pub fn on_panic(&mut self, now: Time, payload: &(dyn Any + Send)) {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        let text = text.or(payload.downcast_ref::<&str>().copied()).unwrap_or("no message");
        tracing::error!(peer = %self.remote(), panic = text, "aborting a connection after a panic");
        self.drop_controller();
        let cause = Error::Panicked(text.into());
        match self.cause() {
            None => self.fail(now, cause, "a panic ended the connection"),
            Some(_) => self.lifecycle.end(cause),
        }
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

    /// How many bytes of the peer's packets may wait in the socket. Every acknowledgment reports it.
    /// Zero pauses the peer. A ping ends the pause, so that it is answered, or repeated if it is lost.
    pub fn set_socket_share(&mut self, bytes: u64) {
        self.sender.due.ping |= self.inbound.socket_share.replace(bytes) == Some(0) && bytes > 0;
    }

    pub fn min_rtt(&self) -> Duration {
        self.sender.rtt.min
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
        self.lifecycle.close(now, self.timers.times_out_at(None), kind, reason, cause);
    }

    /// Aborts an open connection. The application gets `cause`, and the peer gets `reason`.
    fn fail(&mut self, now: Time, cause: Error, reason: &str) {
        self.lifecycle.close(now, self.timers.times_out_at(None), CloseKind::Abort(0), reason, cause);
    }

    fn drop_controller(&mut self) {
        let controller = mem::replace(&mut self.sender.controller, Box::new(NoController));
        // Its state may be broken enough for this to panic too.
        let _ = catch_unwind(AssertUnwindSafe(|| drop(controller)));
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.drop_controller();
    }
}

#[cfg(test)]
impl Connection {
    pub fn reach_integrity_limit_after(&mut self, forgeries: u64) {
        self.inbound.opener.reach_integrity_limit_after(forgeries);
    }
}
