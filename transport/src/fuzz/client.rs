//! A test client that has the key and can send any packet, with the server connection under test.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use crate::connection::{self, Connection};
use crate::crypto::{Entropy, Initiator, Session};
use crate::datagram::{Arrival, Ecn, MAX_BATCH, MAX_BATCH_PACKETS, Route};
use crate::endpoint::{Dispatch, Endpoint};
use crate::wire::{
    AckEvery, AckFrame, AckRanges, ConnectionId, Frame, Frames, Header, Hello, MAX_ACK_RANGE_BYTES,
    MAX_PACKET, MIN_PACKET, Parameters, Payload, Reply, TAG, VERSION, Writer, written,
};
use crate::{Config, Time};

/// The port from which the client connects.
pub const CLIENT_PORT: u16 = 1;
/// The RTT of the handshake.
pub const RTT: Duration = Duration::from_millis(10);

pub struct TestClient {
    pub server: Box<Connection>,
    pub now: Time,
    /// The source port and the number of the next packet.
    pub port: u16,
    pub number: u64,
    session: Session,
    buffer: Vec<u8>,
}

/// A decrypted packet from the server.
pub struct Captured {
    pub header: Header,
    pub body: Vec<u8>,
    pub port: u16,
    #[cfg_attr(not(test), expect(dead_code))]
    pub ecn: Ecn,
}

/// Describes the arrival of one datagram from `port`. No real packet is sent to this address.
pub fn arrival(at: Time, port: u16) -> Arrival {
    let route = Route { remote: SocketAddr::from((Ipv4Addr::LOCALHOST, port)), local: None };
    Arrival { route, at, ecn: Ecn::NotCapable, stride: usize::MAX }
}

impl TestClient {
    /// Completes a handshake. `alter` may change the client's transport parameters first.
    pub fn connect(config: &Config, alter: impl FnOnce(&mut Parameters)) -> Self {
        let mut own = connection::parameters(config, ConnectionId::default());
        alter(&mut own);
        let (mut initiator, noise) = Initiator::start(&config.auth, own, Entropy::seeded(1)).unwrap();
        let hello =
            Hello { from: own.id, version: VERSION, mode: config.auth.mode(), cookie: [0; _], noise: &noise };
        let (mut endpoint, mut buffer) =
            (Endpoint::new(config.clone(), Entropy::seeded(2)), vec![0; MAX_BATCH]);
        let mut dispatch = |now, datagram: &[u8], reply: &mut [u8]| {
            endpoint.dispatch(now, &arrival(now, CLIENT_PORT), datagram, reply)
        };

        let Dispatch::Reply(reply) =
            dispatch(Time::ZERO, &written(|writer| hello.write(writer)), &mut buffer)
        else {
            panic!("the hello got no reply");
        };
        let Ok((_, Reply::Welcome { noise })) = Reply::parse(&buffer[..reply.len]) else {
            panic!("the reply is not a welcome")
        };
        let mut session = initiator.finish(noise).unwrap();
        let (now, mut first) =
            (Time::ZERO + RTT, seal(&mut session, 0, Payload::Control { ping: false }, &[]));
        let Dispatch::Accept(mut server) = dispatch(now, &first, &mut buffer) else {
            panic!("the first sealed packet did not complete the handshake");
        };
        server.receive(now, &arrival(now, CLIENT_PORT), &mut first);
        Self { server, now, port: CLIENT_PORT, number: 1, session, buffer }
    }

    /// Returns the datagram's size.
    pub fn send(&mut self, payload: Payload, body: &[u8]) -> usize {
        let mut packet = seal(&mut self.session, self.number, payload, body);
        self.number += 1;
        self.server.receive(self.now, &arrival(self.now, self.port), &mut packet);
        packet.len()
    }

    pub fn send_bytes(&mut self, offset: u64, bytes: &[u8], last: bool) -> usize {
        self.send(Payload::Stream { offset, last, ack_every: AckEvery::at_most(8) }, bytes)
    }

    pub fn send_frame(&mut self, frame: Frame) -> usize {
        self.send(Payload::Control { ping: false }, &written(|writer| frame.write(writer)))
    }

    /// The packet that [`send_frame`](Self::send_frame) would send, to deliver out of order.
    #[cfg(test)]
    pub fn seal_frame(&mut self, frame: Frame) -> Vec<u8> {
        self.number += 1;
        let body = written(|writer| frame.write(writer));
        seal(&mut self.session, self.number - 1, Payload::Control { ping: false }, &body)
    }

    /// Acknowledges `numbers`, which must be ascending. `alter` may change the ACK frame first.
    pub fn acknowledge(&mut self, numbers: &[u64], alter: impl FnOnce(&mut AckFrame)) -> usize {
        let runs = numbers.chunk_by(|low, high| low + 1 == *high).map(|run| run[0]..run[run.len() - 1] + 1);
        let mut buffer = [0; MAX_ACK_RANGE_BYTES];
        let mut ack = AckFrame {
            timed: numbers.last().copied().unwrap_or_default(),
            arrived_at: self.now,
            held: Duration::ZERO,
            capable: 1,
            marked: 0,
            ranges: AckRanges::encode(runs, &mut buffer),
        };
        alter(&mut ack);
        self.send_frame(Frame::Ack(ack))
    }

    /// Polls the server as a driver would, and returns everything that it has to send now.
    pub fn receive_all(&mut self) -> Vec<Captured> {
        let mut captured = self.drain();
        // A timer may already be due after one poll, but a second poll must clear it.
        if self.server.deadline() <= self.now {
            captured.extend(self.drain());
        }
        assert!(self.server.deadline() > self.now, "a driver would spin");
        captured
    }

    fn drain(&mut self) -> Vec<Captured> {
        let mut captured = Vec::new();
        while let Some(transmit) = self.server.transmit(self.now, &mut self.buffer, MAX_BATCH_PACKETS) {
            for packet in self.buffer[..transmit.len].chunks_mut(transmit.stride) {
                let (header, size) = (Header::parse(packet).unwrap(), packet.len());
                let body = self.session.opener.open(header.number, header.len(), packet).unwrap();
                let has_frames = matches!(header.payload, Payload::Control { .. }) && body[0] != 0;
                assert!(size <= if has_frames { MIN_PACKET } else { MAX_PACKET });
                captured.push(Captured {
                    header,
                    body: body.to_vec(),
                    port: transmit.route.remote.port(),
                    ecn: transmit.ecn,
                });
            }
        }
        captured
    }
}

impl Captured {
    pub fn frames(&self) -> impl Iterator<Item = Frame<'_>> {
        let is_control = matches!(self.header.payload, Payload::Control { .. });
        Frames::new(if is_control { &self.body } else { &[] }).map(Result::unwrap)
    }

    pub fn size(&self) -> usize {
        self.header.len() + self.body.len() + TAG
    }
}

pub fn seal(session: &mut Session, number: u64, payload: Payload, body: &[u8]) -> Vec<u8> {
    let (header, mut packet) = (Header { to: session.peer.id, number, payload }, Vec::new());
    packet.resize(header.len() + body.len() + TAG, 0);
    header.write(&mut Writer::new(&mut packet));
    packet[header.len()..][..body.len()].copy_from_slice(body);
    session.sealer.seal(number, header.len(), &mut packet);
    packet
}
