//! Test vectors for version 1 of the protocol. They never change: every release must read them.
//!
//! Each step checks that this release writes the recorded bytes, then uses them as its next input.

use std::task::Poll;
use std::time::Duration;

use data_encoding::HEXLOWER;

use crate::connection::{Connection, Established, Side};
use crate::crypto::{self, Entropy, Initiator, ResetKey, Session, rejection_digest};
use crate::datagram::{Arrival, Route};
use crate::endpoint::{Dispatch, Endpoint};
use crate::fuzz::client::{CLIENT_PORT, arrival, seal};
use crate::stream::ReceiveMemory;
use crate::testing::ms;
use crate::wire::{
    AckEvery, AckFrame, AckRanges, CloseKind, ConnectionId, Frame, Frames, Header, Hello, Parameters,
    Payload, Refusal, Rejection, Reply, Suite, written,
};
use crate::{Auth, Config, Key, KeyPair, Time};

const RECORDING: &str = include_str!("../../tests/version-1.txt");

const CLIENT: ConnectionId = ConnectionId([0x01, 0xc1, 0xc2, 0xc3]);
const LISTENER: ConnectionId = ConnectionId([0x01, 0xa1, 0xa2, 0xa3]);

fn text(name: &str) -> &'static str {
    RECORDING.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(" = ")).expect(name)
}

fn bytes(name: &str) -> Vec<u8> {
    HEXLOWER.decode(text(name).as_bytes()).unwrap()
}

#[track_caller]
fn recorded(name: &str, written: &[u8]) -> Vec<u8> {
    assert_eq!(HEXLOWER.encode(written), text(name), "{name}");
    bytes(name)
}

fn parameters(id: ConnectionId, suite: Suite) -> Parameters {
    Parameters { id, credit: 262_144, max_packet: 8972, idle_timeout: ms(30_000), suite, reset_token: None }
}

/// The client's session and the listener's.
fn handshake(name: &str, client: &Auth, listener: &Auth, suites: [Suite; 2]) -> (Session, Session) {
    let (client_parameters, listener_parameters) =
        (parameters(CLIENT, suites[0]), parameters(LISTENER, suites[1]));
    let (mut initiator, noise) =
        Initiator::start(client, client_parameters, Entropy::Constant(0x44)).unwrap();
    let hello = Hello { from: CLIENT, version: 1, mode: client.mode(), cookie: [0; _], noise: &noise };
    let hello = recorded(&format!("{name}.hello"), &written(|writer| hello.write(writer)));

    let (session, noise) = crypto::respond(
        listener,
        &Hello::parse(&hello).unwrap(),
        listener_parameters,
        Entropy::Constant(0x55),
    )
    .unwrap();
    let welcome = written(|writer| Reply::Welcome { noise: &noise }.write(CLIENT, writer));
    let welcome = recorded(&format!("{name}.welcome"), &welcome);
    let Ok((CLIENT, Reply::Welcome { noise })) = Reply::parse(&welcome) else { panic!("{name}") };
    let client_session = initiator.finish(noise).unwrap();
    assert_eq!((session.peer, client_session.peer), (client_parameters, listener_parameters));
    (client_session, session)
}

fn check_connection(name: &str, client: Auth, listener: Auth, suites: [Suite; 2]) {
    let (mut client_session, mut session) = handshake(name, &client, &listener, suites);

    let frames = bytes("frames");
    let control = seal(&mut session, 7, Payload::Control { ping: true }, &frames);
    let mut control = recorded(&format!("{name}.control"), &control);
    let header = Header::parse(&control).unwrap();
    assert_eq!(client_session.opener.open(header.number, header.len(), &mut control), Ok(&frames[..]));

    let (from, memory, entropy) =
        (arrival(Time::ZERO, CLIENT_PORT), ReceiveMemory::new(u64::MAX), Entropy::seeded(1));
    let established =
        Established { side: Side::Listener, session, route: from.route, rtt: ms(1), memory, entropy };
    let mut connection = Connection::new(from.at, &Config::new(listener), established);
    for (part, number, offset, body, last) in
        [("first", 0, 0, "Hello, ", false), ("last", 1 << 22, 7, "world", true)]
    {
        let payload = Payload::Stream { offset, last, ack_every: AckEvery::at_most(4) };
        let packet = seal(&mut client_session, number, payload, body.as_bytes());
        connection.receive(from.at, &from, &mut recorded(&format!("{name}.{part}"), &packet));
    }
    assert_eq!(connection.read(), Poll::Ready(Ok(Some("Hello, world".into()))));
    assert_eq!(connection.read(), Poll::Ready(Ok(None)));
}

#[test]
fn an_open_connection_with_chacha20() {
    check_connection("open", Auth::open(), Auth::open(), [Suite::Aes128Gcm, Suite::ChaCha20Poly1305]);
}

#[test]
fn an_open_connection_with_aegis() {
    check_connection("aegis", Auth::open(), Auth::open(), [Suite::Aegis128L; 2]);
}

#[test]
fn a_shared_key_with_aes() {
    let key: Key = text("shared-key").parse().unwrap();
    assert_eq!(*key.to_text(), text("shared-key"));
    check_connection("shared", key.clone().into(), key.into(), [Suite::Aes128Gcm; 2]);
}

#[test]
fn key_pairs_with_aes() {
    let [client, listener] =
        ["client-secret", "listener-secret"].map(|name| text(name).parse::<KeyPair>().unwrap());
    assert_eq!(listener.public().to_string(), text("listener-public"));
    let allowed = client.public();
    let client = Auth::client(client, listener.public());
    check_connection(
        "pairs",
        client,
        Auth::listener(listener, move |key| *key == allowed),
        [Suite::Aes128Gcm; 2],
    );
}

#[test]
fn rejections() {
    for (name, rejection) in [
        ("retry", Rejection::Retry([0x66; _])),
        ("refusal.version", Rejection::refuse(Refusal::Version)),
        ("refusal.mode", Rejection::refuse(Refusal::Mode)),
        ("refusal.key", Rejection::refuse(Refusal::Key)),
        ("refusal.busy", Rejection::refuse(Refusal::Busy)),
    ] {
        let reply =
            Reply::Rejection { rejection, digest: rejection_digest(&bytes("shared.hello"), &rejection) };
        assert_eq!(
            Reply::parse(&recorded(name, &written(|writer| reply.write(CLIENT, writer)))),
            Ok((CLIENT, reply))
        );
    }
}

#[test]
fn stateless_resets() {
    let shared = Auth::from(text("shared-key").parse::<Key>().unwrap());
    let route = Route { remote: "198.51.100.2:40000".parse().unwrap(), local: "192.0.2.1".parse().ok() };
    let own = parameters(LISTENER, Suite::Aes128Gcm);
    let with_token = Parameters { reset_token: ResetKey::new(&shared, 5301).token(LISTENER, route), ..own };
    let [without, with] = [own, with_token].map(|parameters| written(|writer| parameters.write(writer)));
    recorded("shared.reset-token", with.strip_prefix(&without[..]).unwrap());
    assert_eq!(Parameters::parse(&with), Ok(with_token));

    for (name, auth) in [("shared", shared), ("open", Auth::open())] {
        let mut restarted = Endpoint::new(Config::new(auth), Entropy::System).on_port(5301);
        let (from, mut reply) = (Arrival { route, ..arrival(Time::ZERO, CLIENT_PORT) }, [0; 1200]);
        let packet = bytes(&format!("{name}.first"));
        let Dispatch::Reply(reset) = restarted.dispatch(from.at, &from, &packet, &mut reply) else {
            panic!()
        };
        recorded(&format!("{name}.reset"), &reply[..reset.len]);
    }
}

#[test]
fn the_frames_that_return_credit() {
    let frames = [Frame::Reclaim(1 << 20), Frame::Release { packet: 70_000, credit: 1_048_600 }];
    let body =
        recorded("frames.reclaim", &written(|writer| frames.iter().for_each(|frame| frame.write(writer))));
    assert!(Frames::new(&body).eq(frames.map(Ok)));
}

#[test]
fn the_frame_that_shares_a_socket() {
    let frame = Frame::SocketShare(300_000);
    let body = recorded("frames.socket-share", &written(|writer| frame.write(writer)));
    assert!(Frames::new(&body).eq([Ok(frame)]));
}

#[test]
fn every_frame() {
    let mut buffer = [0; 64];
    let frames = [
        Frame::Ack(AckFrame {
            timed: 70_000,
            arrived_at: Time::ZERO + Duration::from_secs(2000),
            held: Duration::from_micros(250),
            capable: 60,
            marked: 3,
            ranges: AckRanges::encode([2..5, 100..70_001], &mut buffer),
        }),
        Frame::Credit(1 << 20),
        Frame::Challenge(*b"question"),
        Frame::Response(*b"response"),
        Frame::Stop(12),
        Frame::Close { kind: CloseKind::Done, reason: b"" },
        Frame::Close { kind: CloseKind::Abort(77), reason: b"full" },
        Frame::Close { kind: CloseKind::Violation, reason: b"lies" },
        Frame::Closed,
    ];
    let body = recorded("frames", &written(|writer| frames.iter().for_each(|frame| frame.write(writer))));
    assert!(Frames::new(&body).eq(frames.map(Ok)));
}
