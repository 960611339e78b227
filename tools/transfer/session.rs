//! What the threads of one end share, and how they stop together.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Context, anyhow};
use tokio::sync::mpsc;

use super::frame::{Frame, Placement, REVISION};
use super::job::{Rules, Task};
use super::link::{self, Compressor, Outgoing, Sink};
use super::stop::Stop;
use super::tally::{Message, Severity, Tally};
use crate::text::printable;

/// How long to wait for what is only a courtesy: the peer's last word, or a thread's last batch.
pub const GRACE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Session {
    pub tally: Arc<Tally>,
    pub rules: Arc<Rules>,
    sends: bool,
    sink: Sink,
    /// Whether the peer has sent `Hello`, and so knows revision 1.
    is_peer_revised: Arc<AtomicBool>,
    may_compress: Arc<AtomicBool>,
    halted: Arc<AtomicBool>,
    verdicts: mpsc::UnboundedSender<anyhow::Result<()>>,
}

/// The other side of a [`Session`]. Dropping it halts the threads.
pub struct Supervisor {
    halted: Arc<AtomicBool>,
    /// Ends when every thread has.
    pub verdicts: mpsc::UnboundedReceiver<anyhow::Result<()>>,
}

#[derive(Debug, thiserror::Error)]
#[error("a thread panicked")]
pub struct Panicked;

impl Session {
    pub fn new(task: &Task, sink: Sink, tally: Arc<Tally>) -> (Self, Supervisor) {
        let (verdicts, received) = mpsc::unbounded_channel();
        let (is_peer_revised, may_compress, halted) = Default::default();
        let supervisor = Supervisor { halted: Arc::clone(&halted), verdicts: received };
        let (rules, sends) = (Arc::new(task.rules.clone()), task.role.sends());
        (Self { tally, rules, sends, sink, is_peer_revised, may_compress, halted, verdicts }, supervisor)
    }

    /// This end's first frame.
    pub fn hello(&self) -> Frame<'static> {
        Frame::Hello { revision: REVISION, sends: self.sends, compress: self.rules.compress }
    }

    /// Starts the thread whose success is the session's.
    pub fn lead(&self, name: &str, work: impl FnOnce(Self) -> Result<(), Stop> + Send + 'static) {
        self.assist(name, |session| {
            let verdicts = session.verdicts.clone();
            work(session).map(|()| drop(verdicts.send(Ok(()))))
        });
    }

    /// Starts a thread that can only fail the session. Nothing joins it: a read may block for ever.
    pub fn assist(&self, name: &str, work: impl FnOnce(Self) -> Result<(), Stop> + Send + 'static) {
        let (session, ending) = (self.clone(), self.clone());
        let started = thread::Builder::new().name(name.into()).spawn(move || {
            match catch_unwind(AssertUnwindSafe(|| work(session))) {
                Ok(Ok(()) | Err(Stop::Halted)) => {}
                Ok(Err(Stop::Failed(error))) => ending.fail(error),
                Err(_) => ending.fail(Panicked.into()),
            }
        });
        if let Err(error) = started.context("cannot start a thread") {
            self.fail(error);
        }
    }

    pub fn outgoing(&self) -> Outgoing {
        let compressor = Compressor::new(Arc::clone(&self.may_compress), Arc::clone(&self.tally));
        Outgoing::new(self.sink.clone(), compressor)
    }

    /// Sends a frame ahead of those that any thread is still gathering.
    pub fn send_now(&self, frame: Frame) {
        let _ = self.sink.blocking_send(link::alone(frame));
    }

    /// Takes a frame that either end may get at any time. Any other is out of turn.
    pub fn take_common(&self, frame: Frame) -> Result<(), Stop> {
        match frame {
            Frame::Hello { sends, .. } if sends == self.sends => {
                let (does, tool) = if sends { ("send", "vx-recv") } else { ("receive", "vx-send") };
                return Err(anyhow!("both ends {does}: --remote-program must name {tool} here").into());
            }
            Frame::Hello { compress, .. } => {
                self.is_peer_revised.store(true, Ordering::Relaxed);
                self.may_compress.store(self.sends && compress && self.rules.compress, Ordering::Relaxed);
            }
            Frame::Notice { is_error, text } => {
                self.echo(is_error, text);
                self.tally.record_notice(is_error, text);
            }
            Frame::Changed { text } if self.sends => self.tally.tell(Message::Change(&printable(text))),
            Frame::Placed { placement } if self.sends => self.tally.place(placement),
            Frame::Echo { .. } | Frame::Totals { .. } | Frame::Optional => {}
            _ => return Err(Stop::violation("a frame out of turn")),
        }
        Ok(())
    }

    /// Tells both ends what has become of the target.
    pub fn place(&self, placement: Placement) {
        self.send_now(Frame::Placed { placement });
        self.tally.place(placement);
    }

    pub fn is_peer_revised(&self) -> bool {
        self.is_peer_revised.load(Ordering::Relaxed)
    }

    /// Records something at both ends, since either may be the one that the user watches.
    pub fn announce(&self, severity: Severity, text: String) {
        self.send_now(Frame::Notice { is_error: severity == Severity::Error, text: text.as_bytes() });
        self.record(severity, text);
    }

    /// Records something that the other end learns of in another way.
    pub fn record(&self, severity: Severity, text: String) {
        self.echo(severity == Severity::Error, text.as_bytes());
        self.tally.record(severity, text);
    }

    /// Tells the user, at whichever end, of something that has been copied or deleted.
    pub fn itemize(&self, text: impl FnOnce() -> String) {
        if self.rules.itemize {
            let text = text();
            self.send_now(Frame::Changed { text: text.as_bytes() });
            self.tally.tell(Message::Change(&text));
        }
    }

    pub fn check(&self) -> Result<(), Stop> {
        if self.halted.load(Ordering::Relaxed) { Err(Stop::Halted) } else { Ok(()) }
    }

    /// Waits a moment for another thread or process.
    pub fn pause(&self) -> Result<(), Stop> {
        thread::sleep(Duration::from_millis(2));
        self.check()
    }

    /// A host between the two ends hears everything from the receiver.
    fn echo(&self, is_error: bool, text: &[u8]) {
        if self.rules.relayed && !self.sends {
            self.send_now(Frame::Echo { is_error, text });
        }
    }

    fn fail(&self, error: anyhow::Error) {
        let _ = self.verdicts.send(Err(error));
        self.halted.store(true, Ordering::Relaxed);
    }
}

impl Supervisor {
    pub fn halt(&self) {
        self.halted.store(true, Ordering::Relaxed);
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        self.halt();
    }
}
