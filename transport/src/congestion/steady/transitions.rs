//! `Steady::transition` is the only place where the state changes.

use std::time::Duration;

use super::Steady;
use super::competitive::Competitive;
use super::law::Law;
use super::loss::LossModel;
use super::probe::{Cause, Outcome, Probe};
use super::schedule::Schedule;
use super::state::{Confidence, Event, State};
use super::units::Seconds;
use crate::Time;

/// A probe may find the base this much higher without suspicion: clocks drift and satellites move.
const MAX_DRIFT: Seconds = 0.005;
/// If a probe lowers the queue by this part of the round trip, flows that probe hold much of the link.
const LARGE_FALL: f64 = 0.25;
/// With a fall of this part of the earlier round trip, they hold most of it and need not compete.
const DOMINANT_FALL: f64 = 0.55;
/// On a link that varies, a long queue rises and falls by this many times the jitter by itself.
const SWING: f64 = 20.0;
/// After a probe, the law waits this long for the queue to fill again.
const REFILL_ROUNDS: f64 = 0.75;

impl Steady {
    pub(super) fn transition(&mut self, event: Event) {
        self.state = match (std::mem::replace(&mut self.state, State::Cruise), event) {
            (State::FastStart, Event::TrainDisturbed) => {
                self.losses_count_from = self.now;
                State::Startup
            }
            (State::FastStart | State::Startup, Event::Congestion) => State::Cruise,
            (State::Startup, Event::StandingQueue) => State::Cruise,
            (State::Cruise, Event::ProbeDue(cause)) => self.begin_probe(cause, None),
            (State::Competitive(cubic), Event::ProbeDue(cause)) => self.begin_probe(cause, Some(cubic)),
            (State::ProbeRtt(_, cubic), Event::ProbeEnded(outcome)) => self.end_probe(&outcome, cubic),
            // The probe's floor may be the old route's.
            (State::ProbeRtt(..), Event::LongerRoute) => self.restart(State::Cruise),
            (_, Event::Restart) => {
                // The path may now hold less. If not, one round of doubling restores the window.
                self.window = (self.window / 2.0).max(self.window.min(self.initial_window()));
                self.restart(State::Startup)
            }
            (_, Event::Idle) => {
                self.path.forget_base(self.now);
                (self.window, self.ceiling) = (self.window.max(self.initial_window()), None);
                self.restart(State::FastStart)
            }
            (state, _) => state,
        };
    }

    fn restart(&mut self, state: State) -> State {
        self.law.start_doubling();
        (self.schedule, self.confidence) = (Schedule::new(self.now), Confidence::BaseUnconfirmed);
        self.law_resumes_at = self.now;
        state
    }

    fn begin_probe(&mut self, cause: Cause, cubic: Option<Competitive>) -> State {
        if cause == Cause::NewLow {
            // Loss that was learned above an unseen queue may have been its overflow.
            self.loss = LossModel::new();
        }
        let is_deep = cause == Cause::NewLow || self.confidence != Confidence::BaseConfirmed;
        (self.schedule, self.law_resumes_at) = (Schedule::new(self.now), Time::NEVER);
        State::ProbeRtt(Probe::new(self.now, cause, is_deep, &self.path), cubic)
    }

    fn end_probe(&mut self, outcome: &Outcome, cubic: Option<Competitive>) -> State {
        self.law_resumes_at = self.now + Duration::from_secs_f64(REFILL_ROUNDS * self.path.rtt());
        // A rival's queue swings widely, and only a dip below all the last ones is worth another probe.
        self.schedule.set_floor(outcome.floor + if cubic.is_some() { outcome.fall.min(0.0) } else { 0.0 });
        let above_base = outcome.above_base - self.path.tolerance();
        let has_risen = outcome.above_base > MAX_DRIFT.max(2.0 * self.path.tolerance());
        if has_risen && outcome.stayed_flat && self.route.is_one_step_up(outcome.floor, &self.path) {
            self.path.set_base(outcome.floor);
            // Above the old base, random loss looked like a queue's overflow.
            self.ceiling = None;
            return self.restart(State::Cruise);
        }
        let emptied = !outcome.refilled && above_base < 0.0;
        let fell_far = outcome.fall > LARGE_FALL * self.path.rtt() + self.path.tolerance();
        // A starved flow has a wide tolerance, and must not take that much queue into its base.
        let drifted_base = outcome.floor - (outcome.above_base - MAX_DRIFT).max(0.0);

        if let Some(cubic) = cubic {
            // A route that grew longer meanwhile is found by one probe, and confirmed by the next.
            if fell_far && outcome.stayed_flat {
                self.path.set_base(outcome.floor);
            } else if emptied {
                self.path.set_base(drifted_base);
            }
            if !emptied && outcome.fall < DOMINANT_FALL * outcome.rtt_before + SWING * self.path.jitter() {
                return State::Competitive(cubic);
            }
            // The suspicion stays, so that one failed probe is enough to return.
            self.law = Law::at_rest();
            self.window = self.window.min(self.path.bandwidth() * (self.path.rtt() + self.path.target()));
            return State::Cruise;
        }

        let had_failed = self.confidence == Confidence::RivalSuspected;
        let is_suspected = self.params.compete && had_failed;
        // Under a ceiling, a higher floor is a queue and not drift.
        let has_drifted =
            !outcome.refilled && !is_suspected && self.ceiling.is_none() && above_base < MAX_DRIFT;
        if emptied || has_drifted {
            self.path.set_base(drifted_base);
            self.confidence = match outcome.cause {
                Cause::NewLow if had_failed => Confidence::RivalSuspected,
                Cause::NewLow => Confidence::BaseUnconfirmed,
                _ if emptied && self.ceiling.is_none() => Confidence::BaseConfirmed,
                _ => Confidence::BaseUnconfirmed,
            };
            return State::Cruise;
        }
        self.confidence = Confidence::RivalSuspected;
        // A flow that joins a probe late sees the others refill the queue.
        if !is_suspected || fell_far || outcome.cause != Cause::Timer {
            return State::Cruise;
        }
        self.ceiling = None;
        State::Competitive(Competitive::new(self.now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refill_is_no_sign_of_a_rival_in_a_probe_that_others_began() {
        let competes_after = |cause| {
            let mut steady = Steady { confidence: Confidence::RivalSuspected, ..Steady::default() };
            let outcome = Outcome {
                cause,
                floor: 0.015,
                fall: 0.001,
                above_base: 0.0,
                rtt_before: 0.04,
                refilled: true,
                stayed_flat: false,
            };
            matches!(steady.end_probe(&outcome, None), State::Competitive(_))
        };
        assert_eq!(
            [Cause::Timer, Cause::OthersBegan, Cause::NewLow].map(competes_after),
            [true, false, false]
        );
    }
}
