//! The task that does a socket's I/O and runs its connections' timers.

mod commands;
mod connections;
mod dials;
mod router;
mod schedule;
mod shares;

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::io::Interest;
use tokio::sync::mpsc;

pub(super) use self::commands::{Command, DialRequest, Incoming};
use self::connections::Served;
use self::dials::Dials;
pub(super) use self::router::Queues;
use self::router::Router;
use super::clock;
use super::socket::{CACHE_LINE, Inbox, Socket, align};
use super::timer::Timer;
use crate::datagram::{MAX_BATCH, Route, Transmit};
use crate::endpoint::Endpoint;
use crate::wire::STREAM_HEADER;
use crate::{Config, Time};

/// One turn of the driver sends about this much. It then yields to the application.
const BYTES_PER_TURN: usize = 256 << 10;
/// The least that a send is charged against that budget.
const MIN_SEND_COST: usize = 4 << 10;
/// The least that an arrival is charged. It is below the cost of a send, so that a turn can read
/// all the acknowledgments that the previous one caused. Otherwise they would overflow the socket.
const MIN_RECEIVE_COST: usize = 1 << 10;
/// A turn takes at most this many commands, and as many ICMP errors.
const EVENTS_PER_TURN: usize = 128;
/// A batch that finds the send buffer full blocks every connection, so it is dropped after this long.
const MAX_BLOCKED: Duration = Duration::from_millis(100);

thread_local! {
    /// Used only within a turn, so the drivers on a thread share them and keep them in the cache.
    static BUFFERS: RefCell<(Inbox, Vec<u8>)> = RefCell::new((Inbox::new(), vec![0; MAX_BATCH + CACHE_LINE]));
}

/// The command channel of each of a port's drivers. Shard `n` belongs to the one at `n` modulo their number.
pub(super) type Drivers = Arc<[mpsc::UnboundedSender<Command>]>;

struct Driver {
    socket: Socket,
    timer: Timer,
    router: Router,
    commands: mpsc::UnboundedReceiver<Command>,
    drivers: Drivers,
    is_released: bool,
    /// A batch that the socket had no room for. No connection sends before it has gone.
    blocked: Option<(Transmit, Vec<u8>)>,
    /// Since when the socket has refused every batch for want of room.
    full_since: Time,
}

/// Starts a driver for each of a port's sockets, under the limits of `endpoint`.
pub(super) fn spawn(
    sockets: Vec<Socket>,
    mut endpoint: Endpoint,
    queues: &Queues,
    config: &Config,
) -> Drivers {
    let (drivers, receivers): (Vec<_>, Vec<_>) = sockets.iter().map(|_| mpsc::unbounded_channel()).unzip();
    let drivers = Drivers::from(drivers);
    for (socket, commands) in sockets.into_iter().zip(receivers) {
        socket.queue_icmp_errors();
        let endpoint = endpoint.sibling().on_port(socket.info.address.port());
        let driver = Driver {
            timer: Timer::new(config.offload),
            router: Router::new(endpoint, queues.clone(), socket.info.clone()),
            socket,
            commands,
            drivers: drivers.clone(),
            is_released: false,
            blocked: None,
            full_since: Time::NEVER,
        };
        tokio::spawn(driver.run());
    }
    drivers
}

impl Driver {
    /// Runs until the endpoint is dropped or closed, and every connection is over.
    async fn run(mut self) {
        loop {
            let is_busy = BUFFERS.with_borrow_mut(|(inbox, outbox)| {
                // The cipher is faster on bodies that begin a cache line.
                self.turn(inbox, &mut align(outbox, STREAM_HEADER)[..MAX_BATCH])
            });
            if self.is_released && self.router.connections.is_empty() {
                return;
            }
            if is_busy {
                self.timer.yield_now().await;
            } else if let Some(command) = self.wait().await {
                self.handle_command(command);
            }
        }
    }

    /// Waits until there is work, and returns the command if that is what it is.
    async fn wait(&mut self) -> Option<Command> {
        let Router { connections, dials, .. } = &self.router;
        let deadline = dials.next_timer().min(match self.blocked {
            Some(_) => self.full_since + MAX_BLOCKED,
            None => connections.deadline(),
        });
        let mut icmp_error = pin!(self.socket.io.ready(Interest::ERROR));
        poll_fn(|cx| {
            if let Poll::Ready(command) = self.commands.poll_recv(cx) {
                return Poll::Ready(command);
            }
            let has_work = connections.mailbox.poll_mail(cx).is_ready()
                || self.socket.io.poll_recv_ready(cx).is_ready()
                || (self.blocked.is_some() && self.socket.io.poll_send_ready(cx).is_ready())
                || icmp_error.as_mut().poll(cx).is_ready()
                || self.timer.poll_until(cx, deadline).is_ready();
            if has_work { Poll::Ready(None) } else { Poll::Pending }
        })
        .await
    }

    /// Receives first, so that no timer fires for want of a packet that is already here.
    /// Returns whether there is more to do at once.
    fn turn(&mut self, inbox: &mut Inbox, outbox: &mut [u8]) -> bool {
        let more_to_receive = self.receive(inbox, outbox);
        let more_errors = self.take_icmp_errors();
        for (transmit, reply) in self.router.replies.drain(..) {
            // If the send fails, the peer retransmits its request.
            let _ = self.socket.send(&transmit, &reply);
        }
        for _ in 0..EVENTS_PER_TURN {
            let Ok(command) = self.commands.try_recv() else { break };
            self.handle_command(command);
        }
        let now = clock::now();
        self.router.dials.run_timers(now, &mut self.router.endpoint, &mut self.socket);
        self.router.connections.collect_ready(now);
        self.transmit(outbox);
        let more_to_send = self.blocked.is_none() && self.router.connections.schedule.has_ready();
        more_to_receive || more_errors || more_to_send
    }

    fn handle_command(&mut self, command: Command) {
        let (router, now) = (&mut self.router, clock::now());
        match command {
            // Dropping the request tells the caller that the endpoint has closed.
            Command::Dial(_) if self.is_released => {}
            Command::Dial(request) => router.dials.start(now, &mut router.endpoint, *request),
            Command::Send { remote, payload, outcome } => {
                let transmit = Transmit::single(Route { remote, local: None }, payload.len());
                let _ = outcome.send(self.socket.send(&transmit, &payload));
            }
            Command::PortUnreachable { peer_id, remote } => {
                router.connections.on_port_unreachable(now, peer_id, remote);
            }
            Command::Release => (self.is_released, router.dials) = (true, Dials::default()),
            Command::Close => {
                (self.is_released, router.dials, router.queues) = (true, Dials::default(), Queues::default());
                router.connections.close(now);
            }
        }
    }

    /// Returns whether there may be more.
    fn receive(&mut self, inbox: &mut Inbox, scratch: &mut [u8]) -> bool {
        let mut cost = 0;
        // One call can read a whole turn's budget, so another follows only if it read little.
        while cost < self.socket.bytes_per_receive() / 2 {
            cost += MIN_RECEIVE_COST;
            let more = self.socket.receive(inbox, |now, arrival, batch| {
                cost += batch.len().max(MIN_RECEIVE_COST);
                self.router.route(now, arrival, batch, scratch);
            });
            if matches!(more.inspect_err(|error| tracing::debug!(%error, "receiving failed")), Ok(false)) {
                return false;
            }
        }
        true
    }

    /// Returns whether there may be more.
    fn take_icmp_errors(&mut self) -> bool {
        for _ in 0..EVENTS_PER_TURN {
            let Ok(entry) = self.socket.take_icmp_error() else { return false };
            let Some(icmp) = entry else { continue };
            match icmp.destination_id {
                None => self.router.dials.on_icmp_error(&mut self.router.endpoint, &icmp),
                Some(peer_id) if icmp.is_port_unreachable() => {
                    let driver = &self.drivers[usize::from(peer_id.shard()) % self.drivers.len()];
                    let _ = driver.send(Command::PortUnreachable { peer_id, remote: icmp.remote });
                }
                Some(_) => {}
            }
        }
        true
    }

    /// Gives each ready connection one batch in rotation.
    fn transmit(&mut self, outbox: &mut [u8]) {
        if let Some((transmit, batch)) = self.blocked.take() {
            self.send(&transmit, &batch);
        }
        let mut budget = BYTES_PER_TURN;
        while budget > 0
            && self.blocked.is_none()
            && let Some(id) = self.router.connections.schedule.next_ready()
        {
            match self.router.connections.serve(id, outbox, self.socket.max_packets()) {
                Served::Sent(transmit) => {
                    self.send(&transmit, outbox);
                    budget = budget.saturating_sub(transmit.len.max(MIN_SEND_COST));
                }
                Served::Removed => self.router.endpoint.forget(id),
                Served::Nothing => {}
            }
        }
    }

    fn send(&mut self, transmit: &Transmit, buffer: &[u8]) {
        match self.socket.send(transmit, buffer) {
            Ok(()) => self.full_since = Time::NEVER,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                let now = clock::now();
                self.full_since = self.full_since.min(now);
                self.blocked = (now < self.full_since + MAX_BLOCKED)
                    .then(|| (*transmit, buffer[..transmit.len].to_vec()));
            }
            // Treated as packet loss. If it persists, the idle timeout ends the connection.
            Err(error) => tracing::debug!(%error, peer = %transmit.route.remote, "sending failed"),
        }
    }
}

/// If connections are left, the runtime is shutting down. Each peer gets one packet that says so.
impl Drop for Driver {
    fn drop(&mut self) {
        self.router.connections.abort_all(|transmit, buffer| drop(self.socket.send(transmit, buffer)));
    }
}
