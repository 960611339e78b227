//! Tells congestive loss from the path's own.

/// Beyond this, loss is taken for congestion however steady it is. Flows behind a policer or a
/// shallow buffer can take each other's losses for random, and this bounds the harm...
const MAX_RANDOM: f64 = 0.05;
/// ...while on a path that has shown a long queue, congestion would show as delay first.
const MAX_RANDOM_WITH_BUFFER: f64 = 0.2;
/// Below this, the path counts as losing nothing.
const MIN_RANDOM: f64 = 0.001;
/// Loss must exceed the random rate by this factor, and by this much more, to build a case.
const MARGIN: (f64, f64) = (1.25, 0.002);
/// Start-up has yet to learn the random rate. It allows this rate, and so many losses more.
const STARTUP_MARGIN: (f64, f64) = (0.12, 8.0);
/// Otherwise a case is made by two losses, and so many bursts more on a path that loses 1% or more.
const CHANCE_BURSTS: f64 = 20.0;
/// The random rate is that of about so many rounds, or so many packets if they are more.
const MEMORY: (f64, f64) = (8.0, 2000.0);
/// A rate learned from fewer packets may be start-up's overflow, and would excuse ours for good...
const THIN_EVIDENCE: f64 = 200.0;
/// ...so it fades over so many others, until a ceiling brings more evidence.
const DOUBT_PACKETS: f64 = 500.0;

#[derive(Clone, Debug, Default)]
pub struct LossMeter {
    /// Lost in the present tick.
    lost: f64,
    round: Count,
    /// The last round, if it seemed innocent. It counts unless the next shows that it began an overflow.
    on_probation: Option<Count>,
    /// Rounds in which we cannot have been the cause, with the older ones fading.
    innocent: Count,

    /// Their squared deviations from the random rate. Loss in bursts makes it large.
    scatter: f64,
    /// Losses beyond the margin, summed since there were none: Page's cumulative-sum test.
    excess: f64,
    /// The last tick's part of that.
    last_excess: f64,
    has_buffer: bool,
}

/// What a round's losses can testify to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Witness {
    /// We may have caused them.
    Suspect,
    /// We sent less than the path has carried, and met no queue.
    Holding,
    /// We met no queue, but may have been about to.
    Starting,
}

#[derive(Clone, Copy, Debug, Default)]
struct Count {
    packets: f64,
    lost: f64,
}

impl LossMeter {
    pub fn on_lost(&mut self, packets: u64) {
        self.lost += packets as f64;
    }

    pub fn on_long_queue(&mut self) {
        self.has_buffer = true;
    }

    pub fn on_found(&mut self, packets: u64) {
        self.lost -= packets as f64;
    }

    /// Returns whether there has now been more loss than chance explains.
    pub fn on_tick(&mut self, acked: u64, in_startup: bool) -> bool {
        let lost = std::mem::take(&mut self.lost);
        let packets = acked as f64 + lost.max(0.0);
        self.round = Count { packets: self.round.packets + packets, lost: self.round.lost + lost };
        let burst = (self.scatter / self.innocent.lost.max(1.0)).max(1.0);
        let (allowed, chance) = if in_startup {
            STARTUP_MARGIN
        } else {
            (
                MARGIN.0 * self.random() + MARGIN.1,
                1.5 + CHANCE_BURSTS * burst * (100.0 * self.random()).min(1.0),
            )
        };
        self.last_excess = lost - allowed * packets;
        self.excess = (self.excess + self.last_excess).max(0.0);
        let is_congested = self.excess > chance;
        if is_congested {
            self.excess = 0.0;
        }
        is_congested
    }

    pub fn on_round(&mut self, witness: Witness) {
        if witness == Witness::Suspect && self.innocent.packets < THIN_EVIDENCE {
            self.innocent.lost *= (1.0 - self.round.packets / DOUBT_PACKETS).max(0.0);
        }
        let round = Some(std::mem::take(&mut self.round));
        let cleared = match witness {
            Witness::Suspect => return self.on_probation = None,
            Witness::Starting => std::mem::replace(&mut self.on_probation, round),
            Witness::Holding => round,
        };
        let Some(Count { packets, lost }) = cleared else { return };
        // One bad round is more likely a policer or an outage than a new random rate.
        let lost = lost.clamp(0.0, (2.0 * self.random() + 0.02) * packets + 3.0);
        let kept = 1.0 - (packets / MEMORY.1).min(1.0 / MEMORY.0);
        self.innocent =
            Count { packets: self.innocent.packets * kept + packets, lost: self.innocent.lost * kept + lost };

        self.scatter = self.scatter * kept + (lost - self.random() * packets).powi(2);
    }

    /// The share of packets that the path loses whatever we do.
    pub fn random(&self) -> f64 {
        (self.innocent.lost / self.innocent.packets.max(1.0)).min(if self.has_buffer {
            MAX_RANDOM_WITH_BUFFER
        } else {
            MAX_RANDOM
        })
    }

    pub fn last_excess(&self) -> f64 {
        self.last_excess
    }

    pub fn is_lossy(&self) -> bool {
        self.random() >= MIN_RANDOM
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of so many rounds of 1000 packets, each lost with this chance, were called congested.
    fn alarms(meter: &mut LossMeter, rounds: u64, chance: f64, witness: Witness) -> usize {
        let mut rng = fastrand::Rng::with_seed(rounds);
        let mut round = |_: &u64| {
            let lost = (0..1000).filter(|_| rng.f64() < chance).count() as u64;
            meter.on_lost(lost);
            let is_congested = meter.on_tick(1000 - lost, witness == Witness::Starting);
            meter.on_round(witness);
            is_congested
        };
        (0..rounds).filter(&mut round).count()
    }

    #[test]
    fn the_paths_own_loss_is_learned_and_more_than_that_is_congestion() {
        let mut meter = LossMeter::default();
        assert_eq!(alarms(&mut meter, 20, 0.03, Witness::Starting), 0);
        assert!((meter.random() - 0.03).abs() < 0.005);
        assert_eq!(alarms(&mut meter, 500, 0.03, Witness::Suspect), 0);
        assert!(alarms(&mut meter, 10, 0.08, Witness::Suspect) >= 8);
    }

    #[test]
    fn the_round_in_which_start_up_overflows_teaches_nothing() {
        let mut meter = LossMeter::default();
        alarms(&mut meter, 5, 0.0, Witness::Starting);
        alarms(&mut meter, 1, 0.08, Witness::Starting);
        assert_eq!(alarms(&mut meter, 1, 0.3, Witness::Suspect), 1);
        assert!(!meter.is_lossy());
    }

    #[test]
    fn a_rate_learned_from_a_few_packets_fades() {
        let mut meter = LossMeter::default();
        meter.on_lost(3);
        meter.on_tick(20, false);
        meter.on_round(Witness::Holding);
        assert_eq!(meter.random(), MAX_RANDOM);
        assert!(alarms(&mut meter, 3, 0.02, Witness::Suspect) > 0);
    }

    #[test]
    fn heavy_loss_is_believed_only_of_a_path_with_a_buffer() {
        let mut meter = LossMeter::default();
        alarms(&mut meter, 50, 0.15, Witness::Holding);
        assert_eq!(meter.random(), MAX_RANDOM);
        meter.on_long_queue();
        alarms(&mut meter, 50, 0.15, Witness::Holding);
        assert!(meter.random() > 0.14);
    }
}
