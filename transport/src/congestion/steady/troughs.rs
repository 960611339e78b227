//! Notices that our own kind has emptied the queue lately.
//!
//! While many flows start, the queue stays long and their dips fall out of step, just as if there
//! were a rival. But now and then enough of them dip together, and the queue is gone for a moment.
//! After a loss, a rival takes far longer to bring it back.

use std::time::Duration;

use super::dip;
use super::sight::{Level, Sight};
use super::ticks::Sample;
use crate::Time;

/// After a dip the queue is back within so many rounds.
const ROUNDS: u32 = 6;
/// Just under the time between dips, so that a dip's own trough does not excuse the next one.
const RECENT: Duration = dip::PERIOD.saturating_sub(Duration::from_millis(100));

#[derive(Clone, Debug, Default)]
pub struct Troughs {
    /// Until the queue is back.
    empty_at: Option<Time>,
    last_at: Option<Time>,
}

impl Troughs {
    pub fn on_sample(&mut self, sample: &Sample, sight: &Sight) {
        let queue = sight.delay.queue(sample.delay);
        if queue < sight.tolerance() {
            self.empty_at = Some(sample.sent_at);
        } else if let Some(empty_at) = self.empty_at.take_if(|_| sight.level_of(queue) >= Level::OnTarget)
            && sample.sent_at < empty_at + ROUNDS * sight.round
        {
            self.last_at = Some(empty_at);
        }
    }

    pub fn is_recent(&self, now: Time) -> bool {
        self.last_at.is_some_and(|at| now < at + RECENT)
    }
}

#[cfg(test)]
mod tests {
    use super::super::testing::{sample, sight};
    use super::*;
    use crate::testing::at_ms;

    fn back_after(ms: u64) -> Troughs {
        let mut troughs = Troughs::default();
        for (sent, queue) in [(0, 5.0), (100, 0.0), (100 + ms, 5.0)] {
            troughs.on_sample(&sample(sent, queue), &sight());
        }
        troughs
    }

    #[test]
    fn only_a_queue_that_is_soon_back_counts_and_only_for_a_while() {
        assert!(back_after(100).is_recent(at_ms(2400)));
        assert!(!back_after(100).is_recent(at_ms(2600)));
        assert!(!back_after(1000).is_recent(at_ms(1200)));
    }
}
