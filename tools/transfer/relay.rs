//! A copy between two other hosts: passes each one's bytes on, and listens to the receiver's.

use std::sync::Arc;

use bytes::Bytes;

use super::frame::Frame;
use super::link::{Deframer, Incoming, Link, Sink};
use super::ssh::Ssh;
use super::tally::{Message, Summary, Tally};
use crate::text::printable;

pub async fn relay(
    (mut from, mut sender): (Ssh, Link),
    (mut to, mut receiver): (Ssh, Link),
    tally: &Arc<Tally>,
    stop: impl Future<Output = anyhow::Error>,
) -> anyhow::Result<()> {
    from.greet(&sender).await?;
    to.greet(&receiver).await?;
    let outcome = tokio::select! {
        biased;
        outcome = pass_replies(&mut receiver.incoming, &sender.sink, tally) => outcome,
        error = stop => Err(error),
        error = pass_files(&mut sender.incoming, &receiver.sink) => Err(error),
        error = sender.carrier.broken() => Err(error),
        error = receiver.carrier.broken() => Err(error),
        error = from.ended() => Err(error),
        error = to.ended() => Err(error),
    };
    match &outcome {
        Ok(()) => sender.carrier.finish().await,
        Err(error) => drop(tokio::join!(sender.carrier.abort(error), receiver.carrier.abort(error))),
    }
    drop((sender, receiver));
    to.conclude(from.conclude(outcome).await).await
}

async fn pass_files(from: &mut Incoming, to: &Sink) -> anyhow::Error {
    loop {
        if let Err(error) = pass(from, to).await {
            return error;
        }
    }
}

/// Up to the receiver's `Done`.
async fn pass_replies(from: &mut Incoming, to: &Sink, tally: &Arc<Tally>) -> anyhow::Result<()> {
    let mut frames = Deframer::new(Arc::clone(tally));
    loop {
        frames.push(vec![pass(from, to).await?]);
        while frames.advance()? {
            match frames.current()? {
                Frame::Progress { bytes } => tally.arrived.set(bytes),
                Frame::Placed { placement } => tally.place(placement),
                Frame::Echo { is_error, text } => tally.record_notice(is_error, text),
                Frame::Changed { text } => tally.tell(Message::Change(&printable(text))),
                Frame::Totals { files, skipped: files_skipped, folders, links, bytes, sent: bytes_sent } => {
                    tally.adopt(&Summary {
                        files,
                        files_skipped,
                        folders,
                        links,
                        bytes,
                        bytes_sent,
                        ..Summary::default()
                    });
                }
                Frame::Done {} => return Ok(()),
                _ => {}
            }
        }
    }
}

/// A failure to write shows when that link is read.
async fn pass(from: &mut Incoming, to: &Sink) -> anyhow::Result<Bytes> {
    let batch = Bytes::from(from.next_batch().await?.concat());
    if !batch.is_empty() {
        let _ = to.send(batch.clone()).await;
    }
    Ok(batch)
}
