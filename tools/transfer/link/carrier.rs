//! Moves a session's bytes over UDP, over ssh's channel, or over the channel until UDP is up.
//!
//! Each direction switches by itself. One that began on the channel starts its UDP part with a
//! marker and the number of bytes that went before, so the reader knows when to follow.

use std::future::{pending, ready};
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Waker};
use std::time::Duration;

use anyhow::anyhow;
use bytes::{Buf, Bytes};
use tokio::io::AsyncReadExt;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use vx_transport::{Connection, Error, Handle, ReadHalf, WriteHalf};

use super::channel::{Abort, Channel, Control, Ending, KEEP_ALIVE, Write};
use super::incoming::{Arrived, Incoming, SILENCE};
use super::outgoing::{BATCH, BATCH_DELAY, Sink};
use crate::error::explain;
use crate::message::FAILED;
use crate::transfer::stop::Lost;
use crate::transfer::tally::Tally;

/// The two reasons for an abort after which another attempt may succeed. Both are part of the protocol.
pub const SSH_GONE: &str = "ssh has gone, or gives no standard input";
pub const STALLED: &str = "UDP has stopped getting through";

/// Starts neither a greeting nor a frame.
const SWITCHED: u8 = 0xff;
/// Batches queued each way: enough to hide a thread's wake-up.
const QUEUE: usize = 4;
/// How many keep-alives may arrive through ssh while nothing sent over UDP is acknowledged.
const MAX_STALL: u32 = 6;
/// How long the last word to a peer, or from it, may take.
const LAST_WORD: Duration = Duration::from_secs(1);

/// Both directions of a session, whatever carries them.
pub struct Link {
    pub incoming: Incoming,
    pub sink: Sink,
    pub carrier: Carrier,
}

/// The tasks that move a link's bytes. Dropping it ends them.
pub struct Carrier {
    udp: watch::Receiver<Option<Handle>>,
    ssh: Option<Control>,
    sink: Sink,
    writing: JoinSet<Option<WriteHalf>>,
    others: JoinSet<()>,
}

/// The peer's bytes, in order.
struct Source {
    ssh: Option<(mpsc::Receiver<Bytes>, watch::Receiver<Option<Ending>>)>,
    /// How many have come over the channel.
    taken: u64,
    udp: Udp,
}

enum Udp {
    /// Nothing has come over it yet.
    Awaited(Pin<Box<dyn Future<Output = io::Result<Option<Opening>>> + Send>>),
    Open(Opening),
    Unused,
}

struct Opening {
    from: ReadHalf,
    /// How many bytes come over the channel first.
    after: u64,
    first: Option<Bytes>,
}

impl Link {
    pub fn over_udp(connection: Connection, tally: &Arc<Tally>) -> Self {
        Self::new(ready(Some(connection)), None, tally)
    }

    /// The two ends of a link within this process.
    pub fn pair(tallies: [&Arc<Tally>; 2]) -> [Self; 2] {
        let (near, far) = tokio::io::duplex(BATCH);
        [(near, tallies[0]), (far, tallies[1])].map(|(end, tally)| {
            let (from, to) = tokio::io::split(end);
            Self::new(ready(None), Some(Channel::new(from, to, None)), tally)
        })
    }

    /// Uses `channel` until `udp` gives a connection, if it ever does.
    pub fn new(
        udp: impl Future<Output = Option<Connection>> + Send + 'static,
        channel: Option<Channel>,
        tally: &Arc<Tally>,
    ) -> Self {
        let ((arrivals, arrived), (sink, departures)) = (mpsc::channel(QUEUE), mpsc::channel(QUEUE));
        let ((give_read, read), (give_write, write)) = (oneshot::channel(), oneshot::channel());
        let (give_handle, handle) = watch::channel(None);
        let (mut others, mut writing) = (JoinSet::new(), JoinSet::new());
        let (data, writes, ssh) = match channel {
            Some(Channel { data, writes, control }) => {
                (Some((data, control.ending.clone())), Some(writes), Some(control))
            }
            None => (None, None, None),
        };
        let for_stats = Arc::clone(tally);
        let mut connecting = Box::pin(async move {
            let connection = udp.await;
            for_stats.set_connection(connection.as_ref().map(Connection::handle));
            if let Some(connection) = connection {
                give_handle.send_replace(Some(connection.handle()));
                let (read, write) = connection.into_split();
                let _ = (give_write.send(write), give_read.send(read));
            }
        });
        // A connection that is already there must be in place before the first batch.
        if connecting.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            others.spawn(connecting);
        }
        let udp = Udp::Awaited(Box::pin(Opening::read(read, data.is_some())));
        others.spawn(collect(Source { ssh: data, taken: 0, udp }, arrivals));
        writing.spawn(transmit(departures, write, writes));
        let carrier = Carrier { udp: handle, ssh, sink: sink.clone(), writing, others };
        Self { incoming: Incoming::new(arrived, Arc::clone(tally)), sink, carrier }
    }
}

impl Carrier {
    /// Hands over all that is queued, and ends the outgoing stream.
    pub async fn finish(&mut self) {
        let _ = self.sink.send(Bytes::new()).await;
        self.writing.join_next().await;
        self.others.abort_all();
    }

    /// Tells the peer why this end gives up, and stops moving bytes.
    pub async fn abort(&mut self, error: &anyhow::Error) {
        let (reason, udp) = (format!("{error:#}"), self.udp.borrow().clone());
        let over_udp = async {
            let Some(udp) = udp else { return };
            udp.abort(FAILED, &reason);
            udp.closed().await;
        };
        let over_ssh = async {
            let (Some(ssh), (written, is_written)) = (&self.ssh, oneshot::channel()) else { return };
            let _ = ssh.aborts.send(Abort { reason: reason.clone(), written }).await;
            let _ = is_written.await;
        };
        let _ = timeout(LAST_WORD, async { tokio::join!(over_udp, over_ssh) }).await;
        self.writing.abort_all();
        self.others.abort_all();
    }

    /// Waits until the peer has all that was sent over UDP. Without UDP, only the peer can tell.
    pub async fn delivered(&self) {
        let udp = self.udp.borrow().clone();
        match udp {
            Some(udp) => drop(udp.closed().await),
            None => pending().await,
        }
    }

    /// The link's failure, in case the thread that reads it is stuck on a disk, a lock or a pipe.
    pub async fn broken(&self) -> anyhow::Error {
        let error = tokio::select! {
            Some(error) = self.udp_failure() => error,
            Some(error) = self.ssh_abort() => error,
            Some(error) = self.stall() => return error,
            else => pending().await,
        };
        sleep(LAST_WORD).await;
        error
    }

    async fn connected(&self) -> Option<Handle> {
        self.udp.clone().wait_for(Option::is_some).await.ok()?.clone()
    }

    async fn udp_failure(&self) -> Option<anyhow::Error> {
        let error = self.connected().await?.closed().await;
        (error != Error::ClosedByPeer).then(|| failure(error.into()))
    }

    async fn ssh_abort(&self) -> Option<anyhow::Error> {
        let mut ending = self.ssh.as_ref()?.ending.clone();
        let aborted =
            ending.wait_for(|ending| matches!(ending, Some(Ending::Aborted(_)))).await.ok()?.clone();
        Some(ssh_failure(aborted))
    }

    /// Keep-alives are the clock, so an outage of the whole path or a pause of the peer does not count.
    async fn stall(&self) -> Option<anyhow::Error> {
        let (ssh, udp) = (self.ssh.as_ref()?, self.connected().await?);
        let (mut acknowledged, mut stalled) = (0, 0);
        while stalled < MAX_STALL {
            sleep(KEEP_ALIVE).await;
            let stats = udp.stats();
            stalled += u32::from(ssh.heard.swap(false, Ordering::Relaxed));
            if stats.bytes_acked > acknowledged || stats.bytes_acked >= stats.bytes_sent {
                (acknowledged, stalled) = (stats.bytes_acked, 0);
            }
        }
        Some(Lost(STALLED.into()).into())
    }
}

impl Opening {
    /// `None` if there is no connection, or the peer has ended its stream without using it.
    async fn read(from: oneshot::Receiver<ReadHalf>, may_switch: bool) -> io::Result<Option<Self>> {
        let Ok(mut from) = from.await else { return Ok(None) };
        let Some(mut first) = from.read_bytes().await? else { return Ok(None) };
        let mut after = 0;
        if may_switch && first.first() == Some(&SWITCHED) {
            let mut unread = &first[1..];
            after = AsyncReadExt::chain(&mut unread, &mut from).read_u64().await?;
            first.advance(first.len() - unread.len());
        }
        Ok(Some(Self { from, after, first: Some(first).filter(|first| !first.is_empty()) }))
    }
}

impl Source {
    /// Cancel-safe.
    async fn read(&mut self) -> anyhow::Result<Option<Bytes>> {
        loop {
            match (&mut self.udp, &mut self.ssh) {
                (Udp::Open(udp), _) if self.taken >= udp.after => {
                    return match udp.first.take() {
                        None => udp.from.read_bytes().await.map_err(failure),
                        first => Ok(first),
                    };
                }
                (Udp::Awaited(opening), ssh) => tokio::select! {
                    biased;
                    opened = opening => self.udp = opened.map_err(failure)?.map_or(Udp::Unused, Udp::Open),
                    Some(bytes) = async { ssh.as_mut()?.0.recv().await } => return Ok(Some(self.count(bytes))),
                },
                (_, Some((data, ending))) => {
                    return match data.recv().await {
                        Some(bytes) => Ok(Some(self.count(bytes))),
                        None => Err(ssh_failure(ending.borrow().clone())),
                    };
                }
                (_, None) => return Ok(None),
            }
        }
    }

    fn count(&mut self, bytes: Bytes) -> Bytes {
        self.taken += bytes.len() as u64;
        bytes
    }
}

/// Hands on what arrives, up to its end or its error.
async fn collect(mut from: Source, batches: mpsc::Sender<Arrived>) {
    loop {
        let (mut batch, mut size) = (Vec::new(), 0);
        let mut read = match timeout(SILENCE, from.read()).await {
            Ok(read) => read,
            Err(_) if batches.send(Ok(batch)).await.is_ok() => continue,
            Err(_) => return,
        };
        let rest = timeout(BATCH_DELAY, async {
            while let Ok(Some(bytes)) = &mut read {
                size += bytes.len();
                batch.push(std::mem::take(bytes));
                if size >= BATCH {
                    break;
                }
                read = from.read().await;
            }
        });
        let _ = rest.await;
        if !batch.is_empty() && batches.send(Ok(batch)).await.is_err() {
            return;
        }
        match read {
            Ok(Some(_)) => {}
            Ok(None) => return,
            Err(error) => return drop(batches.send(Err(error)).await),
        }
    }
}

/// Writes batches. A failure here shows on the reading side too, in its turn.
async fn transmit(
    mut batches: mpsc::Receiver<Bytes>,
    mut udp: oneshot::Receiver<WriteHalf>,
    ssh: Option<mpsc::Sender<Write>>,
) -> Option<WriteHalf> {
    let (mut to, mut sent) = (None, 0);
    if ssh.is_none() {
        to = (&mut udp).await.ok();
    }
    while let Some(mut batch) = batches.recv().await.filter(|batch| !batch.is_empty()) {
        if to.is_none()
            && let Ok(half) = udp.try_recv()
        {
            to = Some(half);
            if sent > 0 {
                batch = [&[SWITCHED][..], &u64::to_be_bytes(sent), &batch].concat().into();
            }
        }
        sent += batch.len() as u64;
        let is_written = match (&mut to, &ssh) {
            (Some(to), _) => to.write_bytes(batch).await.is_ok(),
            (None, Some(ssh)) => ssh.send(Write::Data(batch)).await.is_ok(),
            (None, None) => false,
        };
        if !is_written {
            break;
        }
    }
    if let (Some(ssh), (written, is_written)) = (ssh, oneshot::channel()) {
        let _ = ssh.send(Write::Flush(written)).await;
        let _ = is_written.await;
    }
    to.or_else(|| udp.try_recv().ok())
}

/// Words an error of the connection, and marks it if the path rather than the peer is at fault.
fn failure(error: io::Error) -> anyhow::Error {
    match Error::of(&error) {
        Some(Error::Aborted { reason, .. }) if [SSH_GONE, STALLED].contains(&reason.as_str()) => {
            Lost(reason.clone()).into()
        }
        None | Some(Error::Aborted { .. } | Error::Violation(_) | Error::ClosedByPeer | Error::Closed) => {
            explain(error)
        }
        Some(lost) => Lost(lost.to_string()).into(),
    }
}

fn ssh_failure(ending: Option<Ending>) -> anyhow::Error {
    match ending {
        Some(Ending::Aborted(reason)) => failure(Error::Aborted { code: FAILED, reason }.into()),
        Some(Ending::Garbled) => anyhow!("something else on the host prints to ssh's output during the copy"),
        Some(Ending::Silent) => Lost("ssh has carried nothing for ten minutes".into()).into(),
        Some(Ending::Closed) | None => Lost("ssh ended before the copy did".into()).into(),
    }
}
