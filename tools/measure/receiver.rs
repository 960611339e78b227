//! The receiving end of a test's streams.

use std::io;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use vx_transport::Stats;

use super::exchange::Event;
use super::figures::{Amount, Received};
use super::limits::Allowance;
use super::plan::Plan;
use super::protocol::Message;
use super::stream::{Stream, unless_over};
use super::wait::Signal;
use crate::cli::common::explain;

/// How long a stream is still read after `stop`, so that data under way is counted.
const LINGER: Duration = Duration::from_millis(500);

/// Drains `streams` until they end or `stop` comes. The last event is the totals.
///
/// A stream that brings more than its `allowance` fails the test.
pub async fn receive(
    plan: Plan,
    streams: Vec<Stream>,
    allowance: Option<Allowance>,
    events: mpsc::Sender<Event>,
    stop: Signal,
) {
    let mut received = Received { streams: vec![Amount::default(); streams.len()], ..Received::default() };
    let mut drains = JoinSet::new();
    for (index, stream) in streams.into_iter().enumerate() {
        let (mut drain, stop) = (Drain::new(stream, plan.clone()), stop.clone());
        drains.spawn(async move {
            let result = tokio::select! {
                result = drain.run(allowance) => unless_over(result),
                () = async { stop.raised().await; sleep(LINGER).await } => Ok(()),
            };
            (index, drain, result)
        });
    }
    while let Some(Ok((index, drain, result))) = drains.join_next().await {
        let stats = drain.stream.connection.stats();
        received.streams[index] = drain.amount(&stats);
        received.needless_bytes += stats.bytes_received_twice;
        received.socket_buffer = stats.socket_buffer as u64;
        received.socket_drops =
            received.socket_drops.max(stats.socket_drops.saturating_sub(drain.drops_before));
        drop(drain);
        if let Err(error) = result {
            let _ = events.send(Err(explain(error))).await;
        }
    }
    let _ = events.send(Ok(Message::Received(received))).await;
}

/// One stream, timed from its first byte, so that the delay of the path is not counted as idleness.
struct Drain {
    stream: Stream,
    plan: Plan,
    arrivals: Option<Arrivals>,
    /// When the warm-up ended, and how many bytes had come by then.
    warmed_up: Option<(Instant, u64)>,
    drops_before: u64,
}

#[derive(Clone, Copy)]
struct Arrivals {
    first: Instant,
    last: Instant,
}

impl Drain {
    fn new(stream: Stream, plan: Plan) -> Self {
        let drops_before = stream.connection.stats().socket_drops;
        Self { stream, plan, arrivals: None, warmed_up: None, drops_before }
    }

    async fn run(&mut self, allowance: Option<Allowance>) -> io::Result<()> {
        let omit = Duration::from(self.plan.omit);
        let mut bytes = 0;
        while let Some(chunk) = self.stream.connection.read_bytes().await? {
            let now = Instant::now();
            let first = self.arrivals.map_or(now, |arrivals| arrivals.first);
            self.arrivals = Some(Arrivals { first, last: now });
            if !omit.is_zero() && self.warmed_up.is_none() && now >= first + omit {
                let stats = self.stream.connection.stats();
                (self.warmed_up, self.drops_before) = (Some((now, self.arrived(&stats))), stats.socket_drops);
            }
            bytes += chunk.len() as u64;
            if allowance.is_some_and(|allowance| !allowance.covers(bytes, now)) {
                return Err(io::Error::other("the client sends faster than this listener's limit"));
            }
        }
        Ok(())
    }

    fn amount(&self, stats: &Stats) -> Amount {
        let now = Instant::now();
        // An abort can overtake the reader, so bytes may have arrived without any being read.
        let Arrivals { first, last } = self.arrivals.unwrap_or(Arrivals { first: now, last: now });
        let (start, omitted) = self.warmed_up.unwrap_or((first, 0));
        let time = match self.plan.whole_time() {
            // Silence at the end of a timed test counts against the rate.
            Some(planned) => last.max(now.min(first + planned)) - start,
            // As at the sender, a sized test takes a round trip longer than its bytes take to pass.
            None if self.plan.bytes().is_some() => last - start + stats.min_rtt,
            None => last - start,
        };
        Amount { bytes: self.arrived(stats) - omitted, time: time.into() }
    }

    /// Includes data behind a gap, which has crossed the path although it cannot be read yet.
    fn arrived(&self, stats: &Stats) -> u64 {
        stats.bytes_received.saturating_sub(self.stream.preamble)
    }
}
