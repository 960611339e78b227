//! The part of a packet's time at the receiver that is a queue.
//!
//! A receiver that cannot keep up is a bottleneck like any other. One that was asleep or stalled is
//! not, and sending less would not help it. Its delay comes all at once, where a queue's builds up.

use super::Seconds;
use crate::Time;

/// A thread may take this long to wake, every time.
const WAKE_UP: Seconds = 0.001;
/// The backlog is believed to grow by this part of the time between two packets...
const MAX_SLOPE: f64 = 0.5;
/// ...and by this much at most, since a sender that waited for its window shows nothing meanwhile.
const MAX_RISE: Seconds = 0.000_5;

#[derive(Clone, Debug, Default)]
pub struct Backlog {
    believed: Seconds,
    last_sent_at: Time,
}

impl Backlog {
    /// Takes the time for which the receiver `held` a packet, and returns the part that counts.
    pub fn on_packet(&mut self, sent_at: Time, held: Seconds) -> Seconds {
        let apart = sent_at.seconds_since(std::mem::replace(&mut self.last_sent_at, sent_at));
        self.believed = held.min(self.believed + (MAX_SLOPE * apart).clamp(0.0, MAX_RISE));
        (self.believed - WAKE_UP).max(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::at_ms;

    /// The most milliseconds that count, of packets that leave at these times and are held so long.
    fn most_counted(packets: impl IntoIterator<Item = (u64, f64)>) -> f64 {
        let mut backlog = Backlog::default();
        let count = |(sent_ms, held_ms)| 1e3 * backlog.on_packet(at_ms(sent_ms), held_ms / 1e3);
        packets.into_iter().map(count).fold(0.0, f64::max)
    }

    #[test]
    fn a_backlog_that_builds_up_counts() {
        let counted = most_counted((0..=100).map(|sent| (sent, 0.1 * sent as f64)));
        assert!((counted - 9.0).abs() < 1e-6, "{counted}");
    }

    #[test]
    fn waking_up_and_stalling_do_not() {
        assert_eq!(most_counted((0..100).map(|sent| (sent, 0.9))), 0.0);
        // The window is used up after two packets.
        assert_eq!(most_counted([(10, 0.0), (11, 20.0), (12, 19.0), (31, 0.1)]), 0.0);
    }
}
