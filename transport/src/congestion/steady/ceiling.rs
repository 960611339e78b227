//! A limit on the pacing rate, set by loss or marks where delay gives no warning: at a shallow
//! buffer, a policer or an AQM.
//!
//! Like CUBIC's window, it falls below the rate that was delivered, levels off there, and then rises
//! ever faster. The first one lasts for a few rounds, so a stray burst of loss costs little. Each
//! that follows lasts longer.

use std::time::Duration;

use super::path::PathModel;
use super::units::{BytesPerSecond, Seconds};
use crate::Time;
use crate::congestion::Ack;

/// The cut, as a part of the rate, is this over the square root of the window in packets.
const CUT: f64 = 1.3;
/// Marks come at a shorter queue than drops, so they call for a smaller cut (RFC 8511).
const MARK_CUT: f64 = 0.7;
/// Bounds on the cut.
const MIN_CUT: f64 = 0.03;
const MAX_CUT: f64 = 0.3;
/// Additive increase regains the cut in W^1.5 / `INCREASE` rounds. Small windows gain fastest, which
/// evens out a crowd.
const INCREASE: f64 = 30.0;
/// The first ceiling regains its plateau in this many rounds. Each later one takes `BACKOFF` times as long.
const FIRST_PERIOD: f64 = 2.0;
const BACKOFF: f64 = 3.0;
/// The period grows to that of additive increase, within these bounds.
const MIN_FULL_PERIOD: Seconds = 1.2;
const MAX_FULL_PERIOD: Seconds = 6.0;
/// The curve is a hyperbolic sine, steeper at its ends the greater this is.
const CURVATURE: f64 = 3.0;
/// The ceiling is removed after this many periods, when it is far above any real rate.
const EXPIRY: f64 = 4.0;

#[derive(Clone, Debug)]
pub struct Ceiling {
    /// Packets sent before this time belong to the congestion event that set the ceiling.
    recovery_end: Time,
    plateau: BytesPerSecond,
    is_first: bool,
    cut: f64,
    /// These three are in rounds. The age counts delivered data, so time spent idle or losing does not.
    linear_period: f64,
    period: f64,
    age: f64,
}

impl Ceiling {
    pub fn new(ack: &Ack, earlier: Option<Self>, path: &PathModel) -> Self {
        // A probe or a pause may have thinned the last round.
        let delivered = ack.delivery_rate.bytes_per_second().max(path.bandwidth()).max(path.recent_peak());
        let round = path.round_time();
        let plateau =
            delivered.min(earlier.as_ref().map_or(f64::INFINITY, Self::rate)).max(path.packet_size() / round);
        let packets = plateau * round / path.packet_size();
        let linear_period = (packets.powf(1.5) / INCREASE).max(FIRST_PERIOD);
        let longest = linear_period.clamp(MIN_FULL_PERIOD / round, MAX_FULL_PERIOD / round);
        let is_marked = ack.marked_packets > 0;
        let cut = (if is_marked { MARK_CUT } else { CUT } / packets.sqrt()).clamp(MIN_CUT, MAX_CUT);
        // A plateau that falls means that another flow is growing. Give up as much again, as in CUBIC's
        // fast convergence (RFC 9438, section 4.7).
        let last_plateau =
            earlier.as_ref().filter(|earlier| earlier.has_aged()).map(|earlier| earlier.plateau);
        let yielded = last_plateau.map_or(0.0, |last| (last - plateau).clamp(0.0, cut * plateau));
        // Drops end as soon as the rate falls, but marks go on until the queue has drained.
        let drain = if is_marked { (path.delay() - path.base()) / cut } else { 0.0 };
        Self {
            recovery_end: ack.now + Duration::from_secs_f64(drain.min(round).max(0.0)),
            plateau: plateau - yielded,
            is_first: earlier.is_none(),
            cut,
            linear_period,
            period: earlier.as_ref().map_or(0.0, Self::next_period).min(longest).max(FIRST_PERIOD),
            age: 0.0,
        }
    }

    /// Whether a round has passed since the cut. Congestion before that shows only that it was too small.
    fn has_aged(&self) -> bool {
        self.age >= 1.0
    }

    fn next_period(&self) -> f64 {
        if self.has_aged() { BACKOFF * self.period } else { self.period }
    }

    /// Returns the ceiling that is now in force.
    pub fn on_ack(mut self, ack: &Ack, path: &PathModel) -> Option<Self> {
        let round = path.round_time();
        if self.is_in_recovery(ack.sent_at) {
            if self.is_first {
                // A window that was still doubling fills the link only in its last round.
                self.plateau = self.plateau.max(ack.delivery_rate.bytes_per_second());
            }
            return Some(self);
        }
        self.age += ack.bytes as f64 / (self.plateau * round);
        (self.age < EXPIRY * self.period).then_some(self)
    }

    /// Whether the loss or mark of a packet belongs to the event that set this ceiling.
    pub fn is_in_recovery(&self, sent_at: Time) -> bool {
        sent_at < self.recovery_end
    }

    pub fn rate(&self) -> BytesPerSecond {
        let curve = (CURVATURE * (self.age / self.period - 1.0)).sinh() / CURVATURE.sinh();
        self.plateau * (1.0 + self.cut * curve.max(self.age / self.linear_period - 1.0))
    }

    /// Whether the path is being offered less than it has carried.
    pub fn is_below_plateau(&self) -> bool {
        self.age > 0.0 && self.rate() < self.plateau
    }
}
