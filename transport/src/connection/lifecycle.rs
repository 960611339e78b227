//! Connection termination: the closing and draining states of RFC 9000, section 10.2.

use std::time::Duration;

use crate::wire::{CloseKind, Frame, MAX_REASON};
use crate::{Error, Time};

/// The application waits for this many CLOSE frames. At 30% loss, all are lost once in 15,000 closes.
const PROMPT_ATTEMPTS: u32 = 8;
/// The peer answers only once, so this bounds the wait when that answer is lost.
const MAX_PROMPT_INTERVAL: Duration = Duration::from_millis(200);
/// CLOSE is still repeated after that, so that after an outage the peer learns which bytes arrived.
const LATE_INTERVAL: Duration = Duration::from_secs(1);
/// Bounds the closing state, so that a long idle timeout does not hold a connection slot.
const MAX_LINGER: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(super) enum Lifecycle {
    Open,
    /// The application has dropped it. What it wrote is still being delivered.
    Released,
    /// This end has closed, and repeats CLOSE until the peer answers (RFC 9000, section 10.2.1).
    Closing(Box<Closing>),
    /// The peer has closed, and gets one CLOSED in reply (section 10.2.2).
    Draining(Error),
    Over(Error),
}

#[derive(Debug)]
pub(super) struct Closing {
    kind: CloseKind,
    reason: String,
    cause: Error,
    due: Time,
    attempts: u32,
    /// By when the peer will have timed out.
    until: Time,
}

impl Lifecycle {
    pub fn cause(&self) -> Option<&Error> {
        match self {
            Self::Open | Self::Released => None,
            Self::Closing(closing) => Some(&closing.cause),
            Self::Draining(cause) | Self::Over(cause) => Some(cause),
        }
    }

    /// Whether CLOSE has been sent often enough that the application need not wait for the answer.
    pub fn is_lingering(&self) -> bool {
        matches!(self, Self::Closing(closing) if closing.attempts > PROMPT_ATTEMPTS)
    }

    pub fn release(&mut self) {
        if let Self::Open = self {
            *self = Self::Released;
        }
    }

    /// Enters the closing state from an open one. CLOSE is repeated no later than `until`.
    pub fn close(&mut self, now: Time, until: Time, kind: CloseKind, reason: &str, cause: Error) {
        let until = until.min(now + MAX_LINGER);
        let reason = reason[..reason.floor_char_boundary(MAX_REASON)].to_owned();
        // Not `now`: the driver may have read the clock before another thread closed.
        let due = Time::ZERO;
        *self = Self::Closing(Box::new(Closing { kind, reason, cause, due, attempts: 0, until }));
    }

    /// Ends without telling the peer. An earlier cause of closing is kept.
    pub fn end(&mut self, cause: Error) {
        *self = Self::Over(self.cause().cloned().unwrap_or(cause));
    }

    pub fn on_close(&mut self, kind: CloseKind, reason: &[u8]) {
        let reason = String::from_utf8_lossy(&reason[..reason.len().min(MAX_REASON)]).into_owned();
        let theirs = match kind {
            CloseKind::Done => Error::ClosedByPeer,
            CloseKind::Abort(code) => Error::Aborted { code, reason },
            CloseKind::Violation => Error::Violation(reason),
        };
        *self = Self::Draining(self.cause().cloned().unwrap_or(theirs));
    }

    pub fn on_closed(&mut self) {
        if let Self::Closing(closing) = self {
            *self = Self::Over(closing.cause.clone());
        }
    }

    /// The next timer of a closing or draining connection.
    pub fn deadline(&self) -> Time {
        match self {
            Self::Closing(closing) => closing.due,
            Self::Draining(_) => Time::ZERO,
            Self::Open | Self::Released | Self::Over(_) => Time::NEVER,
        }
    }

    /// The closing frame to send now, if any.
    pub fn frame(&mut self, now: Time, pto: Duration) -> Option<Frame<'_>> {
        if now < self.deadline() {
            return None;
        }
        let is_spent = |closing: &Closing| closing.attempts >= PROMPT_ATTEMPTS && now >= closing.until;
        if matches!(self, Self::Closing(closing) if is_spent(closing)) {
            self.on_closed();
        }
        match self {
            Self::Closing(closing) => {
                // Exponential back-off lets the attempts outlast a burst of loss even on a short path.
                closing.due = match closing.attempts {
                    prompt @ ..PROMPT_ATTEMPTS => now + MAX_PROMPT_INTERVAL.min(pto * (1 << prompt)),
                    _ => closing.until.min(now + LATE_INTERVAL),
                };
                closing.attempts = closing.attempts.saturating_add(1);
                Some(Frame::Close { kind: closing.kind, reason: closing.reason.as_bytes() })
            }
            Self::Draining(cause) => {
                *self = Self::Over(cause.clone());
                Some(Frame::Closed)
            }
            Self::Open | Self::Released | Self::Over(_) => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{at_ms, ms};

    #[test]
    fn the_first_close_leaves_even_if_the_driver_read_the_clock_earlier() {
        let mut lifecycle = Lifecycle::Open;
        lifecycle.close(at_ms(2), Time::NEVER, CloseKind::Abort(0), "", Error::Closed);
        assert!(matches!(lifecycle.frame(at_ms(1), ms(10)), Some(Frame::Close { .. })));
        assert!(lifecycle.frame(at_ms(2), ms(10)).is_none());
    }
}
