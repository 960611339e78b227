//! Fuzzes a whole connection. The input is a script that drives its peer, clock and application.

use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;

use super::client::{CLIENT_PORT, Captured, RTT, TestClient};
use crate::congestion::ControllerSpec;
use crate::units::Rate;
use crate::wire::{CloseKind, Frame, MAX_PACKET, Payload, Suite};
use crate::{Auth, Config, Time};

/// Small, so that short scripts can fill it.
const WINDOW: u64 = 1 << 20;
/// Allows for partly used pages at the window's edges, and for pooled pages.
const MEMORY_SLACK: u64 = 3 << 20;
/// Limits a run to a few milliseconds.
const MAX_WRITTEN: u64 = 4 << 20;
const PORTS: usize = 4;
/// Both streams repeat a pattern of this length.
const PERIOD: usize = 251;
static PATTERN: [u8; 1 << 16] = {
    let (mut pattern, mut index) = ([0; _], 0);
    while index < pattern.len() {
        (pattern[index], index) = ((index % PERIOD) as u8, index + 1);
    }
    pattern
};

/// Runs a script and checks the server: stream data is intact, memory is bounded, the
/// anti-amplification limit and flow control are respected, timers never spin, and the idle timeout
/// ends the connection.
pub fn peer(script: &[u8]) {
    let mut script = Script(script);
    let mut harness = Harness::new(&mut script);
    while !script.0.is_empty() && !harness.client.server.is_over() {
        let step = script.byte();
        harness.step(step, &mut script);
        // Otherwise the next step runs before the server can transmit.
        if step < 0xc0 {
            harness.receive_all();
        }
    }
    harness.receive_all();
    let silent_since = harness.client.now;
    while !harness.client.server.is_over() {
        harness.client.now = harness.client.server.deadline();
        assert!(
            harness.client.now - silent_since <= Duration::from_secs(32),
            "the idle timeout did not fire"
        );
        harness.receive_all();
    }
}

/// The fuzzer's input. Reads past its end return zeros.
struct Script<'a>(&'a [u8]);

struct Harness {
    client: TestClient,
    /// The numbers of the server's packets that the client has not yet acknowledged or discarded.
    captured: Vec<u64>,
    next_number: u64,
    challenge: [u8; 8],
    /// An upper bound on the flow control credit that the client has granted.
    credit: u64,
    /// The client's stream offset, and each final size that it has announced.
    offset: u64,
    ends: Vec<u64>,
    written: u64,
    read: u64,
    /// The remaining anti-amplification budget of each unvalidated port.
    allowances: [usize; PORTS],
}

impl Script<'_> {
    fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or_default()
    }

    /// A number that is usually small, but can have any magnitude.
    fn number(&mut self) -> u64 {
        match self.byte() {
            small @ ..0xc0 => small.into(),
            shift => (u64::from(self.byte()) << (shift - 0xc0)).wrapping_sub((self.byte() & 1).into()),
        }
    }

    fn size(&mut self) -> usize {
        self.number().min(MAX_PACKET as u64) as usize
    }
}

impl Harness {
    fn new(script: &mut Script) -> Self {
        let names: Vec<_> = ControllerSpec::names().collect();
        let spec: ControllerSpec = names[usize::from(script.byte()) % names.len()].parse().unwrap();
        let memory = if script.byte() < 0xf0 { u64::MAX } else { u64::from(script.byte()) << 12 };
        let config = Config::new(Auth::open()).max_window(WINDOW).max_receive_memory(memory);
        let credit = !script.number();
        let client = TestClient::connect(&config.controller(move || spec.build()), |parameters| {
            (parameters.credit, parameters.max_packet) = (credit, !script.number());
            parameters.idle_timeout = Duration::from_millis(!script.number());
            parameters.suite = match script.byte() {
                ..0xe0 => Suite::Aegis128L,
                0xe0..0xf0 => Suite::Aes128Gcm,
                0xf0.. => Suite::ChaCha20Poly1305,
            };
        });
        let (captured, next_number, challenge, offset, ends, written, read, allowances) = Default::default();
        Self { client, captured, next_number, challenge, credit, offset, ends, written, read, allowances }
    }

    fn step(&mut self, step: u8, script: &mut Script) {
        let mut sent = 0;
        match step % 16 {
            0 => sent = (0..script.byte() % 64).map(|_| self.send_bytes(self.offset, 1400, false)).sum(),
            1 => {
                let offset = self.offset.wrapping_add(script.number()).wrapping_sub(script.number());
                sent = self.send_bytes(offset, script.size(), script.byte() >= 0xf0);
            }
            2 => sent = self.acknowledge(script),
            3 => sent = self.send_frame(script),
            4 => {
                let len = script.size().min(script.0.len());
                let body = script.0.split_off(..len).unwrap_or_default();
                self.credit = u64::MAX;
                sent = self.client.send(Payload::Control { ping: step & 16 != 0 }, body);
            }
            5 => self.client.port = CLIENT_PORT + u16::from(script.byte()) % PORTS as u16,
            6 => self.client.number += script.number().min(1 << 23),
            7 => self.client.now += Duration::from_micros(script.number().min(40_000_000)),
            8 => {
                self.client.now =
                    self.client.server.deadline().clamp(self.client.now, self.client.now + 100 * RTT)
            }
            9 => self.write(script.byte() % 16, script.number(), step & 16 != 0),
            10 => self.read(script.byte(), script.number().saturating_add(1)),
            11 => self.call_api(script),
            _ => {
                // A well-behaved round trip, so that scripts can get far into a transfer.
                self.client.now += RTT;
                sent = self.client.acknowledge(&std::mem::take(&mut self.captured), |_| {});
            }
        }
        self.allowances[usize::from(self.client.port - CLIENT_PORT)] += 3 * sent;
    }

    fn send_bytes(&mut self, offset: u64, len: usize, last: bool) -> usize {
        self.offset = offset.wrapping_add(len as u64);
        self.ends.extend(last.then_some(self.offset));
        self.client.send_bytes(offset, pattern(offset, len), last)
    }

    fn acknowledge(&mut self, script: &mut Script) -> usize {
        let (count, gaps) = (script.size().min(self.captured.len()), script.byte());
        let rest = self.captured.split_off(self.captured.len() - count);
        let (missing, mut numbers): (Vec<_>, _) =
            rest.into_iter().partition(|number| gaps >> (number % 8) & 1 == 1);
        self.captured.extend(missing);
        if script.byte() == 0xff {
            numbers.push(self.next_number);
        }
        self.client.acknowledge(&numbers, |ack| {
            ack.timed = ack.timed.wrapping_sub(script.number());
            ack.arrived_at = Time::from_nanos(script.number());
            ack.held = Duration::from_micros(script.number());
            (ack.capable, ack.marked) = (script.number(), script.number());
        })
    }

    fn send_frame(&mut self, script: &mut Script) -> usize {
        let frame = match script.byte() % 32 {
            0 => Frame::Close { kind: CloseKind::Done, reason: &[] },
            1 => Frame::Close { kind: CloseKind::Abort(0), reason: pattern(0, script.size()) },
            2 => Frame::Closed,
            3 => Frame::Stop(script.number()),
            4..8 => Frame::Challenge([script.byte(); 8]),
            8..16 => Frame::Response(self.challenge),
            16 => Frame::Reclaim(script.number()),
            17 => Frame::Release { packet: script.number(), credit: script.number() },
            18 => Frame::SocketShare(script.number()),
            _ => {
                self.credit = self.credit.saturating_add(script.number());
                Frame::Credit(self.credit)
            }
        };
        self.client.send_frame(frame)
    }

    fn write(&mut self, times: u8, len: u64, copy: bool) {
        for _ in 0..times {
            let len = len.min(MAX_WRITTEN - self.written).min((PATTERN.len() - PERIOD) as u64);
            let (bytes, server) = (pattern(self.written, len as usize), &mut self.client.server);
            let taken =
                if copy { server.write_copy(bytes) } else { server.write(&mut Bytes::from_static(bytes)) };
            self.written += taken.unwrap_or(0) as u64;
        }
    }

    fn read(&mut self, times: u8, max: u64) {
        for _ in 0..times {
            match self.client.server.read_up_to(max.min((PATTERN.len() - PERIOD) as u64) as usize) {
                Poll::Ready(Ok(Some(bytes))) => {
                    assert!(!bytes.is_empty() && bytes == pattern(self.read, bytes.len()));
                    self.read += bytes.len() as u64;
                }
                Poll::Ready(Ok(None)) => assert!(
                    self.ends.contains(&self.read),
                    "the stream ended at an offset that was never announced"
                ),
                Poll::Ready(Err(_)) | Poll::Pending => return,
            }
        }
    }

    fn call_api(&mut self, script: &mut Script) {
        let (now, server) = (self.client.now, &mut self.client.server);
        match script.byte() % 16 {
            0 => server.finish(),
            1 => server.stop_reading(),
            2 => server.release(),
            3 => server.abort(now, 1, &"é".repeat(script.size())),
            4..7 => server.set_rate_limit(Some(Rate::from_bits_per_second(script.number() as f64))),
            7..10 => server.set_max_window(script.number().min(WINDOW)),
            10..13 => server.set_max_packet_size(script.size()),
            _ => server.set_controller(now, ControllerSpec::default().build()),
        }
    }

    fn receive_all(&mut self) {
        self.client.receive_all().iter().for_each(|packet| self.check(packet));
        let stats = self.client.server.stats(self.client.now);
        assert!(stats.buffered <= 2 * WINDOW + MEMORY_SLACK);
        assert!(stats.bytes_acked <= stats.bytes_sent && stats.bytes_sent <= self.written);
        if self.client.server.delivered() == Poll::Ready(Ok(())) {
            assert_eq!(stats.bytes_acked, self.written);
        }
    }

    fn check(&mut self, packet: &Captured) {
        assert!(packet.header.number >= self.next_number, "a nonce repeats");
        self.next_number = packet.header.number + 1;
        self.captured.push(packet.header.number);
        if let Payload::Stream { offset, last, .. } = packet.header.payload {
            let end = offset + packet.body.len() as u64;
            assert!(packet.body == pattern(offset, packet.body.len()));
            assert!(end <= self.credit && (!last || end == self.written));
        }
        if packet.port != self.client.server.remote().port() {
            let allowance = &mut self.allowances[usize::from(packet.port - CLIENT_PORT)];
            *allowance = allowance.checked_sub(packet.size()).expect("within the anti-amplification limit");
        }
        for frame in packet.frames() {
            if let Frame::Challenge(token) = frame {
                self.challenge = token;
            }
        }
    }
}

fn pattern(offset: u64, len: usize) -> &'static [u8] {
    &PATTERN[(offset % PERIOD as u64) as usize..][..len]
}
