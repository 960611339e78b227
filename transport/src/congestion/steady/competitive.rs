//! Competitive mode: one CUBIC flow, for as long as another flow fills the queue.

use super::path::PathModel;
use super::units::Seconds;
use crate::Time;
use crate::congestion::Ack;
use crate::congestion::cubic::CubicCurve;
use crate::congestion::window::MIN_PACKETS;

/// One slow start wins back the share that was yielded. It ends once it has added this part of the
/// round trip to the queue, so that it does little harm if there is no rival after all.
const SLOW_START_QUEUE: f64 = 0.4;

#[derive(Clone, Debug)]
pub struct Competitive {
    curve: CubicCurve,
    /// The delay that ends slow start.
    slow_start_until: Option<Seconds>,
    last_ack: Time,
    recovery_start: Time,
}

impl Competitive {
    pub fn new(now: Time) -> Self {
        let slow_start_until = Some(f64::INFINITY);
        Self { curve: CubicCurve::default(), slow_start_until, last_ack: now, recovery_start: now }
    }

    /// Returns the next window.
    pub fn on_ack(&mut self, window: f64, ack: &Ack, path: &PathModel) -> f64 {
        let elapsed = ack.now - std::mem::replace(&mut self.last_ack, ack.now);
        // The limit follows a queue that drains, or slow start would fill all that others have freed.
        let limit =
            self.slow_start_until.map(|until| until.min(path.delay() + SLOW_START_QUEUE * path.rtt()));
        self.slow_start_until = limit.filter(|&limit| path.delay() <= limit);
        let (acked, size) = (ack.bytes as f64, path.packet_size());
        if ack.app_limited || ack.sent_at < self.recovery_start {
            window
        } else if self.slow_start_until.is_some() {
            window + acked
        } else {
            size * self.curve.grow(window / size, acked / size, elapsed, ack.smoothed_rtt)
        }
    }

    /// Returns the window after the loss or marking of a packet.
    pub fn on_congestion(&mut self, window: f64, now: Time, sent_at: Time, path: &PathModel) -> f64 {
        if sent_at < self.recovery_start {
            return window;
        }
        (self.recovery_start, self.slow_start_until) = (now, None);
        path.packet_size() * self.curve.on_congestion(window / path.packet_size()).max(MIN_PACKETS)
    }
}
