//! `steady`: a full link and a short queue, with nothing to tune. `docs/steady.md` explains it.
//!
//! This file is the state machine. Each mechanism has a file of its own.

mod backlog;
mod ceiling;
mod cruise;
mod delay;
mod dip;
mod hiccup;
mod loss;
mod passage;
mod probe;
mod pulses;
mod rival;
mod sawtooth;
mod scout;
mod sight;
mod startup;
mod step;
mod target;
#[cfg(test)]
mod testing;
mod ticks;
mod train;
mod troughs;
mod watch;

use self::ceiling::Ceiling;
use self::cruise::Cruise;
use self::dip::Dip;
use self::loss::Witness;
use self::probe::{Finding, Probe};
use self::rival::Contest;
use self::scout::Scout;
use self::sight::{Level, Sight};
use self::startup::{Landing, Startup};
use self::ticks::{Sample, Tick, Ticker};
use self::watch::{Verdict, Watch};
use super::options::{Options, SpecError, boolean};
use super::pacer::harmless_batch;
use super::{Ack, Controller, Loss, Path};
use crate::Time;
use crate::units::Rate;

// The laws take roots, ratios and signed differences of these, which `Duration` and `Rate` forbid.
type Seconds = f64;
type BytesPerSecond = f64;

/// The default controller. It paces at the rate that the path serves, and trims that to keep a
/// millisecond or two of queue. Beside a flow that fills the queue, it competes.
#[derive(Clone, Debug)]
pub struct Steady {
    params: SteadyParams,
    phase: Phase,
    now: Time,
    /// The pacing rate, for the first flight and while cruising.
    rate: BytesPerSecond,
    /// The loss of a packet that left before this has been answered already.
    settled_at: Time,
    ticker: Ticker,
    sight: Sight,
    cruise: Cruise,
    watch: Watch,
}

/// The parameters of [`Steady`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct SteadyParams {
    /// Whether to match a flow that fills the queue, as by default, or to yield to it.
    pub compete: bool,
}

#[derive(Clone, Debug)]
enum Phase {
    /// Nothing has been acknowledged yet.
    FirstFlight,
    Scout(Scout),
    Startup(Startup),
    Landing(Landing),
    Cruise,
    Dip(Dip),
    Compete(Contest),
    Probe(Probe, Contest),
}

/// The window is only a backstop to the pacing rate: this much more than the rate needs...
const WINDOW_MARGIN: f64 = 1.25;
/// ...and so many packets, besides a batch on a path that is short enough for whole ones.
const WINDOW_PACKETS: f64 = 4.0;
/// While competing, the bandwidth moves this part of the way each tick. It jumps when others drain,
/// just before we probe, and the probe must not take that for our rate.
const CONTEST_SMOOTHING: f64 = 0.2;
/// Beside a long queue, dips come too often for the law to work. Each leaves this part of the bandwidth.
const YIELDING: f64 = 0.75;
/// After an outage, start-up begins from this part of the old bandwidth.
const AFTER_OUTAGE: f64 = 0.25;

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
        let path = Path::default();
        Self::starting(params, path.now, Sight::new(&path, 1.0))
    }

    pub(super) fn from_options(options: &mut Options) -> Result<Self, SpecError> {
        let mut params = SteadyParams::default();
        options.set("compete", &mut params.compete, boolean)?;
        Ok(Self::new(params))
    }

    fn starting(params: SteadyParams, now: Time, sight: Sight) -> Self {
        Self {
            params,
            phase: Phase::FirstFlight,
            now,
            rate: sight.bandwidth,
            settled_at: now,
            ticker: Ticker::default(),
            sight,
            cruise: Cruise::default(),
            watch: Watch::new(now, params.compete),
        }
    }

    fn on_tick(&mut self, tick: &Tick) {
        let is_losing = self.observe(tick);
        let is_congested = is_losing || tick.marked_packets > 0;
        let (log, level) = (&mut self.cruise.log, self.sight.level());
        match &mut self.phase {
            Phase::FirstFlight | Phase::Scout(_) | Phase::Dip(_) => {}
            Phase::Startup(startup) if !is_congested => {
                if let Some(passage) = log.passage(1).filter(|_| !tick.app_limited) {
                    startup.on_round_delivered(passage.delivered);
                }
                log.on_rate(tick.now, startup.rate())
            }
            Phase::Landing(landing) if landing.is_over(&tick.quickest) => {
                log.forget_samples();
                self.settled_at = self.settled_at.max(tick.quickest.sent_at);
                self.cruise(tick, is_losing);
            }
            Phase::Landing(landing) if !is_congested && level < Level::OnTarget => {
                self.phase = Phase::Startup(landing.abort())
            }
            Phase::Landing(landing) if !is_congested || level == Level::High => {
                log.on_rate(tick.now, landing.rate(&self.sight))
            }
            Phase::Startup(_) | Phase::Landing(_) | Phase::Cruise => self.cruise(tick, is_losing),
            Phase::Compete(contest) => {
                if is_congested {
                    contest.on_congestion(tick.now, tick.quickest.sent_at, &self.sight);
                }
                if let Some(passage) = log.passage(2).filter(|_| !tick.app_limited) {
                    let bandwidth = &mut self.sight.bandwidth;
                    *bandwidth += CONTEST_SMOOTHING * (passage.delivered.max(1.0) - *bandwidth);
                }
                if let Some(probe) = contest.on_tick(tick, &self.sight) {
                    self.phase = Phase::Probe(probe, contest.clone());
                }
            }
            Phase::Probe(probe, contest) => {
                if let Some(finding) = probe.on_tick(tick, &self.sight) {
                    let contest = contest.clone();
                    self.on_finding(finding, contest);
                }
            }
        }
    }

    /// Returns whether there has been more loss than is the path's own.
    fn observe(&mut self, tick: &Tick) -> bool {
        let sight = &mut self.sight;
        (sight.round, sight.queue) = (tick.round, sight.delay.queue(tick.quickest.delay));
        sight.backlog = tick.quickest.backlog();
        self.cruise.log.on_sample(tick.quickest);
        let is_losing = sight.loss.on_tick(tick.packets, matches!(self.phase, Phase::Startup(_)));
        if sight.level() == Level::High {
            sight.loss.on_long_queue();
        }
        if tick.ends_round {
            sight.delay.on_round(matches!(self.phase, Phase::Compete(_) | Phase::Probe(..)));
            sight.loss.on_round(match (&self.phase, &self.cruise.ceiling) {
                _ if !sight.is_clear() || tick.quickest.sent_at < self.settled_at => Witness::Suspect,
                (Phase::Startup(_), _) => Witness::Starting,
                (Phase::Cruise, Some(ceiling)) if ceiling.is_holding() => Witness::Holding,
                _ => Witness::Suspect,
            });
        }
        is_losing
    }

    fn cruise(&mut self, tick: &Tick, is_losing: bool) {
        self.rate = self.cruise.on_tick(tick, &mut self.sight, is_losing);
        self.cruise.log.on_rate(tick.now, self.rate);
        if is_losing || self.sight.level() == Level::High {
            self.settled_at = tick.now;
        }
        let ceiling = self.cruise.ceiling.as_ref();
        self.phase = if self.params.compete && ceiling.is_some_and(Ceiling::is_contested) {
            Phase::Compete(Contest::new(tick.now, &self.sight))
        } else {
            self.watch.on_tick(tick, &self.sight, ceiling.is_some()).map_or(Phase::Cruise, Phase::Dip)
        };
    }

    fn on_dip_floor(&mut self, dip: &Dip, floor: &Sample) {
        let sight = &mut self.sight;
        self.phase = Phase::Cruise;
        match self.watch.judge(self.now, dip, floor, sight) {
            Verdict::Empty => sight.delay.on_empty_queue(floor.delay, sight.target()),
            Verdict::Rerouted(bandwidth) => {
                sight.delay.adopt(floor);
                sight.bandwidth = bandwidth;
            }
            Verdict::Rival => self.phase = Phase::Compete(Contest::new(self.now, sight)),
            Verdict::Yield => sight.bandwidth = (YIELDING * sight.bandwidth).max(sight.packet_a_round()),
            Verdict::Undecided => {}
        }
        self.resume();
    }

    fn on_finding(&mut self, finding: Finding, mut contest: Contest) {
        match finding {
            Finding::Alone { floor, rate } => {
                self.sight.delay.adopt(&floor);
                self.sight.bandwidth = rate;
            }
            Finding::Shared => contest.on_shared(self.now),
        }
        if matches!(finding, Finding::Shared) && !contest.is_unopposed() {
            self.phase = Phase::Compete(contest);
        } else {
            (self.phase, self.cruise) = (Phase::Cruise, Cruise::default());
            self.watch.acquit(self.now, contest.may_resume(&self.sight));
        }
        self.resume();
    }

    fn resume(&mut self) {
        self.rate = self.sight.bandwidth;
        self.cruise.log.restart(self.now, self.rate);
        self.ticker.discard();
    }

    /// The pacing rate and the window.
    fn limits(&self) -> (BytesPerSecond, f64) {
        let sight = &self.sight;
        let rate = match &self.phase {
            Phase::FirstFlight => return (self.rate, startup::INITIAL_PACKETS * sight.packet_size),
            Phase::Scout(scout) => return scout.limits(),
            Phase::Probe(probe, _) => return probe.limits(self.now, sight),
            Phase::Compete(contest) => return contest.limits(self.now, sight),
            Phase::Startup(startup) => startup.rate(),
            Phase::Landing(landing) => landing.rate(sight),
            Phase::Cruise => self.rate,
            Phase::Dip(dip) if dip.is_slowing(self.now) => dip::RATE * sight.bandwidth,
            Phase::Dip(_) => sight.bandwidth,
        };
        let in_flight_for =
            WINDOW_MARGIN * sight.delay.flight_time() + 2.0 * sight.target() + sight.delay.jitter();
        let packets = WINDOW_PACKETS + harmless_batch(sight.delay.base_round_trip()) as f64;
        (rate, rate.max(sight.bandwidth) * in_flight_for + packets * sight.packet_size)
    }
}

impl Controller for Steady {
    fn on_new_path(&mut self, path: &Path) {
        *self = Self::starting(self.params, path.now, Sight::new(path, startup::initial_rate(path)));
        self.phase = Scout::on(path).map_or(Phase::FirstFlight, Phase::Scout);
    }

    fn on_ack(&mut self, ack: &Ack) {
        (self.now, self.sight.packet_size) = (ack.now, ack.packet_size.max(1) as f64);
        let (sample, tick) = self.ticker.on_ack(ack);
        self.sight.on_sample(&sample);
        self.watch.on_sample(&sample, &self.sight);
        if let Some(hiccup) = &mut self.cruise.hiccup {
            hiccup.on_ack(ack.sent_at, ack.packets);
        }
        match &mut self.phase {
            Phase::FirstFlight => self.phase = Phase::Startup(Startup::new(self.rate)),
            Phase::Scout(scout) => {
                if let Some(rate) = scout.on_ack(ack, &sample) {
                    (self.sight.bandwidth, self.settled_at) = (rate, ack.sent_at);
                    self.sight.delay.forget_roughness();
                    self.phase = Phase::Startup(Startup::new(rate));
                }
                return self.ticker.discard();
            }
            Phase::Startup(startup) => {
                self.sight.bandwidth = startup.proven();
                if let Some(landing) = startup.on_ack(ack, &sample, &self.sight) {
                    self.phase = Phase::Landing(landing);
                    return self.ticker.discard();
                }
            }
            Phase::Landing(landing) => {
                landing.on_ack(ack);
                self.sight.bandwidth = landing.bandwidth(&self.sight);
            }
            Phase::Dip(dip) => {
                if let Some(floor) = dip.on_sample(&sample) {
                    let dip = dip.clone();
                    return self.on_dip_floor(&dip, &floor);
                }
            }
            Phase::Compete(contest) => contest.on_ack(ack, &sample, &self.sight),
            Phase::Cruise | Phase::Probe(..) => {}
        }
        if let Some(tick) = tick {
            self.on_tick(&tick);
        }
    }

    fn on_loss(&mut self, loss: &Loss) {
        if let Some(hiccup) = &mut self.cruise.hiccup {
            hiccup.on_loss(loss.sent_at, loss.packets);
        }
        match &mut self.phase {
            _ if loss.sent_at < self.settled_at => {}
            Phase::Scout(scout) => scout.on_congestion(loss.now),
            Phase::Compete(contest) if !self.sight.loss.is_lossy() => {
                contest.on_congestion(loss.now, loss.sent_at, &self.sight)
            }
            _ => self.sight.loss.on_lost(loss.packets),
        }
    }

    fn on_spurious_loss(&mut self, loss: &Loss) {
        if loss.sent_at >= self.settled_at {
            self.sight.loss.on_found(loss.packets);
        }
    }

    fn on_timeout(&mut self, now: Time) {
        let bandwidth = (AFTER_OUTAGE * self.sight.bandwidth).max(self.sight.packet_a_round());
        *self = Self::starting(self.params, now, Sight { bandwidth, ..self.sight.clone() });
    }

    fn window(&self) -> u64 {
        self.limits().1 as u64
    }

    fn pacing_rate(&self) -> Rate {
        Rate::from_bytes_per_second(self.limits().0)
    }

    fn phase(&self) -> &'static str {
        match self.phase {
            Phase::Scout(_) => "scout",
            Phase::FirstFlight | Phase::Startup(_) => "startup",
            Phase::Landing(_) => "landing",
            Phase::Cruise => "cruise",
            Phase::Dip(_) => "dip",
            Phase::Compete(_) => "compete",
            Phase::Probe(..) => "probe",
        }
    }

    fn inspect(&self, report: &mut dyn FnMut(&'static str, f64)) {
        let sight = &self.sight;
        report("bandwidth_mbps", sight.bandwidth * 8e-6);
        report("queue_ms", sight.queue * 1e3);
        report("target_ms", sight.target() * 1e3);
        report("jitter_ms", sight.delay.jitter() * 1e3);

        let link_rate = match &self.phase {
            Phase::Compete(contest) | Phase::Probe(_, contest) => contest.link_rate(),
            _ => 0.0,
        };
        report("link_mbps", link_rate * 8e-6);
        report("random_loss", sight.loss.random());
        report("ceiling_mbps", self.cruise.ceiling.as_ref().map_or(0.0, |ceiling| ceiling.rate() * 8e-6));
    }
}
