//! Processes incoming datagrams. No state changes until a packet passes authentication and the replay check.

use std::time::Duration;

use super::reset::Authenticity;
use super::{Connection, Side};
use crate::crypto::Inauthentic;
use crate::datagram::Arrival;
use crate::stream::{Placement, Segment};
use crate::wire::{
    AckEvery, CONTROL_HEADER, CloseKind, Frame, Frames, Header, Malformed, Payload, Reset, STREAM_HEADER, TAG,
};
use crate::{Error, Time};

/// A receiver sizes its window by the RTT, so it pings once in this many round trips...
const ROUNDS_PER_PING: u32 = 4;
/// ...but no more often than this.
const MIN_PING_INTERVAL: Duration = Duration::from_millis(100);

/// Why a datagram was not taken.
enum Fault {
    /// Forged, damaged or repeated.
    Rejected,
    /// Authentic, but it cannot be stored and must be retransmitted.
    NoRoom,
    /// The application has stopped reading.
    Unwanted,
    Violation(&'static str),
}

impl From<Inauthentic> for Fault {
    fn from(Inauthentic: Inauthentic) -> Self {
        Self::Rejected
    }
}

impl Connection {
    /// Decrypts in place, so `datagrams` is garbage afterwards.
    pub fn receive(&mut self, now: Time, arrival: &Arrival, datagrams: &mut [u8]) {
        let received_before = self.inbound.stream.bytes_received();
        let (mut heard, mut heard_newest) = (false, false);
        for datagram in datagrams.chunks_mut(arrival.stride) {
            if self.is_over() {
                return;
            }
            match self.take_packet(now, arrival, datagram) {
                Ok(is_newest) => (heard, heard_newest) = (true, heard_newest || is_newest),
                Err(Fault::Rejected) => self.on_rejected(now, datagram),
                Err(Fault::NoRoom) => {}
                Err(Fault::Unwanted) => self.inbound.ack_tracker.ack_now(),
                Err(Fault::Violation(what)) => self.close(now, CloseKind::Violation, what),
            }
        }
        let has_new_data = self.inbound.stream.bytes_received() > received_before;
        if heard {
            self.timers.on_heard(now, has_new_data);
            self.resets.on_heard();
        }
        if heard_newest {
            self.path.on_newest_packet(now, arrival.route, self.sender.rtt.pto());
        }
        if has_new_data {
            self.on_new_data(now);
        }
    }

    /// Something that could be forged says that the peer is gone: an ICMP error, or a reset without
    /// proof. This end asks the peer, and believes the report only if no answer comes.
    pub fn on_peer_reported_gone(&mut self, now: Time) {
        let pto = self.sender.rtt.pto();
        // Clients change their addresses often, through NATs, and listeners seldom.
        self.sender.due.ping |= self.timers.on_peer_reported_gone(now, pto, self.side == Side::Listener);
    }

    pub(super) fn on_reset(&mut self) {
        if self.cause().is_none() {
            tracing::info!(peer = %self.remote(), "the peer has stopped or was restarted");
        }
        self.lifecycle.end(Error::Reset);
    }

    /// Returns whether it has the highest packet number so far.
    fn take_packet(&mut self, now: Time, arrival: &Arrival, packet: &mut [u8]) -> Result<bool, Fault> {
        let header = Header::parse(packet).map_err(|Malformed| Fault::Rejected)?;
        let body_len = packet.len().checked_sub(header.len() + TAG).ok_or(Fault::Rejected)?;
        let number = header.number;
        if !self.inbound.accepted.is_fresh(number) {
            return Err(Fault::Rejected);
        }
        let ack_every = match header.payload {
            Payload::Stream { offset, last, ack_every } => {
                self.take_segment(number, Segment { offset, len: body_len, last }, packet)?;
                Some(ack_every)
            }
            Payload::Control { ping } => {
                for frame in Frames::new(self.inbound.opener.open(number, CONTROL_HEADER, packet)?) {
                    let frame = frame.map_err(|Malformed| Fault::Violation("a malformed frame"))?;
                    self.take_frame(now, arrival, number, frame)?;
                }
                ping.then_some(AckEvery::PACKET)
            }
        };
        match ack_every {
            Some(every) => self.inbound.ack_tracker.on_packet(number, every, arrival),
            None => self.inbound.ack_tracker.on_non_eliciting_packet(number),
        }
        let is_newest = self.inbound.accepted.is_newest(number);
        self.inbound.accepted.accept(number);
        Ok(is_newest)
    }

    fn take_segment(&mut self, number: u64, segment: Segment, packet: &mut [u8]) -> Result<(), Fault> {
        // Authenticate first, or a forged header could close the connection as a violation.
        let bytes = self.inbound.opener.open(number, STREAM_HEADER, packet)?;
        self.admit(segment)?;
        self.inbound.stream.store(segment, bytes);
        Ok(())
    }

    fn admit(&self, segment: Segment) -> Result<(), Fault> {
        if segment.offset.saturating_add(segment.len as u64) > self.inbound.window.granted() {
            return Err(Fault::Violation("data beyond the receive window"));
        }
        // To acknowledge bytes that nobody will read would tell the peer that they were delivered.
        let stream = &self.inbound.stream;
        let is_read = !stream.is_abandoned() && self.cause().is_none();
        match stream.place(segment) {
            Placement::Inconsistent => Err(Fault::Violation("the end of the stream moved")),
            _ if !is_read && !stream.has(segment) => Err(Fault::Unwanted),
            Placement::Fits => Ok(()),
            Placement::NoRoom => Err(Fault::NoRoom),
        }
    }

    fn take_frame(&mut self, now: Time, arrival: &Arrival, number: u64, frame: Frame) -> Result<(), Fault> {
        match frame {
            Frame::Close { kind, reason } => {
                tracing::debug!(peer = %self.remote(), ?kind, "the peer closed");
                self.lifecycle.on_close(kind, reason);
            }
            Frame::Closed => self.lifecycle.on_closed(),
            Frame::Challenge(token) => self.path.on_challenge(arrival.route, token),
            Frame::Response(token) => {
                if let Some(rtt) = self.path.on_response(now, token) {
                    self.sender.packet_size.on_new_path(self.path.route().remote);
                    self.sender.on_new_path(now, rtt);
                }
            }
            _ if self.cause().is_some() => {}
            Frame::Ack(ack) => {
                if !ack.ranges.iter().all(|numbers| self.outbound.numbers.were_sent(&numbers)) {
                    return Err(Fault::Violation("an acknowledgment of a packet that was never sent"));
                }
                self.sender.on_ack(now, arrival.at, &ack);
            }
            Frame::Credit(credit) => self.sender.on_credit(number, credit),
            Frame::SocketShare(share) => self.sender.socket_limit.on_share(number, share),
            Frame::Reclaim(offset) => self.sender.on_reclaim(number, offset),
            Frame::Release { packet, credit } => {
                self.inbound.window.on_release(packet, credit, &self.inbound.stream)
            }
            Frame::Stop(offset) if offset > self.sender.buffer.bytes_sent() => {
                return Err(Fault::Violation("a receipt for bytes that were never sent"));
            }
            Frame::Stop(offset) => self.sender.buffer.on_stop(offset),
        }
        Ok(())
    }

    fn on_rejected(&mut self, now: Time, datagram: &[u8]) {
        let reset = Reset::parse(datagram).ok().filter(|reset| reset.id == self.peer_id());
        match reset.and_then(|reset| self.resets.check(&reset)) {
            Some(Authenticity::Proven) => self.on_reset(),
            Some(Authenticity::Unproven) => self.on_peer_reported_gone(now),
            None => self.inbound.rejected += 1,
        }
        if self.inbound.opener.has_reached_integrity_limit() {
            self.close(now, CloseKind::Violation, "more forged packets than the cipher is safe for");
        }
    }

    fn on_new_data(&mut self, now: Time) {
        let rtt = self.sender.rtt.smoothed;
        self.inbound.window.on_data(now, rtt, &self.inbound.stream);
        self.timers.on_buffers_used(now);
        let unmeasured_for = now - self.sender.pto_timer.last_sent();
        self.sender.due.ping |= unmeasured_for >= MIN_PING_INTERVAL.max(ROUNDS_PER_PING * rtt);
    }
}
