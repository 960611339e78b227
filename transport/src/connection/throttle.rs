//! Applies the window, the pacing rate and the rate limit, and keeps account of what held the
//! sender back.

use std::time::Duration;

use crate::congestion::Pacer;
use crate::units::Rate;
use crate::{Limited, Time};

/// Covers a late timer. A stalled host makes up no more than this, so it does not burst.
const PACING_SLACK: Duration = Duration::from_millis(1);
/// A rate limit is an average: it makes up for longer stalls, though only at the pacing rate.
const RATE_LIMIT_SLACK: Duration = Duration::from_millis(20);
/// On a very short path, a slow flow may send so much at once...
const LONGEST_BATCH: Duration = Duration::from_millis(50);
/// ...but whoever sets a rate limit wants it kept over short times too.
const LONGEST_LIMITED_BATCH: Duration = Duration::from_millis(1);

/// What the sender is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Hold {
    Application,
    Receiver,
    Window,
    RateLimit,
    Pacing,
    /// Only its next turn.
    Host,
}

/// What the controller allows, within bounds that keep a connection alive.
#[derive(Clone, Copy, Debug)]
pub(super) struct Allowance {
    pub window: u64,
    pub rate: Rate,
    pub packet_size: usize,
    pub rtt: Duration,
}

#[derive(Debug)]
pub(super) struct Throttle {
    pacer: Pacer,
    limit: Option<(Rate, Pacer)>,
    hold: Hold,
    held_since: Time,
    limited: Limited,
}

impl Throttle {
    pub fn new(now: Time, rate_limit: Option<Rate>) -> Self {
        let (pacer, limited) = (Pacer::new(PACING_SLACK), Limited::default());
        let mut throttle = Self { pacer, limit: None, hold: Hold::Application, held_since: now, limited };
        throttle.set_rate_limit(rate_limit);
        throttle
    }

    pub fn set_rate_limit(&mut self, limit: Option<Rate>) {
        self.limit = limit.filter(|&rate| rate > Rate::ZERO).map(|rate| (rate, Pacer::new(RATE_LIMIT_SLACK)));
    }

    /// The fastest that packets will leave.
    pub fn rate(&self, allowance: &Allowance) -> Rate {
        self.limit
            .as_ref()
            .map(|&(limit, _)| limit)
            .filter(|&limit| limit < allowance.rate)
            .unwrap_or(allowance.rate)
    }

    /// How many packets may leave now.
    pub fn permit(&self, now: Time, allowance: &Allowance, in_flight: u64) -> Result<u64, Hold> {
        if in_flight >= allowance.window {
            Err(Hold::Window)
        } else if self.limit.as_ref().is_some_and(|(_, pacer)| now < pacer.next_release()) {
            Err(Hold::RateLimit)
        } else if now < self.pacer.next_release() {
            Err(Hold::Pacing)
        } else {
            let room = (allowance.window - in_flight).div_ceil(allowance.packet_size as u64);
            let longest = if self.limit.is_some() { LONGEST_LIMITED_BATCH } else { LONGEST_BATCH };
            Ok(room.min(self.pacer.batch_on_path(
                self.rate(allowance),
                allowance.packet_size,
                allowance.rtt,
                longest,
            )))
        }
    }

    pub fn on_sent(&mut self, now: Time, allowance: &Allowance, packet_bytes: u64, stream_bytes: u64) {
        self.pacer.on_sent(now, packet_bytes, allowance.rate);
        if let Some((limit, pacer)) = &mut self.limit {
            pacer.on_sent(now, stream_bytes, *limit);
        }
        self.set_hold(now, Hold::Host);
    }

    pub fn hold(&self) -> Hold {
        self.hold
    }

    pub fn set_hold(&mut self, now: Time, hold: Hold) {
        if hold != self.hold {
            self.limited = self.limited(now);
            (self.hold, self.held_since) = (hold, now);
        }
        if !matches!(hold, Hold::Pacing | Hold::Host) {
            self.pacer.rest();
        }
        if let (Hold::Application, Some((_, pacer))) = (hold, &mut self.limit) {
            pacer.rest();
        }
    }

    /// When the hold lifts, if time is what lifts it.
    pub fn deadline(&self) -> Time {
        match (self.hold, &self.limit) {
            (Hold::Pacing, _) => self.pacer.next_release(),
            (Hold::RateLimit, Some((_, pacer))) => pacer.next_release(),
            _ => Time::NEVER,
        }
    }

    pub fn limited(&self, now: Time) -> Limited {
        let mut limited = self.limited;
        *match self.hold {
            Hold::Application => &mut limited.application,
            Hold::Receiver => &mut limited.receiver,
            Hold::Window | Hold::Pacing => &mut limited.path,
            Hold::RateLimit => &mut limited.rate_limit,
            Hold::Host => &mut limited.host,
        } += now - self.held_since;
        limited
    }
}
