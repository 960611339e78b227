//! Recognises a loss-based rival whose queue never gets long.
//!
//! In a short buffer, or above a base that we took from its queue, such a flow stays within reach
//! of our target, and its own cuts pass for our dips' work. What gives it away is the shape: a
//! slow climb that goes on through our target, then a sudden fall, again and again.

use std::time::Duration;

use super::Seconds;
use super::sight::Sight;
use crate::Time;

/// After a fall, our own flows have brought the queue back within so many rounds, and this long.
const SETTLING: (u32, Duration) = (8, Duration::from_millis(300));
/// A cut takes effect within so many rounds. Flows that swing together fall as slowly as they rise.
const FALL_ROUNDS: u32 = 4;
/// So many teeth in a row are no accident.
const TEETH: u32 = 3;

#[derive(Clone, Debug, Default)]
pub struct Sawtooth {
    fell_at: Time,
    is_falling: bool,
    /// The highest queue since it began to rise, or the lowest while it falls.
    extreme: Seconds,
    /// The highest when the time for settling was over.
    settled: Seconds,
    /// Whether it has risen on from there, and beyond the target.
    has_climbed: bool,
    teeth: u32,
}

impl Sawtooth {
    pub fn on_tick(&mut self, now: Time, sight: &Sight) {
        let (queue, least) = (sight.queue, sight.tolerance());
        if self.is_falling && queue < self.extreme {
            self.extreme = queue;
            if now > self.fell_at + FALL_ROUNDS * sight.round {
                self.teeth = 0;
            }
        } else if self.extreme - queue > least {
            let teeth = if self.has_climbed { self.teeth + 1 } else { 0 };
            *self = Self { fell_at: now, is_falling: true, extreme: queue, teeth, ..Self::default() };
        } else {
            (self.is_falling, self.extreme) = (false, self.extreme.max(queue));
        }
        if now < self.fell_at + SETTLING.1.max(SETTLING.0 * sight.round) {
            self.settled = self.extreme;
        }
        self.has_climbed |= queue - self.settled > least && sight.error(queue) < 0.0;
    }

    pub fn is_regular(&self) -> bool {
        self.teeth >= TEETH
    }
}

#[cfg(test)]
mod tests {
    use super::super::testing::{sight, tick};
    use super::*;

    /// Over 7 s, with a target of 2 ms.
    fn is_found(queue_ms: impl Fn(u64) -> f64) -> bool {
        let (mut sawtooth, mut sight) = (Sawtooth::default(), sight());
        (0..7000).step_by(10).any(|sent| {
            sawtooth.on_tick(tick(&mut sight, sent, queue_ms(sent)).now, &sight);
            sawtooth.is_regular()
        })
    }

    #[test]
    fn slow_climbs_through_the_target_are_a_rivals() {
        assert!(is_found(|sent| (sent % 2000) as f64 / 500.0));
        assert!(!is_found(|sent| (sent % 2000) as f64 / 1100.0), "under the target");
        assert!(!is_found(|sent| (sent % 3000) as f64 / 500.0), "only twice");
    }

    #[test]
    fn dips_and_swings_are_not() {
        assert!(!is_found(|sent| ((sent % 2000) as f64 / 30.0).min(6.0)));
        assert!(!is_found(|sent| 4.0 + 4.0 * (sent as f64 / 160.0).sin()));
    }
}
