//! The connections on one socket: gives them datagrams and takes datagrams from them.
//!
//! No operation but closing visits them all, so idle connections cost a turn nothing.

use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::task::Waker;

use super::schedule::{Schedule, Ticket};
use crate::Time;
use crate::connection::{self, Side};
use crate::datagram::{Arrival, MAX_BATCH, Transmit};
use crate::net::address::canonical;
use crate::net::clock;
use crate::net::connection::Connection;
use crate::net::facts::SocketFacts;
use crate::net::shared::{Mailbox, Shared};
use crate::wire::ConnectionId;

/// Peers choose their ids, so two may share one. More than this many do so only on purpose.
const MAX_SHARING_AN_ID: usize = 4;

pub(super) struct Connections {
    by_id: HashMap<ConnectionId, Entry>,
    /// The peer's id and this end's. Resets and ICMP errors name only the former.
    by_peer_id: BTreeSet<(ConnectionId, ConnectionId)>,
    pub schedule: Schedule,
    pub mailbox: Arc<Mailbox>,
    socket: Arc<SocketFacts>,
    /// Whether to go on repeating a close that gets no answer.
    may_linger: bool,
}

struct Entry {
    shared: Arc<Shared>,
    ticket: Ticket,
}

/// What came of a connection's turn.
pub(super) enum Served {
    Sent(Transmit),
    Nothing,
    /// It is over, and its id is free.
    Removed,
}

impl Connections {
    pub fn new(socket: Arc<SocketFacts>) -> Self {
        let (by_id, by_peer_id, schedule, mailbox) = Default::default();
        Self { by_id, by_peer_id, schedule, mailbox, socket, may_linger: true }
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
        let mut ticket = Ticket::new(id);
        self.schedule.make_ready(&mut ticket);
        self.by_id.insert(id, Entry { shared: shared.clone(), ticket });
        self.socket.connections.set(self.by_id.len());
        Connection::new(shared)
    }

    pub fn deliver(&mut self, id: ConnectionId, now: Time, mut arrival: Arrival, datagrams: &mut [u8]) {
        self.update(id, |core| {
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

    /// Schedules those whose applications have posted, and those whose alarms are due.
    pub fn collect_ready(&mut self, now: Time) {
        self.mailbox.collect(|id| {
            if let Some(entry) = self.by_id.get_mut(&id) {
                self.schedule.make_ready(&mut entry.ticket);
            }
        });
        while let Some((_, id)) = self.schedule.next_alarm().filter(|&(at, _)| at <= now) {
            let entry = self.by_id.get_mut(&id).expect("an alarm goes when its connection does");
            self.schedule.cancel_alarm(&mut entry.ticket);
            self.schedule.make_ready(&mut entry.ticket);
        }
    }

    /// Asks a connection for one batch, and gives it its next place in the schedule.
    pub fn serve(&mut self, id: ConnectionId, outbox: &mut [u8], max_packets: usize) -> Served {
        let Some(Entry { shared, ticket }) = self.by_id.get_mut(&id) else { return Served::Nothing };
        ticket.on_served();
        let span = shared.span.enter();
        let mut state = shared.lock();
        state.is_posted = false;
        let outcome = state.catch_panic(|state| {
            let transmit = state.core.transmit(clock::now(), outbox, max_packets);
            (transmit.ok_or_else(|| state.core.deadline()), state.runnable())
        });
        let (is_over, is_lingering) = (state.core.is_over(), state.core.is_lingering());
        drop((state, span));
        let Some((transmit, runnable)) = outcome else {
            // It now has an abort to send.
            self.schedule.make_ready(ticket);
            return Served::Nothing;
        };
        runnable.for_each(Waker::wake);
        match transmit {
            Ok(transmit) => {
                self.schedule.make_ready(ticket);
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
                self.schedule.set_alarm(ticket, deadline);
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
            let (now, mut transmit) = (clock::now(), None);
            self.update(id, |core| {
                core.abort(now, 0, "the program stopped");
                transmit = core.transmit(now, &mut buffer, 1);
            });
            transmit.inspect(|transmit| send(transmit, &buffer));
            self.remove(id);
        }
    }

    /// Changes a connection, and schedules it to act on that.
    fn update(&mut self, id: ConnectionId, change: impl FnOnce(&mut connection::Connection)) {
        if let Some(Entry { shared, ticket }) = self.by_id.get_mut(&id) {
            let _span = shared.span.enter();
            shared.lock().catch_panic(|state| change(&mut state.core));
            self.schedule.make_ready(ticket);
        }
    }

    fn with_peer_id(&self, peer_id: ConnectionId) -> Vec<ConnectionId> {
        let pairs =
            self.by_peer_id.range((peer_id, ConnectionId([0; _]))..=(peer_id, ConnectionId([0xff; _])));
        pairs.take(MAX_SHARING_AN_ID).map(|&(_, id)| id).collect()
    }

    fn remove(&mut self, id: ConnectionId) {
        let Some(Entry { shared, mut ticket }) = self.by_id.remove(&id) else { return };
        self.schedule.cancel_alarm(&mut ticket);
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
