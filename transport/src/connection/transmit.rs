//! Runs the timers and builds outgoing datagrams.

use super::sender::Burst;
use super::{Connection, Outbound, Side};
use crate::datagram::{Ecn, Route, Transmit};
use crate::recovery::Content;
use crate::stream::SendBuffer;
use crate::wire::{
    CONTROL_HEADER, CloseKind, Frame, Header, MAX_ACK_RANGE_BYTES, Payload, STREAM_HEADER, STREAM_OVERHEAD,
    TAG, Writer,
};
use crate::{Error, Time};

impl Connection {
    /// Writes the next batch into `buffer`, which holds `MAX_BATCH` bytes.
    ///
    /// Call it until it gives `None` after anything has happened, and again at the deadline.
    pub fn transmit(&mut self, now: Time, buffer: &mut [u8], max_packets: usize) -> Option<Transmit> {
        if self.cause().is_none() {
            self.run_timers(now);
        }
        let transmit = if let Some((route, frame)) = self.path.frame() {
            self.outbound.control(route, false, [frame], 0, buffer).1
        } else if self.cause().is_some() {
            self.closing_packet(now, buffer)?
        } else {
            self.status_packet(now, buffer)
                .or_else(|| self.size_probe(now, buffer))
                .or_else(|| self.stream_packets(now, buffer, max_packets))?
        };
        self.resets.on_sent(&buffer[..transmit.len]);
        Some(Transmit { dscp: self.outbound.dscp, ..transmit })
    }

    pub fn deadline(&self) -> Time {
        if self.cause().is_some() {
            return self.lifecycle.deadline();
        }
        let deadlines = [
            self.sender.send_deadline(),
            self.inbound.ack_tracker.due(),
            self.sender.recovery_deadline(),
            self.ping_at(),
            self.timers.shrink_at(),
            self.times_out_at(),
            self.timers.reset_at(),
            self.timers.abandon_at(),
        ];
        deadlines.into_iter().fold(Time::NEVER, Time::min)
    }

    fn run_timers(&mut self, now: Time) {
        if now >= self.times_out_at() {
            tracing::info!(peer = %self.remote(), "the peer timed out");
            return self.lifecycle.end(Error::TimedOut(self.timers.idle_timeout));
        }
        if now >= self.timers.reset_at() {
            return self.on_reset();
        }
        if self.is_released() {
            if self.delivered().is_ready() {
                return self.close(now, CloseKind::Done, "");
            }
            self.timers.on_released_progress(now, self.sender.buffer.bytes_acked());
            if now >= self.timers.abandon_at() {
                return self.abort(now, 0, "the connection was dropped, and its data was never read");
            }
        }
        while now >= self.sender.recovery_deadline() {
            self.sender.on_recovery_deadline(now);
        }
        if self.sender.is_stalled() {
            let cause = Error::Stalled(self.timers.idle_timeout);
            tracing::info!(peer = %self.remote(), "pings arrive and data does not; giving up");
            return self.fail(now, cause, "none of its data gets through, although small packets do");
        }
        self.sender.due.ping |= now >= self.ping_at();
        if now >= self.timers.shrink_at() {
            self.shrink(now);
        }
    }

    fn times_out_at(&self) -> Time {
        self.timers.times_out_at(self.sender.sent_packets.oldest_pending())
    }

    fn ping_at(&self) -> Time {
        match self.sender.waiting_since() {
            // The PTO normally fires first, unless one very late sample has inflated it.
            Some(since) => since.max(self.sender.pto_timer.last_sent()) + self.timers.keep_alive,
            None => self.timers.keep_alive_at(self.side == Side::Listener).min(self.sender.credit_poll_at()),
        }
    }

    fn shrink(&mut self, now: Time) {
        self.sender.shrink(now);
        self.inbound.stream.shrink();
        self.inbound.accepted.shrink();
        self.inbound.ack_tracker.shrink();
        self.timers.on_shrunk(now, self.sender.buffer.memory() + self.inbound.stream.memory() == 0);
    }

    /// An acknowledgment and credit, whenever either is due or a ping is owed.
    fn status_packet(&mut self, now: Time, buffer: &mut [u8]) -> Option<Transmit> {
        let inbound = &mut self.inbound;
        let ping = std::mem::take(&mut self.sender.due.ping);
        let release = self.sender.release();
        let is_due = now >= inbound.ack_tracker.due() || inbound.window.is_update_due(&inbound.stream);
        if !ping && !is_due && release.is_none() {
            return None;
        }
        let mut ranges = [0; MAX_ACK_RANGE_BYTES];
        let ack = inbound.ack_tracker.frame(now, &inbound.accepted, &mut ranges).map(Frame::Ack);
        let stop = inbound.stream.is_abandoned().then(|| Frame::Stop(inbound.stream.bytes_in_order()));
        let reclaim = inbound.window.reclaim(now, self.outbound.numbers.next(), &inbound.stream);
        let credit = Frame::Credit(reclaim.unwrap_or_else(|| inbound.window.grant(&inbound.stream)));
        let share = inbound.socket_share.map(Frame::SocketShare);
        let frames = [ack, Some(credit), share, reclaim.map(Frame::Reclaim), release, stop];
        let frames = frames.into_iter().flatten();
        let (number, transmit) = self.outbound.control(self.path.route(), ping, frames, 0, buffer);
        if ping {
            self.sender.record(now, number, Content::Ping, Ecn::NotCapable);
        }
        Some(transmit)
    }

    /// A PMTU probe. Only a sender that has full packets to send probes for larger ones.
    fn size_probe(&mut self, now: Time, buffer: &mut [u8]) -> Option<Transmit> {
        if self.sender.buffer.unsent() < self.sender.packet_size.current() as u64 {
            return None;
        }
        let size = self.sender.packet_size.probe(now)?;
        let (number, transmit) = self.outbound.control(self.path.route(), true, [], size, buffer);
        self.sender.record(now, number, Content::SizeProbe(size), Ecn::NotCapable);
        Some(transmit)
    }

    fn stream_packets(&mut self, now: Time, buffer: &mut [u8], max_packets: usize) -> Option<Transmit> {
        let burst = self.sender.burst(now, max_packets)?;
        let (first, len) = self.outbound.stream(&burst, &self.sender.buffer, buffer);
        let Burst { segment, payload, ecn, .. } = burst;
        self.sender.record(now, first, Content::Stream { segment, payload }, ecn);
        self.timers.on_buffers_used(now);
        let stride = len.min(payload + STREAM_OVERHEAD);
        Some(Transmit { stride, ecn, ..Transmit::single(self.path.route(), len) })
    }

    /// Includes STOP, so that the peer's shutdown succeeds even if acknowledgments were lost.
    fn closing_packet(&mut self, now: Time, buffer: &mut [u8]) -> Option<Transmit> {
        self.sender.buffer.abandon();
        let closing = self.lifecycle.frame(now, self.sender.rtt.pto())?;
        let frames = [Frame::Stop(self.inbound.stream.bytes_in_order()), closing];
        Some(self.outbound.control(self.path.route(), false, frames, 0, buffer).1)
    }
}

impl Outbound {
    /// Writes one control packet of at least `size` bytes, and returns its number.
    fn control<'a>(
        &mut self,
        route: Route,
        ping: bool,
        frames: impl IntoIterator<Item = Frame<'a>>,
        size: usize,
        buffer: &mut [u8],
    ) -> (u64, Transmit) {
        let number = self.numbers.take(1);
        let mut writer = Writer::new(buffer);
        Header { to: self.peer_id, number, payload: Payload::Control { ping } }.write(&mut writer);
        frames.into_iter().for_each(|frame| frame.write(&mut writer));
        let len = size.max(writer.len() + TAG);
        writer.pad_to(len);
        self.sealer.seal(number, CONTROL_HEADER, &mut buffer[..len]);
        (number, Transmit::single(route, len))
    }

    /// Writes a burst's packets back to back, and returns the first one's number and their length.
    fn stream(&mut self, burst: &Burst, source: &SendBuffer, buffer: &mut [u8]) -> (u64, usize) {
        let count = burst.segment.packet_count(burst.payload);
        let first = self.numbers.take(count);
        let len = burst.segment.len + count * STREAM_OVERHEAD;
        let mut read = source.reader(burst.segment.offset);
        for (index, packet) in buffer[..len].chunks_mut(burst.payload + STREAM_OVERHEAD).enumerate() {
            let (number, part) =
                (first + index as u64, burst.segment.packets(index..index + 1, burst.payload));
            let ack_every = if index + 1 == count { burst.final_ack_every } else { burst.ack_every };
            let payload = Payload::Stream { offset: part.offset, last: part.last, ack_every };
            Header { to: self.peer_id, number, payload }.write(&mut Writer::new(packet));
            read(&mut packet[STREAM_HEADER..][..part.len]);
            self.sealer.seal(number, STREAM_HEADER, packet);
        }
        (first, len)
    }
}
