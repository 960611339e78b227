//! The interface between a connection and its congestion control.

use std::time::Duration;

use crate::Time;
use crate::units::Rate;

/// Decides how much a connection keeps in flight and how fast it sends.
///
/// Sizes count the UDP payload of stream packets. The connection calls
/// [`on_new_path`](Self::on_new_path) before anything else, and reads the window and the pacing
/// rate after every event. Whatever they are, it may send two packets at a time and one a second.
pub trait Controller: Send {
    /// The connection has begun, or the peer has moved: forget the old path and start afresh.
    fn on_new_path(&mut self, path: &Path);

    /// An acknowledgment covered stream packets that none had covered before.
    fn on_ack(&mut self, ack: &Ack);

    /// Packets were given up as lost. An acknowledgment's losses come before its [`Ack`].
    fn on_loss(&mut self, loss: &Loss);

    /// Packets given up as lost had only been late. They also count in the next [`Ack`].
    fn on_spurious_loss(&mut self, _loss: &Loss) {}

    /// No stream data has been acknowledged for several round trips and at least 200 ms, though
    /// pings may have been. Comes once until data is acknowledged again. After an outage, what was
    /// in flight is reported lost when the peer is heard.
    fn on_timeout(&mut self, _now: Time) {}

    /// How many bytes may be in flight.
    fn window(&self) -> u64;

    /// How fast they may leave. At [`Rate::MAX`] only acknowledgments space them, so the peer is
    /// asked for one for each packet.
    fn pacing_rate(&self) -> Rate;

    /// The name of the current state, for traces.
    fn phase(&self) -> &'static str {
        ""
    }

    /// Reports internal variables, for traces: the same names in the same order on every call.
    fn inspect(&self, _report: &mut dyn FnMut(&'static str, f64)) {}
}

/// What is known of a path before any data has crossed it.
///
/// To build this or another event in a test, start from `default()` and set fields.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Path {
    /// The present.
    pub now: Time,
    /// A first estimate of the round-trip time. It may be too high.
    pub rtt: Duration,
    /// The size of a full packet.
    pub packet_size: u64,
}

/// One acknowledgment. Timings and "when sent" fields are those of the newest packet it covers.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Ack {
    /// The present.
    pub now: Time,
    /// When the packet left.
    pub sent_at: Time,
    /// When the packet reached the peer, on the peer's clock.
    pub arrived_at: Time,
    /// The packet's round trip, unsmoothed, without `held`.
    pub rtt: Duration,
    /// How long the packet was at the peer, in its socket and after, before it was acknowledged.
    pub held: Duration,
    /// The connection's smoothed `rtt`, plus the time that an overloaded peer leaves packets unread.
    pub smoothed_rtt: Duration,
    /// The rate at which data reached the peer during the packet's round trip.
    pub delivery_rate: Rate,
    /// Bytes newly acknowledged.
    pub bytes: u64,
    /// Packets newly acknowledged.
    pub packets: u64,
    /// Packets newly reported as marked Congestion Experienced.
    pub marked_packets: u64,
    /// Bytes still in flight.
    pub in_flight: u64,
    /// Bytes in flight just after the packet left.
    pub in_flight_when_sent: u64,
    /// The controller's window when the packet left.
    pub window_when_sent: u64,
    /// Whether, in the round trip before the packet left, the sender ran out of data, or was held
    /// by the peer's window or the rate limit. If so, the path may have room that went untested.
    pub app_limited: bool,
    /// The size of a full packet, which grows as the path is probed.
    pub packet_size: u64,
}

impl Ack {
    /// The forward delay in seconds, plus the unknown offset between the two clocks. Only
    /// differences mean anything, and the offset drifts by up to some 100 µs a second.
    pub fn one_way_delay(&self) -> f64 {
        self.arrived_at.seconds_since(self.sent_at)
    }
}

/// Stream packets that left together and were given up as lost.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Loss {
    /// The present.
    pub now: Time,
    /// When they left.
    pub sent_at: Time,
    /// Their size in all.
    pub bytes: u64,
    /// Their number.
    pub packets: u64,
    /// Bytes still in flight.
    pub in_flight: u64,
}
