//! A limit on the pacing rate, set by loss or marks where delay gives no warning: at a shallow
//! buffer, a policer or an AQM.
//!
//! Like CUBIC's window, it falls below the rate that was delivered, levels off there, and then rises
//! ever faster. The first one lasts for a few rounds, so a stray burst of loss costs little. Each
//! that follows lasts longer.

use super::path::{MIN_BUFFER, PathModel};
use super::{BytesPerSecond, Seconds};
use crate::Time;
use crate::congestion::{Ack, Loss};

/// The cut is this many times the root of the window, in packets, within these shares of it.
const CUT: f64 = 0.9;
const MIN_CUT: f64 = 0.05;
const MAX_CUT: f64 = 0.3;
/// Additive increase makes up the cut in W^1.5 rounds over this. Small windows gain fastest, which
/// evens out a crowd.
const INCREASE: f64 = 40.0;
/// The curve first reaches its plateau after so many rounds, and after so many times more each time.
const FIRST_PERIOD: f64 = 2.0;
const BACKOFF: f64 = 3.0;
/// The period grows to that of additive increase, within these bounds.
const MIN_FULL_PERIOD: Seconds = 1.2;
const MAX_FULL_PERIOD: Seconds = 4.0;
/// A pause loses at least so many packets in a row. Flows in a crowd lose fewer at a time.
const BURST: f64 = 8.0;
/// A cut is undone if most packets met under this part of the queue, and none was lost in this last
/// part of the round.
const DRAINED: f64 = 0.7;
const CALM: f64 = 0.2;
/// The curve is a hyperbolic sine, steeper at its ends the greater this is.
const CURVATURE: f64 = 3.0;
/// After so many periods it is far above any rate that it could limit.
const EXPIRY: f64 = 4.0;

#[derive(Clone, Debug)]
pub struct Ceiling {
    set_at: Time,
    plateau: BytesPerSecond,
    is_first: bool,
    undo: Option<Undo>,
    cut: f64,
    /// These three are in rounds. The age counts delivered data, so time spent idle or losing does not.
    linear_period: f64,
    period: f64,
    age: f64,
}

/// Loss undo. A cut takes a round trip to act. If the queue and the loss end before that, a pause
/// somewhere had bunched the packets, and the rate was not too high.
#[derive(Clone, Debug)]
struct Undo {
    earlier: Option<Box<Ceiling>>,
    /// The queueing delay as the loss was found.
    queue: Seconds,
    lost: f64,
    /// When the last lost packet left.
    last_lost_at: Time,
    /// The bytes that have since found that queue drained, less those that have not.
    drained_bytes: f64,
}

impl Ceiling {
    pub fn new(ack: &Ack, lost: f64, earlier: Option<Self>, path: &PathModel) -> Self {
        // A probe or a pause may have thinned the last round.
        let delivered = ack.delivery_rate.bytes_per_second().max(path.bandwidth()).max(path.recent_peak());
        let queue = path.delay_with_backlog(ack) - path.base();
        let round = path.round_time();
        let plateau =
            delivered.min(earlier.as_ref().map_or(f64::INFINITY, Self::rate)).max(path.packet_size() / round);
        let packets = plateau * round / path.packet_size();
        let linear_period = (packets.powf(1.5) / INCREASE).max(FIRST_PERIOD);
        let longest = linear_period.clamp(MIN_FULL_PERIOD / round, MAX_FULL_PERIOD / round);
        Self {
            set_at: ack.now,
            plateau,
            is_first: earlier.is_none(),
            cut: (CUT / packets.sqrt()).clamp(MIN_CUT, MAX_CUT),
            linear_period,
            period: earlier.as_ref().map_or(0.0, Self::next_period).min(longest).max(FIRST_PERIOD),
            age: 0.0,
            undo: (ack.marked_packets == 0 && queue > MIN_BUFFER).then(|| Undo {
                earlier: earlier.map(|earlier| Box::new(Self { undo: None, ..earlier })),
                queue,
                lost,
                last_lost_at: ack.sent_at,
                drained_bytes: 0.0,
            }),
        }
    }

    /// Congestion that has not let up since the last cut confirms nothing.
    fn next_period(&self) -> f64 {
        if self.age < 1.0 { self.period } else { BACKOFF * self.period }
    }

    pub fn on_loss(&mut self, loss: &Loss) {
        if let Some(undo) = &mut self.undo {
            (undo.lost, undo.last_lost_at) = (undo.lost + loss.packets as f64, loss.sent_at);
        }
    }

    /// Returns the ceiling that is now in force.
    pub fn on_ack(mut self, ack: &Ack, path: &PathModel) -> Option<Self> {
        let round = path.round_time();
        if self.has_answered(ack.sent_at) {
            if self.is_first {
                // A window that was still doubling fills the link only in its last round.
                self.plateau = self.plateau.max(ack.delivery_rate.bytes_per_second());
            }
            if let Some(undo) = &mut self.undo {
                let is_drained = path.delay_with_backlog(ack) - path.base() < DRAINED * undo.queue;
                undo.drained_bytes += if is_drained { ack.bytes as f64 } else { -(ack.bytes as f64) };
            }
            return Some(self);
        }
        if let Some(undo) = self.undo.take()
            && undo.lost >= BURST
            && undo.drained_bytes > 0.0
            && self.set_at.seconds_since(undo.last_lost_at) > CALM * round
        {
            return undo.earlier.map(|earlier| *earlier);
        }
        self.age += ack.bytes as f64 / (self.plateau * round);
        (self.age < EXPIRY * self.period).then_some(self)
    }

    /// Whether a packet left before the ceiling was set, so that its loss or mark is no news.
    pub fn has_answered(&self, sent_at: Time) -> bool {
        sent_at < self.set_at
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
