//! ECN validation, as in RFC 9000, appendix A.4.
//!
//! | From | To | When |
//! |---|---|---|
//! | `Untested` | `Testing` | data is sent, 30 s or more after any failure |
//! | `Testing` | `Unknown` | ten packets have left, or three PTOs have passed |
//! | `Testing`, `Unknown` | `Capable` | a packet has arrived ECN-capable and unmarked |
//! | `Unknown` | `Untested` | the test packets arrived marked, so the test is repeated at once |
//! | `Unknown` | `Untested` | failure: every test packet was lost |
//! | `Unknown`, `Capable` | `Untested` | failure: every packet is marked, for a long time |
//! | any | `Untested` | failure: the peer counts fewer packets than it acknowledges |
//!
//! The controller is told of CE marks only in `Capable`. After a failure, a congested router drops
//! packets instead of marking them, so a false alarm cannot hide congestion.

use std::time::Duration;

use crate::Time;
use crate::datagram::Ecn;
use crate::wire::AckFrame;

const TESTING_PACKETS: u64 = 10;
const TESTING_PTOS: u32 = 3;
/// Validation is retried, since paths change and real congestion can make it fail.
const RETEST_AFTER: Duration = Duration::from_secs(30);
/// Real congestion can mark every packet, but it ends as the senders slow down. Marking that lasts
/// for this many round trips, and this long, is a fault.
const ALWAYS_MARKED: (u32, Duration) = (16, Duration::from_secs(1));

#[derive(Debug)]
pub(super) struct EcnValidator {
    state: State,
    /// The highest counts that the peer has reported.
    reported: Counts,
    test: Test,
    /// Since when every test has come back with only marked packets.
    tests_marked_since: Option<Time>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Disabled,
    /// The next stream packet at or after this time starts a test.
    Untested(Time),
    Testing,
    Unknown,
    Capable,
}

#[derive(Clone, Copy, Debug, Default)]
struct Counts {
    unmarked: u64,
    marked: u64,
}

/// Counts of the ECN-capable packets sent since validation last began.
#[derive(Debug, Default)]
struct Test {
    began: Time,
    /// The peer's counts at that time.
    baseline: Counts,
    sent: u64,
    acked: u64,
    lost: u64,
    /// How many CE marks have been reported to the controller.
    marks_passed_on: u64,
    /// Since when every packet has been marked, and `acked` at that time.
    all_marked_since: Option<(Time, u64)>,
}

impl EcnValidator {
    pub fn new(enabled: bool) -> Self {
        let state = if enabled { State::Untested(Time::ZERO) } else { State::Disabled };
        Self { state, reported: Counts::default(), test: Test::default(), tests_marked_since: None }
    }

    pub fn set_enabled(&mut self, enabled: bool) {
        if !enabled || self.state == State::Disabled {
            self.start_over(Self::new(enabled).state);
        }
    }

    pub fn is_capable(&self) -> bool {
        self.state == State::Capable
    }

    pub fn on_new_path(&mut self) {
        if self.state != State::Disabled {
            self.start_over(State::Untested(Time::ZERO));
        }
    }

    /// The path may have begun to drop ECN-capable packets.
    pub fn on_persistent_congestion(&mut self) {
        if self.is_capable() {
            self.on_new_path();
        }
    }

    /// The codepoint for a batch of stream packets that leaves now.
    pub fn on_packets_sent(&mut self, now: Time, packets: u64, pto: Duration) -> Ecn {
        match self.state {
            State::Untested(due) if now >= due => {
                self.state = State::Testing;
                self.test = Test { began: now, baseline: self.reported, ..Test::default() };
            }
            State::Testing
                if self.test.sent >= TESTING_PACKETS || now - self.test.began > TESTING_PTOS * pto =>
            {
                self.state = State::Unknown;
            }
            _ => {}
        }
        if !matches!(self.state, State::Testing | State::Capable) {
            return Ecn::NotCapable;
        }
        self.test.sent += packets;
        Ecn::Capable
    }

    /// ECN-capable packets that left at `sent_at` were acknowledged.
    pub fn on_packets_acked(&mut self, sent_at: Time, packets: u64) {
        self.test.acked += if sent_at >= self.test.began { packets } else { 0 };
    }

    /// ECN-capable packets that left at `sent_at` were declared lost.
    pub fn on_packets_lost(&mut self, sent_at: Time, packets: u64) {
        self.test.lost += if sent_at >= self.test.began { packets } else { 0 };
    }

    /// Checks an acknowledgment's counts, after its packets have been counted here.
    pub fn on_ack(&mut self, now: Time, frame: &AckFrame, rtt: Duration) {
        let has_new_unmarked = frame.capable > self.reported.unmarked;
        self.reported.unmarked = self.reported.unmarked.max(frame.capable);
        self.reported.marked = self.reported.marked.max(frame.marked);
        if matches!(self.state, State::Disabled | State::Untested(_)) {
            return;
        }
        let (Counts { unmarked, marked }, test) = (self.counts(), &mut self.test);
        let limit = ALWAYS_MARKED.1.max(ALWAYS_MARKED.0 * rtt);
        if unmarked.saturating_add(marked) < test.acked {
            self.fail(now, "the path clears the ECN field");
        } else if has_new_unmarked {
            (self.state, test.all_marked_since) = (State::Capable, None);
        } else if self.state == State::Capable {
            let (since, acked_then) = *test.all_marked_since.get_or_insert((now, test.acked));
            if now - since >= limit && test.acked - acked_then >= TESTING_PACKETS {
                self.fail(now, "the path marks every packet as congested");
            }
        } else if self.state == State::Unknown && test.acked + test.lost >= test.sent {
            // A test fits in one round trip, so a moment of congestion can mark all of it.
            if test.acked > 0 && now - *self.tests_marked_since.get_or_insert(now) < limit {
                self.state = State::Untested(now);
            } else {
                self.fail(now, "the path marks or drops every ECN-capable packet");
            }
        }
    }

    /// How many marks are new to the controller.
    pub fn take_marks(&mut self) -> u64 {
        if !self.is_capable() {
            return 0;
        }
        let marks = self.counts().marked.min(self.test.acked);
        marks - std::mem::replace(&mut self.test.marks_passed_on, marks)
    }

    fn counts(&self) -> Counts {
        let (now, then) = (self.reported, self.test.baseline);
        Counts { unmarked: now.unmarked - then.unmarked, marked: now.marked - then.marked }
    }

    fn fail(&mut self, now: Time, reason: &str) {
        tracing::info!(reason, "ECN validation failed; sending without ECN");
        self.start_over(State::Untested(now + RETEST_AFTER));
    }

    fn start_over(&mut self, state: State) {
        (self.state, self.tests_marked_since) = (state, None);
    }
}
