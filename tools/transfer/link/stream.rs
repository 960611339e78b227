//! Moves bytes over UDP, over ssh's channel, or over the channel until UDP is up.
//!
//! Each direction switches by itself. One that began on the channel starts its UDP part with a
//! marker and the number of bytes that went before, so the reader knows when to follow.

use std::io;
use std::pin::Pin;

use anyhow::anyhow;
use bytes::{Buf, Bytes};
use tokio::io::AsyncReadExt;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::timeout;
use vx_transport::{Error, ReadHalf, WriteHalf};

use super::channel::{Ending, Write};
use super::incoming::{Arrived, SILENCE};
use super::outgoing::{BATCH, BATCH_DELAY};
use crate::error::explain;
use crate::message::FAILED;
use crate::transfer::stop::Lost;

/// The two reasons for an abort after which another attempt may succeed. Both are part of the protocol.
pub const SSH_GONE: &str = "ssh has gone, or gives no standard input";
pub const STALLED: &str = "UDP has stopped getting through";

/// Starts neither a greeting nor a frame.
const SWITCHED: u8 = 0xff;

/// The peer's bytes, in order.
pub struct Source {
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
    pub fn new(
        ssh: Option<(mpsc::Receiver<Bytes>, watch::Receiver<Option<Ending>>)>,
        udp: oneshot::Receiver<ReadHalf>,
    ) -> Self {
        Self { udp: Udp::Awaited(Box::pin(Opening::read(udp, ssh.is_some()))), ssh, taken: 0 }
    }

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
pub async fn collect(mut from: Source, batches: mpsc::Sender<Arrived>) {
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
pub async fn transmit(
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
pub fn failure(error: io::Error) -> anyhow::Error {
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

pub fn ssh_failure(ending: Option<Ending>) -> anyhow::Error {
    match ending {
        Some(Ending::Aborted(reason)) => failure(Error::Aborted { code: FAILED, reason }.into()),
        Some(Ending::Garbled) => anyhow!("something else on the host prints to ssh's output during the copy"),
        Some(Ending::Silent) => Lost("ssh has carried nothing for ten minutes".into()).into(),
        Some(Ending::Closed) | None => Lost("ssh ended before the copy did".into()).into(),
    }
}
