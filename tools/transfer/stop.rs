//! The sizes of failure: of one entry, of the whole session, and of the way to the other end.

use std::io;
use std::sync::mpsc;

use anyhow::anyhow;

use super::frame::Malformed;

/// Why a thread ends early. A failure of one file is not among the reasons.
pub enum Stop {
    /// Another part of the session has stopped, and reports why.
    Halted,
    Failed(anyhow::Error),
}

/// Why work on one entry ends early.
pub enum Miss {
    /// The entry fails, and the others go on.
    File(io::Error),
    Stop(Stop),
}

/// The way to the other end has failed, and not the copy: another attempt may succeed.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Lost(pub String);

impl Stop {
    /// The peer sent `what`, which the protocol forbids.
    pub fn violation(what: impl std::fmt::Display) -> Self {
        Self::Failed(anyhow!("the other end broke the protocol: it sent {what}"))
    }
}

impl From<anyhow::Error> for Stop {
    fn from(error: anyhow::Error) -> Self {
        Self::Failed(error)
    }
}

impl From<Malformed> for Stop {
    fn from(what: Malformed) -> Self {
        Self::violation(what)
    }
}

impl From<mpsc::RecvError> for Stop {
    fn from(_: mpsc::RecvError) -> Self {
        Self::Halted
    }
}

impl<T> From<mpsc::SendError<T>> for Stop {
    fn from(_: mpsc::SendError<T>) -> Self {
        Self::Halted
    }
}

impl Miss {
    pub fn because(reason: impl Into<String>) -> Self {
        Self::File(io::Error::other(reason.into()))
    }

    /// Parts what ends the thread from what fails only the entry.
    pub fn sort<T>(outcome: Result<T, Self>) -> Result<io::Result<T>, Stop> {
        match outcome {
            Ok(value) => Ok(Ok(value)),
            Err(Self::File(error)) => Ok(Err(error)),
            Err(Self::Stop(stop)) => Err(stop),
        }
    }
}

impl From<io::Error> for Miss {
    fn from(error: io::Error) -> Self {
        Self::File(error)
    }
}

impl From<rustix::io::Errno> for Miss {
    fn from(error: rustix::io::Errno) -> Self {
        Self::File(error.into())
    }
}

impl From<Stop> for Miss {
    fn from(stop: Stop) -> Self {
        Self::Stop(stop)
    }
}
