//! Takes back the answer to a burst of loss that the rate did not cause.
//!
//! When a link pauses in front of a short buffer, a few milliseconds of packets are lost together.
//! Too high a rate goes on losing packets until the lower one reaches the link, a round later.

use std::ops::Range;

use super::BytesPerSecond;
use super::ceiling::Ceiling;
use super::sight::Sight;
use super::ticks::Tick;
use crate::Time;

/// Fewer in a tick, with none after them, may be a rate that is only just too high.
const BURST_PACKETS: f64 = 3.0;
/// The loss went on if the last half round at the old rate lost this part of the burst again.
const WENT_ON: f64 = 0.25;

/// A burst of loss, in the round before it is known to have gone on or not.
#[derive(Clone, Debug)]
pub struct Hiccup {
    /// As they were before it.
    pub ceiling: Option<Ceiling>,
    pub bandwidth: BytesPerSecond,
    /// When the packets of that half round left.
    witnesses: Range<Time>,
    may_lose: f64,
    /// A sender that had paused itself has too few witnesses.
    must_arrive: f64,
}

impl Hiccup {
    /// `None` if the loss that `tick` has shown is no burst.
    pub fn suspect(tick: &Tick, sight: &Sight, ceiling: Option<&Ceiling>) -> Option<Self> {
        let (burst, witnesses) = (sight.loss.last_excess(), sight.bandwidth / sight.packet_a_round() / 2.0);
        (burst >= BURST_PACKETS).then(|| Self {
            ceiling: ceiling.cloned(),
            bandwidth: sight.bandwidth,
            witnesses: tick.now - tick.round / 2..tick.now,
            may_lose: WENT_ON * burst + sight.loss.random() * witnesses,
            must_arrive: witnesses / 4.0,
        })
    }

    pub fn on_loss(&mut self, sent_at: Time, packets: u64) {
        if self.witnesses.contains(&sent_at) {
            self.may_lose -= packets as f64;
        }
    }

    pub fn on_ack(&mut self, sent_at: Time, packets: u64) {
        if self.witnesses.contains(&sent_at) {
            self.must_arrive -= packets as f64;
        }
    }

    pub fn is_decided(&self, tick: &Tick) -> bool {
        tick.quickest.sent_at >= self.witnesses.end || tick.marked_packets > 0
    }

    pub fn was_alone(&self, tick: &Tick) -> bool {
        self.may_lose > 0.0 && self.must_arrive <= 0.0 && tick.marked_packets == 0
    }
}

#[cfg(test)]
mod tests {
    use super::super::testing::{sight, tick};
    use super::*;
    use crate::testing::at_ms;

    /// The loss is noticed at 140 ms.
    fn after_losing(packets: u64) -> Option<Hiccup> {
        let mut sight = sight();
        sight.loss.on_lost(packets);
        sight.loss.on_tick(100, false);
        Hiccup::suspect(&tick(&mut sight, 100, 0.0), &sight, None)
    }

    #[test]
    fn a_burst_with_no_loss_after_it_was_alone() {
        let mut hiccup = after_losing(20).unwrap();
        hiccup.on_loss(at_ms(105), 20);
        let [early, late] = [130, 140].map(|sent| tick(&mut sight(), sent, 0.0));
        assert!(!hiccup.was_alone(&late), "without witnesses");
        hiccup.on_ack(at_ms(130), 100);
        assert!(!hiccup.is_decided(&early) && hiccup.is_decided(&late) && hiccup.was_alone(&late));
        assert!(!hiccup.was_alone(&Tick { marked_packets: 1, ..late }));
    }

    #[test]
    fn loss_that_trickles_or_goes_on_is_congestion() {
        assert!(after_losing(2).is_none());
        let mut hiccup = after_losing(20).unwrap();
        hiccup.on_loss(at_ms(125), 6);
        hiccup.on_ack(at_ms(130), 100);
        assert!(!hiccup.was_alone(&tick(&mut sight(), 140, 0.0)));
    }
}
