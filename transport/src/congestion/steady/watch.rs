//! Decides when to dip, and what it means when a dip does not reach the base.
//!
//! A crowd of our own flows that holds a queue looks just like a longer route, or like a rival,
//! until it dips. So the base is raised only for a step in the delay, and a rival is declared only
//! once the crowd has had its chance.

use std::time::Duration;

use super::dip::{Dip, DipClock};
use super::pulses::Pulses;
use super::sawtooth::Sawtooth;
use super::sight::{Level, Sight};
use super::step::Steps;
use super::ticks::{Sample, Tick};
use super::troughs::Troughs;
use super::{BytesPerSecond, Seconds};
use crate::Time;

/// Delay that the law has not removed in so many rounds, and this long, calls for a dip.
const SUSPICION: (u32, Duration) = (4, Duration::from_millis(150));
/// A long queue that outlasts this, dips and all, is no flow's start-up: it is a rival's.
const CONVICTION: (u32, Duration) = (8, Duration::from_secs(1));
/// So is a short one that outlasts so many scheduled dips.
const STRIKES: u32 = 2;
/// For so many scheduled dips after a doubtful end to a contest, one strike is enough.
const PROBATION: u32 = 4;
/// A dip that leaves less than this part of the queue had company, or most of the link.
const UNMOVED: f64 = 0.3;
/// Steps that come more often are a link's pauses. Each would add a rival's queue to the base.
const BETWEEN_ROUTES: Duration = Duration::from_secs(10);
/// A flow that does not compete takes a floor that so many have agreed on for the base.
const AGREEING_FLOORS: u32 = 5;

#[derive(Clone, Debug, Default)]
pub struct Watch {
    competes: bool,
    clock: DipClock,
    pulses: Pulses,
    sawtooth: Sawtooth,
    troughs: Troughs,
    /// The dips that are left of it.
    probation: u32,
    dipped_at: Time,
    /// The highest base since the last dip began; `None` until the first tick.
    base: Option<Seconds>,
    rerouted_at: Option<Time>,
    case: Case,
}

/// The evidence since the queue was last known to be ours.
#[derive(Clone, Debug, Default)]
struct Case {
    steps: Steps,
    high_since: Option<Time>,
    /// Scheduled dips that hardly moved the queue.
    strikes: u32,
    /// Their last floor, and how many in a row have found the same.
    floors: (Seconds, u32),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    /// The queue was ours.
    Empty,
    /// The floor is the new base, and the path serves this rate.
    Rerouted(BytesPerSecond),
    Rival,
    /// A long queue, to a flow that does not compete.
    Yield,
    Undecided,
}

impl Watch {
    pub fn new(now: Time, competes: bool) -> Self {
        Self { competes, clock: DipClock::new(now), dipped_at: now, ..Self::default() }
    }

    /// Forgets every suspicion, but keeps time with the other flows.
    pub fn acquit(&mut self, now: Time, is_doubtful: bool) {
        let probation = if is_doubtful { PROBATION } else { 0 };
        *self = Self { clock: self.clock.clone(), probation, ..Self::new(now, self.competes) };
    }

    pub fn on_sample(&mut self, sample: &Sample, sight: &Sight) {
        self.clock.on_sample(sample, sight);
        self.case.steps.on_sample(sample, sight);
        match self.case.steps.standing {
            // The time between a link's pauses is no trough.
            Some(_) => self.troughs = Troughs::default(),
            None => self.troughs.on_sample(sample, sight),
        }
    }

    /// The dip to begin now, if any. Testing a ceiling makes pulses of our own.
    pub fn on_tick(&mut self, tick: &Tick, sight: &Sight, has_ceiling: bool) -> Option<Dip> {
        let (now, base) = (tick.now, sight.delay.base());
        let is_high = sight.level() == Level::High && !tick.app_limited;
        self.case.high_since = is_high.then(|| self.case.high_since.unwrap_or(now));
        if self.competes && !has_ceiling {
            self.pulses.on_tick(now, sight);
            self.sawtooth.on_tick(now, sight);
        }
        // Jitter was measured at start-up's low rates, and may hide at this one.
        let may_hide_jitter = self.base.is_none() && sight.is_jittery();
        let fall = *self.base.insert(self.base.map_or(base, |highest| highest.max(base))) - base;
        // We had taken a queue for the base, and others are draining it now.
        let has_new_low = fall > sight.tolerance() / 2.0 + sight.delay.jitter();

        let is_scheduled = self.clock.is_due(now, sight);
        if is_scheduled {
            self.clock = DipClock::new(now);
        } else if !(may_hide_jitter || has_new_low || self.knows_rival() || self.is_suspicious(now, sight)) {
            return None;
        }
        (self.dipped_at, self.base) = (now, Some(base));
        Some(Dip::new(now, sight.queue.max(sight.target() + fall), is_scheduled && !tick.app_limited))
    }

    pub fn judge(&mut self, now: Time, dip: &Dip, floor: &Sample, sight: &Sight) -> Verdict {
        let left = sight.delay.queue(floor.delay);
        let verdict = if self.knows_rival() {
            Verdict::Rival
        } else if let Some(step) = self.case.steps.standing.filter(|step| step.explains(left, sight))
            && self.rerouted_at.is_none_or(|at| now > at + BETWEEN_ROUTES)
        {
            self.rerouted_at = Some(now);
            Verdict::Rerouted(step.bandwidth.max(sight.bandwidth))
        } else if left < sight.tolerance() || (sight.is_jittery() && sight.level_of(left) < Level::High) {
            Verdict::Empty
        } else {
            self.judge_failure(now, dip, left, sight)
        };
        self.probation = self.probation.saturating_sub(dip.is_scheduled.into());
        if !matches!(verdict, Verdict::Yield | Verdict::Undecided) {
            self.case = Case::default();
        }
        verdict
    }

    /// By the shape that it gives the queue.
    fn knows_rival(&self) -> bool {
        self.pulses.are_regular() || self.sawtooth.is_regular()
    }

    fn is_suspicious(&self, now: Time, sight: &Sight) -> bool {
        let untested_step = self.case.steps.standing.map(|step| step.at).filter(|&at| at > self.dipped_at);
        let since = untested_step.or(self.case.high_since.map(|since| since.max(self.dipped_at)));
        has_lasted(since, now, SUSPICION, sight)
    }

    fn judge_failure(&mut self, now: Time, dip: &Dip, left: Seconds, sight: &Sight) -> Verdict {
        // A receiver that many senders overload has no more to give to one that competes.
        if sight.backlog > sight.queue / 2.0 {
            return Verdict::Undecided;
        }
        let case = &mut self.case;
        if dip.is_scheduled && left > UNMOVED * dip.queue {
            case.strikes += 1;
            let agrees = (left - case.floors.0).abs() < sight.tolerance() / 2.0;
            case.floors = if agrees { (case.floors.0, case.floors.1 + 1) } else { (left, 1) };
        }
        let is_blatant =
            sight.level_of(left) == Level::High && has_lasted(case.high_since, now, CONVICTION, sight);
        let is_out = case.strikes >= if self.probation > 0 { 1 } else { STRIKES };
        if self.competes && (is_blatant || is_out) && !self.troughs.is_recent(now) {
            Verdict::Rival
        } else if case.floors.1 >= AGREEING_FLOORS {
            Verdict::Rerouted(sight.bandwidth)
        } else if is_blatant {
            Verdict::Yield
        } else {
            Verdict::Undecided
        }
    }
}

fn has_lasted(since: Option<Time>, now: Time, (rounds, least): (u32, Duration), sight: &Sight) -> bool {
    since.is_some_and(|since| now - since > least.max(rounds * sight.round))
}

#[cfg(test)]
mod tests {
    use super::super::testing::{sample, sight};
    use super::*;
    use crate::testing::at_ms;

    /// The verdicts on scheduled dips, begun at 8 ms of queue, that leave these floors.
    fn verdicts<const N: usize>(watch: &mut Watch, floors_ms: [f64; N]) -> [Verdict; N] {
        floors_ms
            .map(|floor| watch.judge(at_ms(0), &Dip::new(at_ms(0), 0.008, true), &sample(0, floor), &sight()))
    }

    #[test]
    fn two_dips_in_a_row_that_hardly_move_the_queue_find_a_rival() {
        use Verdict::*;
        let found = verdicts(&mut Watch::new(at_ms(0), true), [7.0, 0.1, 7.0, 2.0, 7.0]);
        assert_eq!(found, [Undecided, Empty, Undecided, Undecided, Rival]);
    }

    #[test]
    fn on_probation_one_is_enough() {
        for (successes, expected) in [(3, Verdict::Rival), (4, Verdict::Undecided)] {
            let mut watch = Watch::new(at_ms(0), true);
            watch.acquit(at_ms(0), true);
            (0..successes).for_each(|_| assert_eq!(verdicts(&mut watch, [0.1]), [Verdict::Empty]));
            assert_eq!(verdicts(&mut watch, [7.0]), [expected]);
        }
    }

    #[test]
    fn a_background_flow_adopts_only_a_floor_that_stays_put() {
        let mut watch = Watch::new(at_ms(0), false);
        assert_eq!(verdicts(&mut watch, [6.0, 7.0, 8.0, 9.0, 9.0, 9.0, 9.0]), [Verdict::Undecided; 7]);
        assert_eq!(verdicts(&mut watch, [9.0]), [Verdict::Rerouted(sight().bandwidth)]);
    }

    #[test]
    fn a_second_step_so_soon_is_a_pause() {
        let mut watch = Watch::new(at_ms(0), true);
        let found = [0, 100].map(|sent| {
            watch.on_sample(&sample(sent, 2.0), &sight());
            watch.on_sample(&sample(sent + 1, 22.0), &sight());
            verdicts(&mut watch, [20.0])
        });
        assert_eq!(found, [[Verdict::Rerouted(sight().bandwidth)], [Verdict::Undecided]]);
    }

    #[test]
    fn a_step_is_a_new_route_and_a_ramp_is_not() {
        for (gap_ms, expected) in [(1, Verdict::Rerouted(sight().bandwidth)), (20, Verdict::Undecided)] {
            let mut watch = Watch::new(at_ms(0), true);
            watch.on_sample(&sample(0, 2.0), &sight());
            watch.on_sample(&sample(gap_ms, 22.0), &sight());
            assert_eq!(verdicts(&mut watch, [20.0]), [expected]);
        }
    }
}
