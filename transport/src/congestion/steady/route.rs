//! Detects a longer route: the delay steps up between two packets, faster than a queue can grow,
//! and stays there while the window shrinks. A step that is less clear counts once a probe confirms it.

use super::path::PathModel;
use super::units::Seconds;
use crate::Time;
use crate::congestion::Ack;

/// A queue grows by no more than this many times the time between two packets, unless the link is
/// overloaded threefold.
const MAX_QUEUE_SLOPE: f64 = 2.0;
/// The least step, as a multiple of the delay tolerance.
const MIN_STEP: f64 = 3.0;
/// A step must last this many round trips.
const STEP_ROUNDS: f64 = 3.0;
/// A queue that changes at the same time may hide this part of a step, or add as much.
const STEP_ERROR: f64 = 0.5;

#[derive(Clone, Debug, Default)]
pub struct RouteWatch {
    last_sent_at: Time,
    step: Option<Step>,
    /// The largest rise between two packets that the delay has not come back from.
    lasting_rise: Seconds,
}

#[derive(Clone, Copy, Debug)]
struct Step {
    at: Time,
    size: Seconds,
    /// The delay just after it, and the least since.
    top: Seconds,
    floor: Seconds,
}

impl RouteWatch {
    /// Returns the new route's base delay, once there is one.
    pub fn on_ack(&mut self, ack: &Ack, path: &PathModel) -> Option<Seconds> {
        let apart = ack.sent_at.seconds_since(std::mem::replace(&mut self.last_sent_at, ack.sent_at));
        let (delay, size, tolerance) = (path.delay(), path.delay_change(), path.tolerance());
        let rise = self.lasting_rise.max(size);
        let has_fallen = delay < path.base() + (1.0 - STEP_ERROR) * rise - tolerance;
        self.lasting_rise = if has_fallen { 0.0 } else { rise };

        let least = (MAX_QUEUE_SLOPE * apart).max(MIN_STEP * tolerance);
        if size > self.step.map_or(least, |step| step.size.max(least)) {
            self.step = Some(Step { at: ack.sent_at, size, top: delay, floor: delay });
        }
        // After a pause in the link, the delay falls again or goes on rising.
        self.step.take_if(|step| {
            delay < path.base() + step.size - tolerance || delay > step.top + tolerance + path.target()
        });
        let step = self.step.as_mut()?;
        step.floor = step.floor.min(path.confirmed_delay());
        let has_lasted = ack.sent_at.seconds_since(step.at) > STEP_ROUNDS * path.round_time();
        let step = self.step.take_if(|_| has_lasted)?;
        (step.floor < path.base() + step.size + tolerance).then_some(step.floor)
    }

    /// Whether the delay came to `floor` in one step from the base. A rival's queue grows by degrees.
    pub fn is_one_step_up(&self, floor: Seconds, path: &PathModel) -> bool {
        floor < path.base() + (1.0 + STEP_ERROR) * self.lasting_rise + path.tolerance()
    }
}
