//! The connections on one socket: gives them datagrams and takes datagrams from them.
//!
//! No operation but closing visits them all, so idle connections cost a turn nothing.

use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::task::Waker;

use super::schedule::{Schedule, Slot};
use super::shares::{Shares, Usage};
use crate::Time;
use crate::connection::{self, Side};
use crate::datagram::{Arrival, MAX_BATCH, Transmit};
use crate::net::address::canonical;
use crate::net::clock;
use crate::net::connection::Connection;
use crate::net::info::SocketInfo;
use crate::net::shared::{Mailbox, Shared};
use crate::wire::ConnectionId;

/// Peers choose their own ids, so two may collide. More collisions than this are deliberate.
const MAX_SHARING_AN_ID: usize = 4;

pub(super) struct Connections {
    by_id: HashMap<ConnectionId, Entry>,
    /// The peer's id and this end's. Resets and ICMP errors name only the former.
    by_peer_id: BTreeSet<(ConnectionId, ConnectionId)>,
    pub schedule: Schedule,
    pub mailbox: Arc<Mailbox>,
    socket: Arc<SocketInfo>,
    shares: Shares,
    /// Whether to go on repeating a close that gets no answer.
    may_linger: bool,
}

struct Entry {
    shared: Arc<Shared>,
    slot: Slot,
    usage: Usage,
}

/// The result of asking a connection for a batch.
pub(super) enum Served {
    Sent(Transmit),
    Nothing,
    /// It is over, and its id is free.
    Removed,
}

impl Connections {
    pub fn new(socket: Arc<SocketInfo>) -> Self {
        let (by_id, by_peer_id, schedule, mailbox) = Default::default();
        let shares = Shares::new(socket.buffer);
        Self { by_id, by_peer_id, schedule, mailbox, socket, shares, may_linger: true }
    }

    pub fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    pub fn contains(&self, id: ConnectionId) -> bool {
        self.by_id.contains_key(&id)
    }

    pub fn insert(&mut self, core: connection::Connection, local_ip: Option<IpAddr>) -> Connection {
        let (id, side, peer) = (core.id(), core.side(), canonical(core.remote()));
        let mut local_addr = self.socket.address;
        local_addr.set_ip(local_ip.unwrap_or(local_addr.ip()).to_canonical());
        self.by_peer_id.insert((core.peer_id(), id));
        let shared = Shared::new(core, local_addr, self.mailbox.clone(), self.socket.clone());
        shared.span.in_scope(|| match side {
            Side::Client => tracing::debug!(%peer, "connected"),
            Side::Listener => tracing::debug!(%peer, "accepted a connection"),
        });
        let mut slot = Slot::new(id);
        self.schedule.make_ready(&mut slot);
        self.by_id.insert(id, Entry { shared: shared.clone(), slot, usage: Usage::new(id) });
        self.socket.connections.set(self.by_id.len());
        Connection::new(shared)
    }

    pub fn deliver(&mut self, id: ConnectionId, now: Time, mut arrival: Arrival, datagrams: &mut [u8]) {
        let Some(entry) = self.by_id.get_mut(&id) else { return };
        entry.update(&mut self.schedule, |core, usage| {
            core.set_socket_share(self.shares.on_batch(now, usage, datagrams.len(), core.min_rtt()));
            if core.side() == Side::Client {
                // A client's own address may change, so it leaves the choice to the system.
                arrival.route.local = None;
            }
            core.receive(now, &arrival, datagrams);
        });
    }

    pub fn deliver_reset(&mut self, peer_id: ConnectionId, now: Time, arrival: Arrival, reset: &mut [u8]) {
        for id in self.with_peer_id(peer_id) {
            self.deliver(id, now, arrival, reset);
        }
    }

    /// ICMP says that a packet for `peer_id` found no socket at `remote`.
    pub fn on_port_unreachable(&mut self, now: Time, peer_id: ConnectionId, remote: SocketAddr) {
        for id in self.with_peer_id(peer_id) {
            self.update(id, |core| {
                if (core.remote().ip(), core.remote().port()) == (remote.ip(), remote.port()) {
                    core.on_peer_reported_gone(now);
                }
            });
        }
    }

    /// Schedules the connections that an application has changed, that are resumed, or whose timer is due.
    pub fn collect_ready(&mut self, now: Time) {
        self.mailbox.collect(|id| {
            if let Some(entry) = self.by_id.get_mut(&id) {
                self.schedule.make_ready(&mut entry.slot);
            }
        });
        while let Some(id) = self.shares.next_due(now) {
            if let Some(entry) = self.by_id.get_mut(&id) {
                entry.update(&mut self.schedule, |core, usage| {
                    core.set_socket_share(self.shares.resume(now, usage))
                });
            }
        }
        while let Some((_, id)) = self.schedule.next_timer().filter(|&(at, _)| at <= now) {
            let entry = self.by_id.get_mut(&id).expect("a timer goes when its connection does");
            self.schedule.cancel_timer(&mut entry.slot);
            self.schedule.make_ready(&mut entry.slot);
        }
    }

    /// When [`collect_ready`](Self::collect_ready) next has work that no event announces.
    pub fn deadline(&self) -> Time {
        self.schedule.next_timer().map_or(Time::NEVER, |(at, _)| at).min(self.shares.deadline())
    }

    /// Asks a connection for one batch, and reschedules it.
    pub fn serve(&mut self, id: ConnectionId, outbox: &mut [u8], max_packets: usize) -> Served {
        let Some(Entry { shared, slot, .. }) = self.by_id.get_mut(&id) else { return Served::Nothing };
        slot.on_served();
        let span = shared.span.enter();
        let mut state = shared.lock();
        state.is_posted = false;
        let now = clock::now();
        let outcome = state.catch_panic(|state| {
            let transmit = state.core.transmit(now, outbox, max_packets);
            (transmit.ok_or_else(|| state.core.deadline()), state.runnable())
        });
        let (is_over, is_lingering) = (state.core.is_over(), state.core.is_lingering());
        drop((state, span));
        let Some((transmit, runnable)) = outcome else {
            // It now has an abort to send.
            self.schedule.make_ready(slot);
            return Served::Nothing;
        };
        runnable.for_each(Waker::wake);
        match transmit {
            Ok(transmit) => {
                self.schedule.make_ready(slot);
                Served::Sent(transmit)
            }
            Err(_) if is_over || (is_lingering && !self.may_linger) => {
                self.remove(id);
                Served::Removed
            }
            Err(deadline) => {
                if is_lingering {
                    shared.mark_done();
                }
                self.schedule.set_timer(slot, now, deadline);
                Served::Nothing
            }
        }
    }

    /// Aborts those that the application still holds. Dropped ones go on delivering.
    pub fn close(&mut self, now: Time) {
        self.may_linger = false;
        for id in Vec::from_iter(self.by_id.keys().copied()) {
            self.update(id, |core| {
                if !core.is_released() {
                    core.abort(now, 0, "the endpoint closed");
                }
            });
        }
    }

    /// Ends every connection at once, with one packet to say so.
    pub fn abort_all(&mut self, mut send: impl FnMut(&Transmit, &[u8])) {
        let mut buffer = Vec::new();
        for id in Vec::from_iter(self.by_id.keys().copied()) {
            buffer.resize(MAX_BATCH, 0);
            self.update(id, |core| {
                let now = clock::now();
                core.abort(now, 0, "the program stopped");
                // Path validation may have a packet to send first.
                while let Some(transmit) = core.transmit(now, &mut buffer, 1) {
                    send(&transmit, &buffer);
                }
            });
            self.remove(id);
        }
    }

    fn update(&mut self, id: ConnectionId, change: impl FnOnce(&mut connection::Connection)) {
        if let Some(entry) = self.by_id.get_mut(&id) {
            entry.update(&mut self.schedule, |core, _| change(core));
        }
    }

    fn with_peer_id(&self, peer_id: ConnectionId) -> Vec<ConnectionId> {
        let pairs =
            self.by_peer_id.range((peer_id, ConnectionId([0; _]))..=(peer_id, ConnectionId([0xff; _])));
        pairs.take(MAX_SHARING_AN_ID).map(|&(_, id)| id).collect()
    }

    fn remove(&mut self, id: ConnectionId) {
        let Some(Entry { shared, mut slot, .. }) = self.by_id.remove(&id) else { return };
        self.schedule.cancel_timer(&mut slot);
        self.socket.connections.set(self.by_id.len());
        let mut state = shared.lock();
        state.is_removed = true;
        let (peer_id, runnable) = (state.core.peer_id(), state.runnable());
        drop(state);
        self.by_peer_id.remove(&(peer_id, id));
        runnable.for_each(Waker::wake);
        shared.mark_done();
    }
}

impl Entry {
    /// Changes the connection, and schedules it to act on the change.
    fn update(
        &mut self,
        schedule: &mut Schedule,
        change: impl FnOnce(&mut connection::Connection, &mut Usage),
    ) {
        let _span = self.shared.span.enter();
        self.shared.lock().catch_panic(|state| change(&mut state.core, &mut self.usage));
        schedule.make_ready(&mut self.slot);
    }
}
