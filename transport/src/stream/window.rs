//! Flow control, with a receive window that is auto-tuned to the path.
//!
//! Memory is reserved before credit is granted, so that whatever the peer
//! sends within its credit can be held. A connection that has gone quiet would keep its reservation
//! for ever, so when memory is short it asks the peer to give the credit back.

use std::time::Duration;

use super::reassembly::{INITIAL_WINDOW, Reassembly};
use crate::Time;
use crate::quota::Quota;

/// The window in round trips of data. A byte that is lost three times holds the reader up for
/// four, and a sender that doubles its rate needs four as well.
const ROUND_TRIPS: f64 = 8.0;
/// On shorter paths it is the scheduler, not the round trip, that the window has to cover.
const MIN_ROUND_TRIP: Duration = Duration::from_micros(500);
/// The window grows this far for data that waits to be read. Programs written for TCP count on
/// megabytes of buffering when both ends write before they read.
const MAX_UNREAD: u64 = 4 << 20;
/// A stream is quiet if half an initial window takes longer than this to arrive.
const QUIET_AFTER: Duration = Duration::from_secs(1);

/// The limit on unread data that an endpoint's connections share.
#[derive(Debug)]
pub(crate) struct ReceiveMemory {
    /// Credit beyond each connection's initial window.
    pub credit: Quota,
    /// Allocated pages. This count decides only whether spare ones are kept.
    pub pages: Quota,
}

#[derive(Debug)]
pub(crate) struct ReceiveWindow {
    /// The auto-tuned size, before the limits on memory.
    size: u64,
    max: u64,
    /// The highest offset that the peer has been given. It is never taken back.
    granted: u64,
    /// Covers the unread part of `granted`, less the initial window.
    reserved: Quota,
    is_closed: bool,
    measuring_since: Time,
    received_then: u64,
    /// When the stream last completed half an initial window, and the bytes received by then.
    last_busy: (Time, u64),
    reclaim: Option<Reclaim>,
}

/// A request for credit back. Until it is answered or dropped, the peer is offered only `offset`.
#[derive(Clone, Copy, Debug)]
struct Reclaim {
    offset: u64,
    /// No packet from this one on has offered more.
    first_packet: u64,
}

impl ReceiveMemory {
    pub fn new(limit: u64) -> Self {
        Self { credit: Quota::new(limit), pages: Quota::new(limit) }
    }

    pub fn share(&self) -> Self {
        Self { credit: self.credit.share(), pages: self.pages.share() }
    }
}

impl ReceiveWindow {
    pub fn new(now: Time, granted: u64, max: u64, reserved: Quota) -> Self {
        Self {
            size: granted,
            max,
            granted,
            reserved,
            is_closed: false,
            measuring_since: now,
            received_then: 0,
            last_busy: (now, 0),
            reclaim: None,
        }
    }

    /// The size that the limit on memory allows now.
    pub fn usable(&self) -> u64 {
        self.wanted().min(INITIAL_WINDOW.saturating_add(self.reserved.available()))
    }

    pub fn set_max(&mut self, max: u64) {
        self.max = max;
    }

    pub fn granted(&self) -> u64 {
        self.granted
    }

    pub fn on_data(&mut self, now: Time, rtt: Duration, stream: &Reassembly) {
        let (elapsed, rtt) = (now - self.measuring_since, rtt.max(MIN_ROUND_TRIP));
        let received = (stream.bytes_received() - self.received_then) as f64;
        let per_round_trip = received * rtt.div_duration_f64(elapsed.max(rtt));
        let needed = if stream.readable() <= self.wanted() / 2 {
            (ROUND_TRIPS * per_round_trip) as u64
        } else {
            // The reader is the bottleneck, so size the window by the unread data and not the path's rate.
            MAX_UNREAD.min(2 * stream.readable())
        };
        self.size = self.size.max(needed).min(self.max);
        if elapsed >= rtt {
            (self.measuring_since, self.received_then) = (now, stream.bytes_received());
        }
        if stream.bytes_received() - self.last_busy.1 >= INITIAL_WINDOW / 2 {
            (self.last_busy, self.reclaim) = ((now, stream.bytes_received()), None);
        }
    }

    /// Whether enough room has opened to be worth a packet of its own.
    pub fn is_update_due(&self, stream: &Reassembly) -> bool {
        let size = self.usable();
        !self.is_closed && self.reclaim.is_none() && stream.bytes_read() + size >= self.granted + size / 4
    }

    /// The offset from which to ask for credit back, if any, in a packet numbered `packet` or higher.
    pub fn reclaim(&mut self, now: Time, packet: u64, stream: &Reassembly) -> Option<u64> {
        let offset = stream.bytes_received() + INITIAL_WINDOW;
        let is_unused = now - self.last_busy.0 >= QUIET_AFTER && offset < self.granted;
        if is_unused && self.reserved.held() > 0 && self.reserved.is_half_spent() {
            self.reclaim.get_or_insert(Reclaim { offset, first_packet: packet });
        }
        self.reclaim.map(|reclaim| reclaim.offset)
    }

    /// The peer has lowered its credit to `credit`, in answer to the request in `packet`.
    pub fn on_release(&mut self, packet: u64, credit: u64, stream: &Reassembly) {
        if let Some(Reclaim { offset, .. }) = self.reclaim.take_if(|reclaim| packet >= reclaim.first_packet) {
            self.granted = self.granted.min(credit.max(offset).max(stream.highest_offset()));
            self.size = INITIAL_WINDOW;
            self.grant(stream);
        }
    }

    /// Reserves what memory it can, and returns the credit to send.
    pub fn grant(&mut self, stream: &Reassembly) -> u64 {
        if !self.is_closed {
            let beyond_initial = |window: u64| window.saturating_sub(INITIAL_WINDOW);
            let promised = self.granted - stream.bytes_read();
            self.reserved.resize(beyond_initial(promised), beyond_initial(self.wanted()));
            let window = self.wanted().min(INITIAL_WINDOW + self.reserved.held());
            self.granted = self.granted.max(stream.bytes_read() + window);
        }
        self.granted
    }

    /// Nothing more will be stored, so other connections may have the memory.
    pub fn close(&mut self) {
        (self.is_closed, self.reclaim) = (true, None);
        self.reserved.give_back(self.reserved.held());
    }

    fn wanted(&self) -> u64 {
        self.size.min(self.max)
    }
}
