//! `steady`: a full link and a short queue, with nothing to tune. `docs/steady.md` explains it.
//!
//! This file passes events to the models of the path and reads the window and the pacing rate from
//! them. `state` has the states, and `transitions` moves between them.

mod ceiling;
mod competitive;
mod law;
mod loss;
mod path;
mod probe;
mod round;
mod route;
mod schedule;
mod spike;
mod state;
mod transitions;
mod units;

use self::ceiling::Ceiling;
use self::law::{Law, PACING_GAIN};
use self::loss::LossModel;
use self::path::PathModel;
use self::round::{Round, RoundMeter};
use self::route::RouteWatch;
use self::schedule::Schedule;
use self::state::{Confidence, Event, State};
use self::units::Seconds;
use super::options::{Options, SpecError, boolean};
use super::window::RFC_INITIAL_PACKETS;
use super::{Ack, Controller, Loss, Path};
use crate::Time;
use crate::units::Rate;

/// The default controller: a window that keeps a millisecond or two of queue, and more on a link
/// that varies. Beside a flow that fills the queue, it acts as one CUBIC flow.
#[derive(Clone, Debug)]
pub struct Steady {
    params: SteadyParams,
    state: State,
    now: Time,
    /// In bytes.
    window: f64,
    /// The most bytes in flight in the last round and in the one before.
    used: [f64; 2],
    path: PathModel,
    rounds: RoundMeter,
    /// The law skips rounds with packets sent before this, which a probe held back.
    law_resumes_at: Time,
    law: Law,
    loss: LossModel,
    /// Packets sent before this left in a burst or into an outage, so their loss is not congestion.
    losses_count_from: Time,
    /// Set for a round trip after a round trip with no acknowledgment.
    silence_ended: Option<Time>,
    ceiling: Option<Ceiling>,
    route: RouteWatch,
    schedule: Schedule,
    confidence: Confidence,
}

/// The parameters of [`Steady`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct SteadyParams {
    /// Whether to hold a fair share, as by default. If not, it yields to any other flow.
    pub compete: bool,
}

/// Fast start sends each window as a packet train at this multiple of the window's rate. A train that
/// meets no queue shows that much spare capacity, so the window can safely grow fourfold.
const TRAIN_PACING_GAIN: f64 = 16.0;
const TRAIN_GROWTH: f64 = 3.0;
/// Delay beyond this is a queue or jitter, and ends the fast start.
const TRAIN_DELAY: Seconds = 0.000_5;
/// A queue of this part of the target shows that the link is full.
const STANDING_QUEUE: f64 = 0.5;
/// Under a ceiling, the window is held to this multiple of the bytes in flight. A larger one would
/// flood the queue when the ceiling lifts.
const MARGIN_UNDER_CEILING: f64 = 1.1;
/// A third of the target means a ninth of the rate of a default flow in the same queue.
const BACKGROUND_TARGET: f64 = 0.33;

impl Default for SteadyParams {
    fn default() -> Self {
        Self { compete: true }
    }
}

impl Default for Steady {
    fn default() -> Self {
        Self::new(SteadyParams::default())
    }
}

impl Steady {
    /// With these parameters.
    pub fn new(params: SteadyParams) -> Self {
        Self::on(params, &Path::default())
    }

    pub(super) fn from_options(options: &mut Options) -> Result<Self, SpecError> {
        let mut params = SteadyParams::default();
        options.set("compete", &mut params.compete, boolean)?;
        Ok(Self::new(params))
    }

    fn on(params: SteadyParams, path: &Path) -> Self {
        let window = RFC_INITIAL_PACKETS * path.packet_size.max(1) as f64;
        let mut steady = Self {
            params,
            state: State::Startup,
            now: path.now,
            window,
            used: [0.0; 2],
            path: PathModel::new(path, window, if params.compete { 1.0 } else { BACKGROUND_TARGET }),
            rounds: RoundMeter::new(path.now, path.now),
            law_resumes_at: path.now,
            law: Law::doubling(),
            loss: LossModel::new(),
            losses_count_from: path.now,
            silence_ended: None,
            ceiling: None,
            route: RouteWatch::default(),
            schedule: Schedule::new(path.now),
            confidence: Confidence::BaseUnconfirmed,
        };
        steady.transition(Event::Idle);
        steady
    }

    /// Loss undo: many losses after a round trip with no acknowledgment mean an outage, not a full buffer.
    fn detect_outage(&mut self, ack: &Ack) {
        let round = self.path.round_time();
        if ack.now.seconds_since(std::mem::replace(&mut self.now, ack.now)) > round {
            self.silence_ended = Some(ack.now);
        }
        // The first acknowledgment may be too early to declare them lost.
        self.silence_ended.take_if(|ended| ack.now.seconds_since(*ended) > round);
        if self.silence_ended.take_if(|_| self.loss.newly_lost() > RFC_INITIAL_PACKETS).is_some() {
            self.loss.undo(self.loss.newly_lost());
            self.losses_count_from = ack.sent_at;
            // The route may have changed, and nothing of ours is queued on it.
            self.path.forget_base(ack.now);
            self.ceiling = None;
            self.transition(Event::Restart);
        }
    }

    fn on_congestion(&mut self, ack: &Ack) {
        if let Some(cubic) = self.state.competitive() {
            self.window = cubic.on_congestion(self.window, ack.now, ack.sent_at, &self.path);
        } else if !self.is_in_recovery(ack.sent_at) {
            self.ceiling = Some(Ceiling::new(ack, self.ceiling.take(), &self.path));
            self.loss.on_congestion_event();
            self.transition(Event::Congestion);
        }
    }

    fn is_in_recovery(&self, sent_at: Time) -> bool {
        self.ceiling.as_ref().is_some_and(|ceiling| ceiling.is_in_recovery(sent_at))
    }

    /// Only packets that met no queue grow the window, so growth stops one round trip after the link fills.
    fn grow(&mut self, ack: &Ack) {
        let delay = self.path.delay_with_backlog(ack);
        let growth = match self.state {
            State::FastStart => TRAIN_GROWTH,
            State::Startup if self.path.queue(delay) < STANDING_QUEUE * self.path.target() => 1.0,
            State::Cruise if self.path.is_empty(delay) && ack.sent_at >= self.law_resumes_at => {
                self.law.growth()
            }
            _ => 0.0,
        };
        let grown = match self.state.competitive() {
            Some(cubic) => cubic.on_ack(self.window, ack, &self.path),
            None => self.window + growth * ack.bytes as f64,
        };
        // Only a window that is used may grow.
        let used = self.used[0].max(ack.in_flight_when_sent as f64);
        self.window = grown.min(self.window.max((1.0 + growth.max(1.0)) * used));
    }

    fn on_round(&mut self, round: &Round, in_flight: f64) {
        // Skip packets sent before the last congestion response, as in RFC 9002's recovery period.
        let is_counted =
            round.first_sent_at >= self.losses_count_from && !self.is_in_recovery(round.first_sent_at);
        let could_be_ours = !round.could_not_overflow
            || self.confidence == Confidence::RivalSuspected
            || self.ceiling.as_ref().is_some_and(|ceiling| !ceiling.is_below_plateau());
        self.loss.on_round(is_counted && !could_be_ours);
        if round.first_sent_at < self.law_resumes_at {
            return;
        }
        let surplus = self.surplus();
        self.window -= surplus;
        let round = &Round { window_when_sent: round.window_when_sent - surplus, ..*round };
        self.path.on_round(round.rate, round.duration, round.app_limited);
        self.used = [round.max_in_flight, self.used[0]];
        if round.least_queue > STANDING_QUEUE * self.path.target() {
            self.loss.on_standing_queue();
            self.transition(Event::StandingQueue);
        }
        if matches!(self.state, State::Cruise) {
            self.window = self.law.on_round(self.window, round, self.ceiling.is_some(), &self.path);
            // A latecomer's base is too high, so without jitter its empty queue proves nothing.
            let is_credible = match self.confidence {
                Confidence::BaseConfirmed => true,
                Confidence::BaseUnconfirmed => self.path.jitter_allowance() > 0.0,
                Confidence::RivalSuspected => false,
            };
            if is_credible && round.empty_share > 0.0 {
                self.schedule.on_empty_queue(self.now);
            }
            // A loss-based rival would not leave the queue empty for half a round.
            if round.empty_share > 0.5
                && self.ceiling.is_none()
                && self.confidence == Confidence::RivalSuspected
            {
                self.confidence = Confidence::BaseUnconfirmed;
            }
        }
        let initial = self.initial_window();
        if !round.app_limited {
            let margin = if self.ceiling.is_some() { MARGIN_UNDER_CEILING } else { 2.0 };
            self.window =
                self.window.min(initial.max(margin * self.used[0].max(self.used[1]).max(in_flight)));
        } else if round.max_in_flight < initial / 2.0 && self.window <= (1.0 + TRAIN_GROWTH) * initial {
            self.transition(Event::Idle);
        }
        self.window = self.window.max(self.path.packet_size());
    }

    /// When the queue on the return path shrinks, acknowledgments arrive early and would release this
    /// many extra bytes into the forward queue.
    fn surplus(&self) -> f64 {
        match self.state {
            State::Cruise => (self.path.bandwidth() * self.path.return_delay_fall()).min(self.window / 2.0),
            _ => 0.0,
        }
    }

    fn initial_window(&self) -> f64 {
        RFC_INITIAL_PACKETS * self.path.packet_size()
    }
}

impl Controller for Steady {
    fn on_new_path(&mut self, path: &Path) {
        *self = Self::on(self.params, path);
    }

    fn on_ack(&mut self, ack: &Ack) {
        self.detect_outage(ack);
        self.path.on_ack(ack);
        // A rival keeps the queue up after a pause in the link, which would look like a longer route.
        let is_alone = self.confidence != Confidence::RivalSuspected;
        if let Some(base) = self.route.on_ack(ack, &self.path).filter(|_| is_alone) {
            self.path.set_base(base);
            self.schedule.set_floor(base);
            self.law.start_doubling();
            self.transition(Event::LongerRoute);
        }
        self.schedule.on_ack(ack, self.confidence == Confidence::BaseConfirmed, &self.path);
        self.ceiling = self.ceiling.take().and_then(|ceiling| ceiling.on_ack(ack, &self.path));
        if self.loss.on_ack(ack.packets as f64, &self.path) || ack.marked_packets > 0 {
            self.on_congestion(ack);
        }
        if matches!(self.state, State::FastStart) && self.path.delay() - self.path.base() > TRAIN_DELAY {
            self.transition(Event::TrainDisturbed);
        }
        self.grow(ack);
        if let Some(round) = self.rounds.on_ack(ack, self.law_resumes_at, &self.path) {
            self.on_round(&round, ack.in_flight as f64);
        }

        let is_losing = self.ceiling.is_some() || matches!(self.state, State::Competitive(_));
        let event = match &mut self.state {
            State::ProbeRtt(probe, _) => probe.on_ack(ack, &self.path).map(Event::ProbeEnded),
            State::Cruise | State::Competitive(_) if !ack.app_limited => {
                self.schedule.due(ack.now, is_losing, &self.path).map(Event::ProbeDue)
            }
            _ => None,
        };
        event.into_iter().for_each(|event| self.transition(event));
    }

    fn on_loss(&mut self, loss: &Loss) {
        if let Some(cubic) = self.state.competitive() {
            self.window = cubic.on_congestion(self.window, loss.now, loss.sent_at, &self.path);
            return;
        }
        self.transition(Event::TrainDisturbed);
        if loss.sent_at >= self.losses_count_from && !self.is_in_recovery(loss.sent_at) {
            self.loss.on_lost(loss.packets, self.path.met_spike(loss.sent_at));
        }
    }

    fn on_spurious_loss(&mut self, loss: &Loss) {
        self.loss.undo(loss.packets as f64);
    }

    fn on_timeout(&mut self, _now: Time) {
        self.transition(Event::Restart);
    }

    fn window(&self) -> u64 {
        (self.window - self.surplus()) as u64
    }

    fn pacing_rate(&self) -> Rate {
        let rate = match &self.state {
            State::FastStart => TRAIN_PACING_GAIN * self.window / self.path.rtt(),
            State::Startup | State::Cruise => self.law.pacing_rate(self.window, &self.path),
            State::ProbeRtt(probe, _) => probe.pacing_rate(self.now),
            State::Competitive(_) => PACING_GAIN * self.window / self.path.rtt(),
        };
        Rate::from_bytes_per_second(self.ceiling.as_ref().map_or(rate, |ceiling| rate.min(ceiling.rate())))
    }

    fn phase(&self) -> &'static str {
        match self.state {
            State::FastStart => "fast-start",
            State::Startup => "startup",
            State::Cruise => "cruise",
            State::ProbeRtt(..) => "probe",
            State::Competitive(_) => "compete",
        }
    }

    fn inspect(&self, report: &mut dyn FnMut(&'static str, f64)) {
        let path = &self.path;
        report("bandwidth_mbps", path.bandwidth() * 8e-6);
        report("queue_ms", (path.delay() - path.base()).max(0.0) * 1e3);
        report("target_ms", self.law.target(path) * 1e3);
        report("jitter_ms", path.jitter() * 1e3);
        report("random_loss", self.loss.random_rate());
        report("ceiling_mbps", self.ceiling.as_ref().map_or(0.0, |ceiling| ceiling.rate() * 8e-6));
    }
}

#[cfg(test)]
mod tests {
    use crate::congestion::testing::Flow;

    #[test]
    fn a_sender_with_little_to_say_is_never_slower_than_a_new_connection() {
        for seed in 0..20 {
            let (mut rng, mut quiet, new) =
                (fastrand::Rng::with_seed(seed), Flow::new("steady"), Flow::new("steady"));
            for request in 0..50 {
                let (bytes, rtt_ms) = (rng.u64(50..5000), 100.0 - 5.0 * rng.f64());
                quiet.round_with(rtt_ms, |ack| {
                    (ack.bytes, ack.packets, ack.in_flight_when_sent, ack.app_limited) =
                        (bytes, 1, bytes, true);
                    ack.arrived_at = ack.sent_at + ack.rtt / 2;
                });
                let (quiet, new) = (&quiet.controller, &new.controller);
                assert!(quiet.window() >= new.window(), "seed {seed}, request {request}");
                assert!(quiet.pacing_rate() >= new.pacing_rate(), "seed {seed}, request {request}");
            }
        }
    }
}
