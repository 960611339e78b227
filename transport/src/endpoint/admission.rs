//! The listener's side of the handshake.
//!
//! A hello earns one shorter reply and nothing else. A connection exists only once a sealed packet
//! follows, which proves that the hello was no replay and that its sender got the reply.

use std::collections::HashSet;
use std::time::Duration;

use super::pending::{HelloId, Pending, PendingTable};
use crate::connection::{self, Connection, Established};
use crate::crypto::{self, CookieJar, Entropy, rebuff_digest};
use crate::datagram::{Arrival, Transmit};
use crate::quota::Quota;
use crate::stream::ReceiveMemory;
use crate::wire::{ConnectionId, Header, Hello, Rebuff, Refusal, Reply, VERSION, Writer};
use crate::{Config, Time};

/// Beyond this many handshakes in a second, about 2% of a core, a client must first show a cookie.
const HANDSHAKES_WITHOUT_COOKIE: u32 = 128;

pub(crate) struct Endpoint {
    config: Config,
    accepting: bool,
    pending: PendingTable,
    live: HashSet<ConnectionId>,
    connections: Quota,
    memory: ReceiveMemory,
    cookies: CookieJar,
    /// The present second, and the handshakes asked for in it.
    load: (Time, u32),
    entropy: Entropy,
}

/// What to do about a datagram that belongs to no connection.
pub(crate) enum Dispatch {
    Ignore,
    Reply(Transmit),
    /// The datagram confirms this connection, and is its first.
    Accept(Box<Connection>),
}

impl Endpoint {
    pub fn new(config: Config, mut entropy: Entropy) -> Self {
        Self {
            accepting: true,
            pending: PendingTable::default(),
            live: HashSet::new(),
            connections: Quota::new(config.max_connections as u64),
            memory: ReceiveMemory::new(config.max_receive_memory),
            cookies: CookieJar::new(&mut entropy),
            load: (Time::ZERO, 0),
            config,
            entropy,
        }
    }

    /// An endpoint for other lanes of the same listener, under the same limits.
    pub fn sibling(&mut self) -> Self {
        let (connections, memory) = (self.connections.share(), self.memory.share());
        Self { connections, memory, ..Self::new(self.config.clone(), self.entropy.fork()) }
    }

    pub fn set_accepting(&mut self, accepting: bool) {
        self.accepting = accepting;
    }

    /// `reply` holds `MAX_BATCH` bytes.
    pub fn dispatch(&mut self, now: Time, arrival: &Arrival, datagram: &[u8], reply: &mut [u8]) -> Dispatch {
        self.pending.expire(now - self.config.idle_timeout.max(self.config.connect_timeout));
        let Ok(hello) = Hello::parse(datagram) else {
            return self.confirm(now, arrival, datagram, reply).map_or(Dispatch::Ignore, Dispatch::Accept);
        };
        let answer = match self.answer(now, arrival, &hello) {
            Ok(noise) => Reply::Welcome { noise },
            Err(rebuff) => {
                if let Rebuff::Refuse { why, .. } = rebuff {
                    tracing::debug!(peer = %arrival.route.remote, ?why, "refused a hello");
                }
                Reply::Rebuff { rebuff, digest: rebuff_digest(datagram, &rebuff) }
            }
        };
        let mut writer = Writer::new(reply);
        answer.write(hello.from, &mut writer);
        Dispatch::Reply(Transmit::single(arrival.route, writer.len()))
    }

    /// The connection is over, and its id and its place are free.
    pub fn forget(&mut self, id: ConnectionId) {
        if self.live.remove(&id) {
            self.connections.give_back(1);
        }
    }

    #[cfg(test)]
    pub fn unconfirmed(&self) -> usize {
        self.pending.len()
    }

    /// The Noise message of the welcome.
    fn answer(&mut self, now: Time, arrival: &Arrival, hello: &Hello) -> Result<&[u8], Rebuff> {
        let client = arrival.route.remote;
        let hello_id = HelloId::of(hello, client);
        if hello.version != VERSION {
            return Err(Rebuff::refuse(Refusal::Version));
        } else if hello.mode != self.config.auth.mode() {
            return Err(Rebuff::refuse(Refusal::Mode));
        } else if self.is_full() {
            return Err(Rebuff::refuse(Refusal::Busy));
        } else if self.pending.answering(hello_id).is_none() {
            if self.count_load(now) > HANDSHAKES_WITHOUT_COOKIE
                && !self.cookies.accepts(now, client, &hello.cookie)
            {
                return Err(Rebuff::Retry(self.cookies.issue(now, client)));
            }
            let id = self.unused_id(hello.from.lane());
            let own = connection::parameters(&self.config, id);
            if let Some((session, welcome)) =
                crypto::respond(&self.config.auth, hello, own, self.entropy.fork())
            {
                self.pending.insert(Pending {
                    session,
                    route: arrival.route,
                    hello: hello_id,
                    welcome,
                    since: now,
                });
            }
        }
        self.pending
            .answering(hello_id)
            .map(|pending| &pending.welcome[..])
            .ok_or(Rebuff::refuse(Refusal::Key))
    }

    fn confirm(
        &mut self,
        now: Time,
        arrival: &Arrival,
        packet: &[u8],
        scratch: &mut [u8],
    ) -> Option<Box<Connection>> {
        let header = Header::parse(packet).ok().filter(|_| !self.is_full())?;
        let opener = &mut self.pending.get_mut(header.to)?.session.opener;
        let copy = scratch.get_mut(..packet.len())?;
        copy.copy_from_slice(packet);
        opener.open_in_place(header.number, header.len(), copy).ok()?;

        let Pending { session, route, since, .. } = self.pending.remove(header.to)?;
        tracing::debug!(peer = %route.remote, "accepted a connection");
        self.live.insert(header.to);
        self.connections.take(1);
        let (memory, entropy) = (self.memory.share(), self.entropy.fork());
        let established = Established { session, route, rtt: arrival.at - since, memory, entropy };
        Some(Box::new(Connection::new(now, &self.config, established)))
    }

    fn is_full(&self) -> bool {
        !self.accepting || self.connections.is_spent()
    }

    fn count_load(&mut self, now: Time) -> u32 {
        let (since, count) = self.load;
        self.load =
            if now - since < Duration::from_secs(1) { (since, count.saturating_add(1)) } else { (now, 1) };
        if self.load.1 == HANDSHAKES_WITHOUT_COOKIE + 1 {
            tracing::info!("hellos are coming fast; asking for cookies for the rest of this second");
        }
        self.load.1
    }

    fn unused_id(&mut self, lane: u8) -> ConnectionId {
        loop {
            let id = ConnectionId(self.entropy.array()).in_lane(lane);
            if !self.live.contains(&id) && self.pending.get_mut(id).is_none() {
                return id;
            }
        }
    }
}
