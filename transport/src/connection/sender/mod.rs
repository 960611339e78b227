//! The sender: decides what may be sent, and when. `feedback` processes acknowledgments.

mod feedback;
mod socket_limit;

use std::time::Duration;

use self::socket_limit::SocketLimit;
use super::ecn::EcnValidator;
use super::packet_size::PacketSize;
use super::throttle::{Allowance, Hold, Throttle};
use crate::congestion::{Controller, Path};
use crate::datagram::{Ecn, MAX_BATCH, MAX_BATCH_PACKETS};
use crate::recovery::{
    Backoff, CircuitBreaker, Content, Delivery, PtoTimer, Reordering, Rtt, SentPackets, SentState, Volume,
};
use crate::stream::{Segment, SendBuffer};
use crate::units::Rate;
use crate::wire::{AckEvery, Frame, STREAM_OVERHEAD};
use crate::{Config, Stats, Time};

/// A writer may get this far ahead of the network, which covers a late wake-up...
const WRITE_AHEAD_TIME: Duration = Duration::from_millis(10);
/// ...within these bounds. More would leave the CPU's cache before it is sent.
const WRITE_AHEAD: (u64, u64) = (256 << 10, 2 << 20);
/// With a cwnd below this, a delayed acknowledgment would stall the sender.
const SMALL_WINDOW_PACKETS: u64 = 16;
/// The longest interval between probes of a closed receive window, like TCP's persist timer.
const MAX_CREDIT_POLL: Duration = Duration::from_secs(1);

pub(super) struct Sender {
    pub buffer: SendBuffer,
    pub max_outstanding: u64,
    pub packet_size: PacketSize,
    pub throttle: Throttle,
    pub socket_limit: SocketLimit,
    pub controller: Box<dyn Controller>,
    /// Packets sent before this, on another path or under another controller, are not reported to it.
    path_since: Time,
    pub sent_packets: SentPackets,
    pub rtt: Rtt,
    reordering: Reordering,
    delivery: Delivery,
    /// Acknowledged, but not yet in an event for the controller.
    unreported: Volume,
    pub ecn: EcnValidator,
    backoff: Backoff,
    circuit_breaker: CircuitBreaker,
    has_reported_timeout: bool,
    /// The peer's latest packet that asked for credit back. Credit in earlier ones is void.
    reclaimed_in: u64,
    pub pto_timer: PtoTimer,
    pub due: Due,
    /// Only the counters are kept up to date.
    counts: Stats,
    last_sent_data: Time,
}

/// What to send next, regardless of cwnd and the pacer.
#[derive(Debug, Default)]
pub(super) struct Due {
    pub ping: bool,
    pub retransmission: bool,
    release: bool,
}

/// Stream packets that leave together.
#[derive(Debug)]
pub(super) struct Burst {
    pub segment: Segment,
    pub payload: usize,
    pub ecn: Ecn,
    pub ack_every: AckEvery,
    /// For the burst's last packet, which needs a prompt acknowledgment if sending stops after it.
    pub final_ack_every: AckEvery,
}

impl Sender {
    pub fn new(
        now: Time,
        config: &Config,
        rtt: Duration,
        packet_size: PacketSize,
        controller: Box<dyn Controller>,
    ) -> Self {
        let mut sender = Self {
            buffer: SendBuffer::default(),
            max_outstanding: config.max_window,
            packet_size,
            throttle: Throttle::new(now, config.rate_limit),
            socket_limit: SocketLimit::new(),
            controller,
            path_since: now,
            sent_packets: SentPackets::default(),
            rtt: Rtt::new(rtt),
            reordering: Reordering::default(),
            delivery: Delivery::default(),
            unreported: Volume::default(),
            ecn: EcnValidator::new(config.ecn),
            backoff: Backoff::default(),
            circuit_breaker: CircuitBreaker::new(config.idle_timeout),
            has_reported_timeout: false,
            reclaimed_in: 0,
            pto_timer: PtoTimer::default(),
            due: Due::default(),
            counts: Stats::default(),
            last_sent_data: now,
        };
        sender.on_new_path(now, rtt);
        sender
    }

    /// The ping measures the path. From a client, it also tells the listener that the handshake worked.
    pub fn on_new_path(&mut self, now: Time, rtt: Duration) {
        self.rtt = Rtt::new(rtt.max(Duration::from_micros(1)));
        self.due.ping = true;
        self.ecn.on_new_path();
        self.backoff.reset();
        self.start_controller(now);
    }

    pub fn set_controller(&mut self, now: Time, controller: Box<dyn Controller>) {
        self.controller = controller;
        self.start_controller(now);
    }

    pub fn on_credit(&mut self, packet: u64, credit: u64) {
        if packet >= self.reclaimed_in {
            self.buffer.raise_credit(credit);
        }
    }

    pub fn on_reclaim(&mut self, packet: u64, offset: u64) {
        if packet >= self.reclaimed_in {
            self.buffer.lower_credit(offset);
            (self.reclaimed_in, self.due.release) = (packet, true);
        }
    }

    /// The answer to a request for credit back, if one is due.
    pub fn release(&mut self) -> Option<Frame<'static>> {
        let release = || Frame::Release { packet: self.reclaimed_in, credit: self.buffer.credit() };
        std::mem::take(&mut self.due.release).then(release)
    }

    /// How many bytes a writer may add.
    pub fn room(&self) -> u64 {
        let ahead = self.write_ahead().saturating_sub(self.buffer.unsent());
        ahead.min(self.max_outstanding.saturating_sub(self.buffer.outstanding()))
    }

    pub fn wants_data(&self) -> bool {
        self.room() >= self.write_ahead().min(self.max_outstanding) / 4
    }

    /// Whether a write has unblocked the sender, or changed what blocks it.
    pub fn wants_transmit(&self) -> bool {
        let hold = self.throttle.hold();
        matches!(hold, Hold::Application | Hold::Receiver) && self.blocked_by() != Some(hold)
    }

    /// The stream packets to send now. The caller numbers them and calls [`record`](Self::record).
    pub fn burst(&mut self, now: Time, max_packets: usize) -> Option<Burst> {
        let allowance = self.allowance();
        let is_pto_probe = std::mem::take(&mut self.due.retransmission) && self.buffer.has_lost();
        let (in_flight, oldest_sent) = (self.sent_packets.in_flight(), self.sent_packets.oldest_pending());
        let permitted = match (self.blocked_by(), self.backoff.next_probe()) {
            (Some(hold), _) => Err(hold),
            (None, Some(due)) if now < due => Err(Hold::Window),
            (None, Some(_)) => Ok(1),
            (None, None) if is_pto_probe => Ok(1),
            (None, None) => self.throttle.permit(now, &allowance, in_flight).and_then(|packets| {
                let is_socket_full = self.socket_limit.is_reached(now, in_flight, oldest_sent);
                if is_socket_full { Err(Hold::Receiver) } else { Ok(packets) }
            }),
        };
        let packets = permitted.inspect_err(|&hold| self.hold_for(now, hold, &allowance)).ok()?;
        let packets =
            (packets as usize).min(max_packets).min(MAX_BATCH_PACKETS).min(MAX_BATCH / allowance.packet_size);
        let payload = allowance.packet_size - STREAM_OVERHEAD;
        let is_repeat = self.buffer.has_lost();
        let segment = self.buffer.take(packets * payload);

        let volume = Content::Stream { segment, payload }.volume();
        self.counts.packets_sent += volume.packets;
        if is_repeat {
            self.counts.packets_retransmitted += volume.packets;
            self.counts.bytes_retransmitted += segment.len as u64;
        }
        self.last_sent_data = now;
        let pto = self.rtt.pto();
        self.backoff.on_data_sent(now, pto, self.circuit_breaker.timeout());
        // ECN may be the reason that nothing arrives.
        let ecn = match self.backoff.next_probe() {
            Some(_) => Ecn::NotCapable,
            None => self.ecn.on_packets_sent(now, volume.packets, pto),
        };
        self.throttle.on_sent(now, &allowance, volume.bytes, segment.len as u64);

        let in_flight = in_flight + volume.bytes;
        let fills_small_window =
            (allowance.window..SMALL_WINDOW_PACKETS * allowance.packet_size as u64).contains(&in_flight);
        let is_urgent = segment.last || fills_small_window || self.blocked_by() == Some(Hold::Receiver);
        let ack_every = self.ack_every(&allowance);
        Some(Burst {
            segment,
            payload,
            ecn,
            ack_every,
            final_ack_every: if is_urgent { AckEvery::PACKET } else { ack_every },
        })
    }

    /// Records ack-eliciting packets that were sent, numbered from `first`.
    pub fn record(&mut self, now: Time, first: u64, content: Content, ecn: Ecn) {
        if self.sent_packets.in_flight() == 0 {
            self.delivery.on_idle();
        }
        let sent = SentState {
            at: now,
            cwnd: self.allowance().window,
            in_flight: self.sent_packets.in_flight() + content.volume().bytes,
            app_limited: self.delivery.is_app_limited(),
            ecn,
            progress: self.delivery.progress(),
        };
        self.pto_timer.on_sent(now, self.sent_packets.is_waiting());
        self.sent_packets.record(first, content, sent);
    }

    /// When data that is ready may leave, if it is time that holds it back.
    pub fn send_deadline(&self) -> Time {
        match self.backoff.next_probe() {
            Some(due) if self.buffer.has_ready() => due,
            _ => self.throttle.deadline(),
        }
    }

    /// Whether data that has credit has made no progress for the idle timeout.
    pub fn is_stalled(&self) -> bool {
        self.circuit_breaker.has_tripped(self.buffer.first_unacked())
    }

    /// Since when an acknowledgment has been awaited.
    pub fn waiting_since(&self) -> Option<Time> {
        self.sent_packets.is_waiting().then(|| self.pto_timer.waiting_since())
    }

    /// Credit is not retransmitted, so a blocked sender probes for it, with exponential back-off.
    pub fn credit_poll_at(&self) -> Time {
        // The peer ends a pause reliably, and probes would only add to its load.
        if self.throttle.hold() != Hold::Receiver || self.socket_limit.is_paused() {
            return Time::NEVER;
        }
        let last_asked = self.pto_timer.last_sent();
        last_asked + (last_asked - self.last_sent_data).min(MAX_CREDIT_POLL).max(self.rtt.pto())
    }

    pub fn shrink(&mut self, now: Time) {
        self.buffer.shrink();
        self.sent_packets.forget(now - self.reordering.memory(&self.rtt));
        self.sent_packets.shrink();
    }

    pub fn stats(&self, now: Time) -> Stats {
        let Allowance { window, rate, packet_size, .. } = self.allowance();
        Stats {
            bytes_sent: self.buffer.bytes_sent(),
            bytes_acked: self.buffer.bytes_acked(),
            rtt: self.rtt.smoothed,
            min_rtt: self.rtt.min,
            probe_timeout: self.rtt.pto(),
            window,
            in_flight: self.sent_packets.in_flight(),
            pacing_rate: rate,
            packet_size,
            packet_payload: packet_size - STREAM_OVERHEAD,
            ecn: self.ecn.is_capable(),
            limited: self.throttle.limited(now),
            ..self.counts.clone()
        }
    }

    fn start_controller(&mut self, now: Time) {
        (self.path_since, self.has_reported_timeout) = (now, false);
        let packet_size = self.packet_size.current() as u64;
        self.controller.on_new_path(&Path { now, rtt: self.rtt.smoothed, packet_size });
    }

    fn allowance(&self) -> Allowance {
        let packet_size = self.packet_size.current();
        let bytes_per_second = self.controller.pacing_rate().bytes_per_second().max(packet_size as f64);
        let window = self.controller.window().max(2 * packet_size as u64);
        Allowance {
            window,
            rate: Rate::from_bytes_per_second(bytes_per_second),
            packet_size,
            rtt: self.rtt.smoothed,
        }
    }

    fn write_ahead(&self) -> u64 {
        self.throttle.rate(&self.allowance()).bytes_in(WRITE_AHEAD_TIME).clamp(WRITE_AHEAD.0, WRITE_AHEAD.1)
    }

    /// Why there is nothing to send, if there is nothing.
    fn blocked_by(&self) -> Option<Hold> {
        let is_flow_controlled =
            self.buffer.unsent() > 0 || self.buffer.outstanding() > self.max_outstanding / 4 * 3;
        (!self.buffer.has_ready()).then_some(if is_flow_controlled {
            Hold::Receiver
        } else {
            Hold::Application
        })
    }

    fn hold_for(&mut self, now: Time, hold: Hold, allowance: &Allowance) {
        self.throttle.set_hold(now, hold);
        let in_flight = self.sent_packets.in_flight();
        if matches!(hold, Hold::Application | Hold::Receiver | Hold::RateLimit)
            && in_flight < allowance.window
        {
            self.delivery.on_app_limited(in_flight);
        }
    }

    /// One acknowledgment a millisecond, but between 16 and 32 to a window. An application-limited
    /// sender never asks for one per packet, since that acknowledgment would delay the peer's reply.
    fn ack_every(&self, allowance: &Allowance) -> AckEvery {
        if allowance.rate == Rate::MAX {
            return AckEvery::PACKET;
        }
        let window = allowance.window / allowance.packet_size as u64;
        let per_milli = allowance.rate.bytes_in(Duration::from_millis(1)) / allowance.packet_size as u64;
        let least = if self.delivery.is_app_limited() { 2 } else { 1 };
        let half_share = self.socket_limit.share() / 2 / allowance.packet_size as u64;
        let packets = per_milli.clamp(window / 32, window / 16).min(half_share);
        AckEvery::at_most(packets.clamp(least, MAX_BATCH_PACKETS as u64))
    }
}
