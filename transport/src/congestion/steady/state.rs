//! The states, and the events that change them.
//!
//! ```text
//!  FastStart ──delay or loss──▶ Startup ──standing queue or congestion──▶ Cruise
//!      ▲                           ▲                                      │   ▲
//!      │ idle,                     │ timeout or outage,        timer or a │   │ the queue
//!      │ from any                  │ from any                     new low ▼   │ stayed empty
//!                                          ◀──two probes in a row fail──
//!                              Competitive                              ProbeRtt
//!                                          ──────timer or a new low────▶
//! ```

use super::competitive::Competitive;
use super::probe::{Cause, Outcome, Probe};

#[derive(Clone, Debug)]
pub enum State {
    /// Each round's packets leave as one train. While a train meets no queue, the next is four times as long.
    FastStart,
    /// The window doubles each round.
    Startup,
    /// The window follows the law.
    Cruise,
    /// In competitive mode, CUBIC's window goes on meanwhile.
    ProbeRtt(Probe, Option<Competitive>),
    Competitive(Competitive),
}

#[derive(Clone, Copy, Debug)]
pub enum Event {
    /// A packet of a train was delayed or lost.
    TrainDisturbed,
    StandingQueue,
    Congestion,
    ProbeDue(Cause),
    ProbeEnded(Outcome),
    LongerRoute,
    /// What was learned of the path's capacity may no longer hold.
    Restart,
    /// The sender has been application-limited, and restarts like a new connection.
    Idle,
}

/// What the last probe showed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Confidence {
    BaseConfirmed,
    BaseUnconfirmed,
    RivalSuspected,
}

impl State {
    pub fn competitive(&mut self) -> Option<&mut Competitive> {
        match self {
            Self::Competitive(cubic) | Self::ProbeRtt(_, Some(cubic)) => Some(cubic),
            _ => None,
        }
    }
}
