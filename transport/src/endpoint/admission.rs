//! The state that a socket's connections share: IDs, limits, and the listener's side of the
//! handshake.
//!
//! A hello gets a single reply that is shorter than the hello. The connection is created only when
//! an encrypted packet follows. That proves that the hello was not a replay, and validates the
//! client's address.

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::dialer::Dialer;
use super::pending::{HelloId, Pending, PendingTable};
use crate::connection::{self, Connection, Established, Side};
use crate::crypto::{self, CookieKey, Entropy, ResetKey, rejection_digest, reset_for};
use crate::datagram::{Arrival, Route, Transmit};
use crate::quota::Quota;
use crate::stream::ReceiveMemory;
use crate::wire::{
    ConnectionId, Header, Hello, Parameters, Refusal, Rejection, Reply, VERSION, Writer, destination_id,
    is_sealed,
};
use crate::{Config, Time};

/// Above this many handshakes a second (about 2% of a core), clients must first echo a retry
/// cookie.
const HANDSHAKES_WITHOUT_COOKIE: u32 = 128;
/// Stateless resets take about 3% of a core at this rate. A peer that gets none will send again.
const RESETS_PER_SECOND: u32 = 10_000;

pub(crate) struct Endpoint {
    config: Config,
    accepting: bool,
    pending: PendingTable,
    accepted: HashSet<ConnectionId>,
    dialed: HashSet<ConnectionId>,
    connections: Quota,
    memory: ReceiveMemory,
    cookies: CookieKey,
    reset_key: ResetKey,
    handshakes: PerSecond,
    resets: PerSecond,
    entropy: Entropy,
}

/// Counts events in the current second.
#[derive(Default)]
struct PerSecond {
    since: Time,
    count: u32,
}

/// What to do about a datagram that belongs to no connection.
pub(crate) enum Dispatch {
    Ignore,
    Reply(Transmit),
    /// The datagram completed the handshake. Pass it to this new connection as its first packet.
    Accept(Box<Connection>),
}

impl Endpoint {
    pub fn new(config: Config, mut entropy: Entropy) -> Self {
        Self {
            accepting: true,
            pending: PendingTable::default(),
            accepted: HashSet::new(),
            dialed: HashSet::new(),
            connections: Quota::new(config.max_connections as u64),
            memory: ReceiveMemory::new(config.max_receive_memory),
            cookies: CookieKey::new(&mut entropy),
            reset_key: ResetKey::new(&config.auth, 0),
            handshakes: PerSecond::default(),
            resets: PerSecond::default(),
            config,
            entropy,
        }
    }

    /// Binds the endpoint's stateless reset tokens to its local port.
    pub fn on_port(self, port: u16) -> Self {
        Self { reset_key: ResetKey::new(&self.config.auth, port), ..self }
    }

    /// Creates an endpoint for other shards of the same listener. The two share their limits.
    pub fn sibling(&mut self) -> Self {
        let (connections, memory) = (self.connections.share(), self.memory.share());
        Self { connections, memory, ..Self::new(self.config.clone(), self.entropy.fork()) }
    }

    pub fn set_accepting(&mut self, accepting: bool) {
        self.accepting = accepting;
    }

    /// The flow control credit granted to the connections of this endpoint and its siblings.
    pub fn receive_credit(&self) -> Quota {
        self.memory.credit.share()
    }

    /// Starts a handshake from the address `local`. Its connection ID stays reserved until
    /// [`forget`](Self::forget).
    pub fn dial(
        &mut self,
        now: Time,
        shard: u8,
        config: Config,
        remote: SocketAddr,
        local: Option<IpAddr>,
    ) -> Dialer {
        let id = self.unused_id(shard);
        self.dialed.insert(id);
        let own = self.parameters(&config, id, Route { remote, local });
        Dialer::with(now, config, own, remote, self.memory.share(), self.entropy.fork())
    }

    /// Handles a datagram that matches no connection. `reply` must hold `MAX_BATCH` bytes.
    pub fn dispatch(&mut self, now: Time, arrival: &Arrival, datagram: &[u8], reply: &mut [u8]) -> Dispatch {
        self.pending.expire(now - self.config.idle_timeout.max(self.config.connect_timeout));
        let Ok(hello) = Hello::parse(datagram) else {
            return match self.confirm(now, arrival, datagram, reply) {
                Some(connection) => Dispatch::Accept(connection),
                None => {
                    self.reset(now, arrival.route, datagram, reply).map_or(Dispatch::Ignore, Dispatch::Reply)
                }
            };
        };
        let answer = match self.answer(now, arrival, &hello) {
            Ok(noise) => Reply::Welcome { noise },
            Err(rejection) => {
                if let Rejection::Refuse { why, .. } = rejection {
                    tracing::debug!(peer = %arrival.route.remote, ?why, "refused a hello");
                }
                Reply::Rejection { rejection, digest: rejection_digest(datagram, &rejection) }
            }
        };
        let mut writer = Writer::new(reply);
        answer.write(hello.from, &mut writer);
        Dispatch::Reply(Transmit::single(arrival.route, writer.len()))
    }

    /// Releases a closed connection's ID, and its count against the connection limit.
    pub fn forget(&mut self, id: ConnectionId) {
        self.dialed.remove(&id);
        if self.accepted.remove(&id) {
            self.connections.give_back(1);
        }
    }

    #[cfg(test)]
    pub fn unconfirmed(&self) -> usize {
        self.pending.len()
    }

    /// Processes a hello, and returns the Noise message for the welcome.
    fn answer(&mut self, now: Time, arrival: &Arrival, hello: &Hello) -> Result<&[u8], Rejection> {
        let client = arrival.route.remote;
        let hello_id = HelloId::of(hello, client);
        if hello.version != VERSION {
            return Err(Rejection::refuse(Refusal::Version));
        } else if hello.mode != self.config.auth.mode() {
            return Err(Rejection::refuse(Refusal::Mode));
        } else if self.is_full() {
            return Err(Rejection::refuse(Refusal::Busy));
        } else if self.pending.answering(hello_id).is_none() {
            if self.count_handshake(now) > HANDSHAKES_WITHOUT_COOKIE
                && !self.cookies.accepts(now, client, &hello.cookie)
            {
                return Err(Rejection::Retry(self.cookies.issue(now, client)));
            }
            let id = self.unused_id(hello.from.shard());
            let own = self.parameters(&self.config, id, arrival.route);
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
            .ok_or(Rejection::refuse(Refusal::Key))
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
        opener.open(header.number, header.len(), copy).ok()?;

        let Pending { session, route, since, .. } = self.pending.remove(header.to)?;
        self.accepted.insert(header.to);
        self.connections.take(1);
        let (memory, entropy) = (self.memory.share(), self.entropy.fork());
        let established =
            Established { side: Side::Listener, session, route, rtt: arrival.at - since, memory, entropy };
        Some(Box::new(Connection::new(now, &self.config, established)))
    }

    /// Writes a stateless reset for an encrypted packet whose connection is unknown.
    fn reset(&mut self, now: Time, route: Route, packet: &[u8], reply: &mut [u8]) -> Option<Transmit> {
        let id = destination_id(packet).filter(|&id| is_sealed(packet) && !self.is_in_use(id))?;
        if self.resets.count(now) > RESETS_PER_SECOND {
            return None;
        }
        let mut writer = Writer::new(reply);
        reset_for(id, packet.last_chunk()?, self.reset_key.token(id, route).as_ref()).write(&mut writer);
        Some(Transmit::single(route, writer.len()))
    }

    fn parameters(&self, config: &Config, id: ConnectionId, route: Route) -> Parameters {
        Parameters { reset_token: self.reset_key.token(id, route), ..connection::parameters(config, id) }
    }

    pub fn is_in_use(&self, id: ConnectionId) -> bool {
        self.accepted.contains(&id) || self.dialed.contains(&id) || self.pending.contains(id)
    }

    fn is_full(&self) -> bool {
        !self.accepting || self.connections.is_spent()
    }

    fn count_handshake(&mut self, now: Time) -> u32 {
        let count = self.handshakes.count(now);
        if count == HANDSHAKES_WITHOUT_COOKIE + 1 {
            tracing::info!("hellos are coming fast; asking for cookies for the rest of this second");
        }
        count
    }

    fn unused_id(&mut self, shard: u8) -> ConnectionId {
        loop {
            let id = ConnectionId(self.entropy.array()).in_shard(shard);
            if !self.is_in_use(id) {
                return id;
            }
        }
    }
}

impl PerSecond {
    fn count(&mut self, now: Time) -> u32 {
        if now - self.since >= Duration::from_secs(1) {
            *self = Self { since: now, count: 0 };
        }
        self.count = self.count.saturating_add(1);
        self.count
    }
}
