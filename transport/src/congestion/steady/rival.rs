//! Holding our own beside a flow that fills the queue whatever we do.
//!
//! The window is CUBIC's. Two CUBIC flows take minutes to even out, so it is also steered towards
//! half of the link: down at any time, and up from each probe until the next loss. Beside many
//! rivals that loss comes soon.

use std::time::Duration;

use super::probe::Probe;
use super::sight::{Level, Sight};
use super::ticks::{Sample, Tick};
use super::train::{LinkRate, Train};
use super::{BytesPerSecond, Seconds};
use crate::Time;
use crate::congestion::Ack;
use crate::congestion::cubic::CubicCurve;

/// Below the one share the window is steered up, and above the other down. Probes cost a little of it.
const SHARE: (f64, f64) = (0.5, 0.56);
/// The part of an imbalance that is made up in a tick.
const GAIN: f64 = 0.15;
/// The most in a tick: about half as much again in a round.
const MAX_STEP: f64 = 1.1;
/// Until so many probes have passed, steering stands in for a slow start...
const OPENING_PROBES: u32 = 2;
/// ...and then adds at most this after each, which many rivals' losses soon take back.
const LATER_RISE: f64 = 1.12;
/// BBR takes the room that a probe leaves, and may overflow the buffer in so many rounds after it.
/// Loss then, if there is none at other times, does not end the rise.
const ECHO_ROUNDS: u32 = 10;
/// The window rules, and the pacing rate is this far above it.
const PACING: f64 = 1.25;
/// So many trains follow each probe.
const TRAINS: u32 = 3;
/// A window too small for a train to show anything grows to this.
const TRAIN_PACKETS: f64 = 32.0;
/// The longest between probes, in seconds and in rounds.
const PROBE_PERIOD: (Duration, u32) = (Duration::from_secs(4), 20);
/// After this part of the period, a fall of this part of the queue starts the probe early. It may
/// be our other flows probing, and only together can we find that the queue is all ours.
const JOINING: [(f64, f64); 2] = [(0.05, 0.55), (0.6, 0.15)];
/// So does a queue that stays empty for so many ticks, as when we have entered during their probe.
const EMPTY_TICKS: u32 = 6;
/// BBR keeps a base round trip of queue, and CUBIC overflows it. Others that keep less than this, in
/// seconds or in round trips, for so many periods without a loss, are given the benefit of the doubt.
const TAME_QUEUE: (Seconds, f64) = (0.015, 0.7);
const TAME_PERIODS: u32 = 2;
/// With this share of the link, so much of any queue is ours.
const WEIGHTY: f64 = 0.4;
/// With less, a delay that has stood still from this part of the period on is no crowd's queue...
const STILL_FROM: f64 = 0.5;
/// ...unless the window has been cut this often in the period.
const FLOOD_CUTS: u32 = 10;
/// With more than this share there is no crowd, in which some flow's dip is bound to fail.
const FEW_FLOWS: f64 = 0.25;
const MIN_PACKETS: f64 = 4.0;

#[derive(Clone, Debug)]
pub struct Contest {
    curve: CubicCurve,
    packets: f64,
    cut_at: Time,
    grown_at: Time,
    probed_at: Time,
    probes: u32,
    /// How far steering may raise the window before the next probe.
    most_packets: f64,
    link: LinkRate,
    train: Option<Train>,
    trains_left: u32,
    empty_ticks: u32,
    /// Whether the queue has stayed short since the last probe, and how many lossless periods it did before.
    is_tame: bool,
    tame_periods: u32,
    /// At any time in the contest.
    has_lost: bool,
    /// The highest delay since each entry of `JOINING` began to apply.
    tops: [Seconds; 2],
    /// The lowest and the highest delay since `STILL_FROM`.
    span: (Seconds, Seconds),
    /// Since the last probe.
    cuts: u32,
    /// Whether one of those came later than the probe's echo, and whether one did in the period before.
    has_met_limit: bool,
    had_met_limit: bool,
}

impl Contest {
    pub fn new(now: Time, sight: &Sight) -> Self {
        Self {
            curve: CubicCurve::default(),
            packets: (sight.bandwidth / sight.packet_a_round()).max(MIN_PACKETS),
            cut_at: now,
            grown_at: now,
            probed_at: now,
            probes: 0,
            most_packets: f64::INFINITY,
            link: LinkRate::default(),
            train: None,
            trains_left: TRAINS,
            empty_ticks: 0,
            is_tame: true,
            tame_periods: 0,
            has_lost: false,
            tops: [f64::NEG_INFINITY; 2],
            span: (0.0, 0.0),
            cuts: 0,
            has_met_limit: false,
            had_met_limit: false,
        }
    }

    /// The pacing rate and the window.
    pub fn limits(&self, now: Time, sight: &Sight) -> (BytesPerSecond, f64) {
        let limits = self.plain_limits(sight);
        self.train.as_ref().map_or(limits, |train| train.limits(now, limits))
    }

    pub fn link_rate(&self) -> BytesPerSecond {
        self.link.get()
    }

    pub fn on_congestion(&mut self, now: Time, sent_at: Time, sight: &Sight) {
        self.has_lost = true;
        if sent_at >= self.cut_at {
            (self.packets, self.cut_at) = (self.curve.on_congestion(self.packets).max(MIN_PACKETS), now);
            self.cuts += 1;
            // In a buffer too short for BBR's standing queue, loss needs no probe to provoke it.
            let is_shallow = sight.queue < TAME_QUEUE.1 * sight.delay.base_round_trip();
            self.has_met_limit |= is_shallow || sent_at >= self.probed_at + ECHO_ROUNDS * sight.round;
        }
    }

    /// Whether a rival that seems gone may only be slow to fill the queue again after a loss.
    pub fn may_resume(&self, sight: &Sight) -> bool {
        self.has_lost && self.share(sight).is_some_and(|share| share > FEW_FLOWS)
    }

    /// Whether the others have yielded as a crowd of our own flows would, and a rival would not.
    pub fn is_unopposed(&self) -> bool {
        self.tame_periods >= TAME_PERIODS
    }

    /// A probe has found the rival still there.
    pub fn on_shared(&mut self, now: Time) {
        self.tame_periods = if self.is_tame && self.cuts == 0 { self.tame_periods + 1 } else { 0 };
        self.is_tame = true;
        self.had_met_limit = std::mem::take(&mut self.has_met_limit);
        (self.grown_at, self.probed_at, self.tops) = (now, now, [f64::NEG_INFINITY; 2]);
        (self.train, self.trains_left, self.empty_ticks, self.cuts) = (None, TRAINS, 0, 0);
        self.probes = self.probes.saturating_add(1);
        self.most_packets =
            if self.probes < OPENING_PROBES { f64::INFINITY } else { LATER_RISE * self.packets };
    }

    pub fn on_ack(&mut self, ack: &Ack, sample: &Sample, sight: &Sight) {
        let (rate, window) = self.plain_limits(sight);
        let room = window - ack.in_flight as f64;
        self.train.take_if(|train| train.on_sample(ack.now, sample, rate, room, &mut self.link));
        if self.train.is_none()
            && self.trains_left > 0
            && !ack.app_limited
            && sample.sent_at >= self.probed_at
        {
            (self.train, self.trains_left) =
                (Some(Train::new(window, sight.packet_size)), self.trains_left - 1);
        }
    }

    /// The probe to begin now, if any.
    pub fn on_tick(&mut self, tick: &Tick, sight: &Sight) -> Option<Probe> {
        let elapsed = tick.now - std::mem::replace(&mut self.grown_at, tick.now);
        if !tick.app_limited && tick.quickest.sent_at >= self.cut_at {
            self.packets = self.curve.grow(self.packets, tick.packets as f64, elapsed, tick.round);
            self.steer(sight);
        }
        let progress =
            (tick.now - self.probed_at).div_duration_f64(PROBE_PERIOD.0.max(PROBE_PERIOD.1 * tick.round));
        let (delay, mut fallen_from) = (tick.quickest.delay, None);
        for (top, (after, part)) in self.tops.iter_mut().zip(JOINING) {
            *top = if progress < after { delay } else { top.max(delay) };
            // Our own train makes a fall too, of up to a fifth of a round.
            let least = 2.0 * sight.tolerance()
                + if self.train.is_some() { tick.round.as_secs_f64() / 4.0 } else { 0.0 };
            if *top - delay > least.max(part * sight.delay.queue(*top)) {
                fallen_from = Some(*top);
            }
        }
        self.is_tame &= sight.queue < TAME_QUEUE.0.max(TAME_QUEUE.1 * sight.delay.base_round_trip())
            || tick.quickest.sent_at < self.probed_at + 10 * tick.round;
        self.empty_ticks = if sight.level() == Level::Empty { self.empty_ticks + 1 } else { 0 };
        let is_due = progress >= 1.0 || self.empty_ticks >= EMPTY_TICKS;
        self.span = if progress < STILL_FROM {
            (delay, delay)
        } else {
            (self.span.0.min(delay), self.span.1.max(delay))
        };
        let is_still = progress >= 1.0 && self.span.1 - self.span.0 < sight.tolerance();
        // A buffer that a flood keeps full stands still too, but loses packets all the time.
        let must_move_queue =
            (is_still || self.share(sight).is_some_and(|share| share > WEIGHTY)) && self.cuts < FLOOD_CUTS;
        fallen_from.or(is_due.then_some(delay)).map(|top| Probe::new(tick, top, must_move_queue, sight))
    }

    fn plain_limits(&self, sight: &Sight) -> (BytesPerSecond, f64) {
        (PACING * self.packets * sight.packet_a_round(), self.packets * sight.packet_size)
    }

    /// `None` until a train has measured the link.
    fn share(&self, sight: &Sight) -> Option<f64> {
        (self.link.get() > 0.0).then(|| (self.packets * sight.packet_a_round() / self.link.get()).min(0.9))
    }

    fn steer(&mut self, sight: &Sight) {
        let is_only_echo = !self.has_met_limit && !self.had_met_limit;
        let may_rise = (self.cuts == 0 || is_only_echo) && self.packets < self.most_packets;
        let step = if let Some(share) = self.share(sight) {
            // Giving way helps nobody once the queue is gone.
            let may_fall = sight.is_deep();
            let wanted =
                share.clamp(if may_rise { SHARE.0 } else { 0.0 }, if may_fall { SHARE.1 } else { 1.0 });
            let odds = |share: f64| share / (1.0 - share);
            (odds(wanted) / odds(share)).powf(GAIN).clamp(1.0 / MAX_STEP, MAX_STEP)
        } else if may_rise && self.packets < TRAIN_PACKETS {
            MAX_STEP
        } else {
            1.0
        };
        if step != 1.0 {
            // CUBIC's curve would pull back to the old window, so it starts again from this one.
            (self.packets, self.curve) = ((self.packets * step).max(MIN_PACKETS), CubicCurve::default());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::testing::{RATE, sight, tick};
    use super::*;
    use crate::testing::at_ms;

    /// When a probe is first asked for.
    fn probe_ms(queue_ms: impl Fn(u64) -> f64) -> Option<u64> {
        let mut sight = sight();
        let mut contest = Contest::new(at_ms(40), &sight);
        (0..9000)
            .step_by(10)
            .find(|&sent| contest.on_tick(&tick(&mut sight, sent, queue_ms(sent)), &sight).is_some())
    }

    #[test]
    fn it_probes_every_four_seconds_or_when_the_queue_falls() {
        assert_eq!(probe_ms(|_| 50.0), Some(4000));
        assert_eq!(probe_ms(|sent| if sent < 1000 { 50.0 } else { 40.0 }), Some(4000));
        assert_eq!(probe_ms(|sent| if sent < 3000 { 50.0 } else { 40.0 }), Some(3000));
        assert_eq!(probe_ms(|sent| if sent < 1000 { 50.0 } else { 10.0 }), Some(1000));
    }

    #[test]
    fn a_loss_ends_the_rise_unless_it_only_echoes_a_probe() {
        let rises_after_loss_at = |lost_ms| {
            let sight = Sight { bandwidth: RATE / 40.0, queue: 0.06, ..sight() };
            let mut contest = Contest::new(at_ms(0), &sight);
            contest.on_congestion(at_ms(lost_ms + 40), at_ms(lost_ms), &sight);
            let before = contest.packets;
            contest.steer(&sight);
            contest.packets > before
        };
        assert_eq!([200, 600].map(rises_after_loss_at), [true, false]);
    }

    #[test]
    fn a_round_of_losses_cuts_the_window_once() {
        let sight = sight();
        let mut contest = Contest::new(at_ms(0), &sight);
        contest.on_congestion(at_ms(100), at_ms(50), &sight);
        contest.on_congestion(at_ms(110), at_ms(60), &sight);
        assert_eq!(contest.limits(at_ms(110), &sight).1.round(), (0.7 * RATE * 0.04).round());
    }
}
