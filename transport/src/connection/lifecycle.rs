//! How a connection ends.

use std::time::Duration;

use crate::wire::{CloseKind, Frame, MAX_REASON};
use crate::{Error, Time};

/// The application waits for these. At 30% loss, the peer misses all of them once in fifteen thousand.
const PROMPT_ATTEMPTS: u32 = 8;
/// Bounds the wait for an answer that was lost, after which the peer has nothing to say.
const MAX_PROMPT_INTERVAL: Duration = Duration::from_millis(200);
/// Later attempts are for an outage, after which the peer still needs to hear what arrived.
const LATE_INTERVAL: Duration = Duration::from_secs(1);
/// However long the idle timeout, a connection that nobody holds must give its place back.
const MAX_LINGER: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(super) enum Lifecycle {
    Open,
    /// The application has let go. What it wrote is still being delivered.
    Released,
    /// This end has closed, and says so until the peer answers.
    Closing(Box<Farewell>),
    /// The peer has closed, and is owed one answer.
    Answering(Error),
    Over(Error),
}

#[derive(Debug)]
pub(super) struct Farewell {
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
            Self::Closing(farewell) => Some(&farewell.cause),
            Self::Answering(cause) | Self::Over(cause) => Some(cause),
        }
    }

    /// Whether the peer has been told often enough that no application should wait for its answer.
    pub fn is_lingering(&self) -> bool {
        matches!(self, Self::Closing(farewell) if farewell.attempts > PROMPT_ATTEMPTS)
    }

    pub fn release(&mut self) {
        if let Self::Open = self {
            *self = Self::Released;
        }
    }

    /// For a connection that has no cause yet. It stops trying to tell the peer at `until`.
    pub fn close(&mut self, now: Time, until: Time, kind: CloseKind, reason: &str, cause: Error) {
        let until = until.min(now + MAX_LINGER);
        let reason = reason[..reason.floor_char_boundary(MAX_REASON)].to_owned();
        *self = Self::Closing(Box::new(Farewell { kind, reason, cause, due: now, attempts: 0, until }));
    }

    /// Ends without telling the peer. A connection that has a cause keeps it.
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
        *self = Self::Answering(self.cause().cloned().unwrap_or(theirs));
    }

    pub fn on_closed(&mut self) {
        if let Self::Closing(farewell) = self {
            *self = Self::Over(farewell.cause.clone());
        }
    }

    /// When a connection that has a cause must next act.
    pub fn deadline(&self) -> Time {
        match self {
            Self::Closing(farewell) => farewell.due,
            Self::Answering(_) => Time::ZERO,
            Self::Open | Self::Released | Self::Over(_) => Time::NEVER,
        }
    }

    /// The closing frame to send now, if any. `patience` is how long an answer should take.
    pub fn frame(&mut self, now: Time, patience: Duration) -> Option<Frame<'_>> {
        if now < self.deadline() {
            return None;
        }
        let is_spent = |farewell: &Farewell| farewell.attempts >= PROMPT_ATTEMPTS && now >= farewell.until;
        if matches!(self, Self::Closing(farewell) if is_spent(farewell)) {
            self.on_closed();
        }
        match self {
            Self::Closing(farewell) => {
                // On a short path, backing off is what outlasts a burst of loss.
                farewell.due = match farewell.attempts {
                    prompt @ ..PROMPT_ATTEMPTS => now + MAX_PROMPT_INTERVAL.min(patience * (1 << prompt)),
                    _ => farewell.until.min(now + LATE_INTERVAL),
                };
                farewell.attempts = farewell.attempts.saturating_add(1);
                Some(Frame::Close { kind: farewell.kind, reason: farewell.reason.as_bytes() })
            }
            Self::Answering(cause) => {
                *self = Self::Over(cause.clone());
                Some(Frame::Closed)
            }
            Self::Open | Self::Released | Self::Over(_) => None,
        }
    }
}
