//! What the controller knows of its path, in the terms that its parts ask in.

use std::time::Duration;

use super::delay::Delay;
use super::loss::LossMeter;
use super::target::target;
use super::ticks::{MIN_ROUND, Sample};
use super::{BytesPerSecond, Seconds};
use crate::congestion::Path;

/// Delays closer than this are the same, on any path.
pub const MIN_TOLERANCE: Seconds = 0.001;

/// A queue this short, beyond jitter, overflows no buffer.
const HARMLESS_QUEUE: Seconds = 0.000_5;

/// The part of a round that CUBIC's average queue is, at a buffer that just keeps the link full.
const DEEP: f64 = 0.15;

#[derive(Clone, Debug)]
pub struct Sight {
    pub packet_size: f64,
    pub round: Duration,
    /// The rate that the path serves us.
    pub bandwidth: BytesPerSecond,

    /// Of the last tick's quickest packet.
    pub queue: Seconds,
    /// The part of that at the receiver.
    pub backlog: Seconds,
    pub delay: Delay,
    pub loss: LossMeter,
    /// The highest base under which `loss` has learned.
    pub loss_base: Seconds,
}

/// The queue, beyond what jitter explains, against its target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// Under a quarter: the link may have room.
    Empty,
    Low,
    /// From four fifths to twice.
    OnTarget,
    High,
}

impl Sight {
    pub fn new(path: &Path, bandwidth: BytesPerSecond) -> Self {
        Self {
            packet_size: path.packet_size.max(1) as f64,
            round: path.rtt.max(MIN_ROUND),
            bandwidth,

            queue: 0.0,
            backlog: 0.0,
            delay: Delay::new(path.rtt.as_secs_f64()),
            loss: LossMeter::default(),
            loss_base: f64::NEG_INFINITY,
        }
    }

    pub fn on_sample(&mut self, sample: &Sample) {
        // Loss that was learned above a queue, unseen until now, may have been its overflow.
        self.loss_base = self.loss_base.max(self.delay.base().min(sample.delay));
        if self.loss_base - sample.delay > self.delay.jitter() + HARMLESS_QUEUE {
            (self.loss, self.loss_base) = (LossMeter::default(), sample.delay);
        }
        self.delay.on_sample(sample);
    }

    /// Whether the queue is too short for any buffer to overflow.
    pub fn is_clear(&self) -> bool {
        self.level() == Level::Empty && self.queue < self.delay.jitter() + HARMLESS_QUEUE
    }

    /// Whether the network's queue is as long as a loss-based flow needs to fill the link.
    pub fn is_deep(&self) -> bool {
        self.level() > Level::Empty
            && self.queue - self.backlog - self.delay.allowance(self.target())
                > DEEP * self.round.as_secs_f64()
    }

    /// Whether jitter, more than the target, sets the queue that we keep.
    pub fn is_jittery(&self) -> bool {
        self.delay.allowance(self.target()) > 1.5 * self.target()
    }

    pub fn target(&self) -> Seconds {
        target(self.bandwidth, self.packet_size)
    }

    /// How far `queue` is below its target, jitter allowed for.
    pub fn error(&self, queue: Seconds) -> Seconds {
        self.target() + self.delay.allowance(self.target()) - queue
    }

    pub fn level_of(&self, queue: Seconds) -> Level {
        match 1.0 - self.error(queue) / self.target() {
            ..0.25 => Level::Empty,
            ..0.8 => Level::Low,
            ..2.0 => Level::OnTarget,
            _ => Level::High,
        }
    }

    pub fn level(&self) -> Level {
        self.level_of(self.queue)
    }

    /// Delays closer than this are the same.
    pub fn tolerance(&self) -> Seconds {
        (self.target() / 2.0).max(self.delay.jitter()).max(MIN_TOLERANCE)
    }

    /// One packet in each round trip.
    pub fn packet_a_round(&self) -> BytesPerSecond {
        self.packet_size / self.round.as_secs_f64()
    }
}
