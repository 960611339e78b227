//! Probe RTT: drain the queue, then hold just under the old rate.
//!
//! If all flows in the queue are `steady`, they probe together, the queue empties and stays empty,
//! and each sees the base delay. Any other flow keeps its packets there, or takes the room at once.

use std::time::Duration;

use super::path::PathModel;
use super::units::{BytesPerSecond, Seconds};
use crate::Time;
use crate::congestion::Ack;
use crate::congestion::window::MIN_PACKETS;

/// The part of the bandwidth at which the drain sends.
const DRAIN_RATE: f64 = 0.25;
/// A drain lasts twice as long as the queue. A deep one, which trusts no base, lasts a round trip.
const DRAIN_QUEUES: f64 = 2.0;
/// The hold leaves this part of the rate unused, or on a long path this much of each round trip.
const HOLD_MARGIN: f64 = 0.03;
const HOLD_MARGIN_TIME: Seconds = 0.002;
/// Flows with different round trips must end together, or each would take the others for rivals.
const LENGTH: Seconds = 0.5;
/// A rival needs a round trip to take the room.
const MIN_HOLD_ROUNDS: f64 = 1.5;
/// A flow that joins a probe is a round trip late, and holds only this long if that uses up its time.
const MIN_JOINED_HOLD: Seconds = 0.1;
/// Bounds each stage when a stalled link has inflated the round trip.
const MAX_STAGE: Seconds = 0.6;
/// At least this part of the hold must be acknowledged before the probe ends.
const SAMPLED: f64 = 0.75;
/// The queue must stay at its floor for this part of the hold. Other flows may start later or end sooner.
const FLAT: f64 = 0.3;
/// Fewer packets than this cannot show that it stayed there.
const MIN_FLAT_PACKETS: f64 = 40.0;

/// Why a probe begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Timer,
    /// The queue emptied when a probe was about due, so other flows have begun theirs.
    OthersBegan,
    /// The delay has fallen below the last probe's floor: other flows are draining.
    NewLow,
}

#[derive(Clone, Debug)]
pub struct Probe {
    cause: Cause,
    drain_rate: BytesPerSecond,
    hold_rate: BytesPerSecond,
    base_before: Seconds,
    hold_from: Time,
    last_sample_from: Time,
    ends: Time,
    delay_before: Seconds,
    rtt_before: Seconds,
    floor: Seconds,
    /// The floor when it last fell by more than the tolerance, and the bytes since that met no more.
    level: Seconds,
    flat_bytes: f64,
    bytes: f64,
}

/// What a probe found.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    pub cause: Cause,
    /// The least delay, and how far that is below the delay before and above the base.
    pub floor: Seconds,
    pub fall: Seconds,
    pub above_base: Seconds,
    pub rtt_before: Seconds,
    /// Whether the queue grew again during the hold.
    pub refilled: bool,
    /// Whether it stayed at its floor for most of the hold.
    pub stayed_flat: bool,
}

impl Probe {
    pub fn new(now: Time, cause: Cause, is_deep: bool, path: &PathModel) -> Self {
        let (rtt, queue) = (path.round_time(), path.target().max(path.delay() - path.base()));
        let drain = if is_deep { rtt } else { rtt.min(DRAIN_QUEUES * queue) }.min(MAX_STAGE);
        let hold = match cause {
            Cause::Timer | Cause::OthersBegan => (LENGTH - drain).max(MIN_HOLD_ROUNDS * rtt).min(MAX_STAGE),
            Cause::NewLow => (LENGTH - drain - rtt).max(MIN_JOINED_HOLD),
        };
        let at = |part: f64| now + Duration::from_secs_f64(drain + part * hold);
        let margin = if is_deep { HOLD_MARGIN } else { HOLD_MARGIN.min(HOLD_MARGIN_TIME / rtt) };
        // A starved flow would otherwise send so slowly that its probe outlasts all others.
        let bandwidth = path.bandwidth().max(MIN_PACKETS * path.packet_size() / rtt);
        Self {
            cause,
            drain_rate: DRAIN_RATE * bandwidth,
            hold_rate: (1.0 - margin - path.bandwidth_error().min(HOLD_MARGIN)) * bandwidth,
            base_before: path.base() + path.jitter_allowance(),
            hold_from: at(0.0),
            last_sample_from: at(SAMPLED),
            ends: at(1.0),
            rtt_before: rtt,
            delay_before: path.delay(),
            floor: f64::INFINITY,
            level: f64::INFINITY,
            flat_bytes: 0.0,
            bytes: 0.0,
        }
    }

    pub fn pacing_rate(&self, now: Time) -> BytesPerSecond {
        if now < self.hold_from { self.drain_rate } else { self.hold_rate }
    }

    pub fn on_ack(&mut self, ack: &Ack, path: &PathModel) -> Option<Outcome> {
        // Jitter that keeps packets in order delays the drain's few packets less than any at full rate.
        if ack.sent_at < self.hold_from {
            return None;
        }
        self.floor = self.floor.min(path.confirmed_delay());
        if self.floor < self.level - path.tolerance() {
            (self.level, self.flat_bytes) = (self.floor, 0.0);
        }
        self.bytes += ack.bytes as f64;
        self.flat_bytes += if path.delay() < self.floor + path.tolerance() { ack.bytes as f64 } else { 0.0 };
        if ack.sent_at < self.last_sample_from || ack.now < self.ends {
            return None;
        }
        Some(Outcome {
            cause: self.cause,
            floor: self.floor,
            rtt_before: self.rtt_before,
            fall: self.delay_before - self.floor,
            above_base: self.floor - self.base_before,
            stayed_flat: self.flat_bytes
                > ((1.0 - FLAT) * self.bytes).max(MIN_FLAT_PACKETS * path.packet_size()),
            refilled: self.flat_bytes < FLAT * self.bytes,
        })
    }
}
