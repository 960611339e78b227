//! One socket that accepts, dials and carries other protocols.

use std::io::ErrorKind;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UdpSocket;
use tokio::task::JoinSet;
use vx_transport::{Auth, Config, Connection, Endpoint, Error, KeyPair, Listener};

use crate::{cause, config, cross, in_time, random_bytes, until};

async fn bind(config: &Config) -> Endpoint {
    Endpoint::bind("127.0.0.1:0", config.clone()).await.unwrap()
}

async fn connect(from: &Endpoint, to: &Endpoint) -> (Connection, Connection) {
    let dialed = in_time(from.connect(to.local_addr().unwrap())).await.unwrap();
    let (accepted, address) = in_time(to.accept()).await.unwrap();
    assert_eq!(address, from.local_addr().unwrap());
    (dialed, accepted)
}

#[tokio::test]
async fn two_endpoints_dial_each_other_and_themselves_from_the_ports_that_they_listen_on() {
    let (config, socket) = (config(), std::net::UdpSocket::bind("127.0.0.1:0").unwrap());
    let address = socket.local_addr().unwrap();
    let (one, other) = (Endpoint::from_std(socket, config.clone()).unwrap(), bind(&config).await);
    assert_eq!(one.local_addr().unwrap(), address);

    let crossed = tokio::join!(connect(&one, &other), connect(&other, &one));
    let mut pairs = [crossed.0, crossed.1, connect(&one, &one).await];
    for (dialed, accepted) in &mut pairs {
        cross(dialed, accepted).await;
        cross(accepted, dialed).await;
    }
    let stats = one.stats();
    assert_eq!((stats.connections, stats.dialed, stats.accepted, stats.hellos_refused), (4, 2, 2, 0));
    assert!(stats.bytes_sent > 400_000 && stats.bytes_received > 400_000, "{stats:?}");

    drop(pairs);
    in_time(one.wait_idle()).await;
    assert_eq!(one.stats().connections, 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn one_socket_makes_many_connections_at_once() {
    let config = config();
    let listener = Listener::bind("127.0.0.1:0", config.clone()).await.unwrap();
    let (endpoint, address) = (bind(&config).await, listener.local_addr().unwrap());
    let dials = (0..200u8).map(|index| {
        let endpoint = endpoint.clone();
        async move { endpoint.connect(address).await.unwrap().write_u8(index).await.unwrap() }
    });
    in_time(dials.collect::<JoinSet<_>>().join_all()).await;
    let mut heard = Vec::new();
    for _ in 0..200 {
        heard.push(in_time(listener.accept()).await.unwrap().0.read_u8().await.unwrap());
    }
    heard.sort_unstable();
    assert!(heard.into_iter().eq(0..200));
}

#[tokio::test]
async fn with_key_pairs_it_listens_as_itself_and_dials_with_each_peers_key() {
    let [own, theirs] = [(); 2].map(|()| KeyPair::generate());
    let (dialing, own_key) = (Config::new(Auth::client(own.clone(), theirs.public())), own.public());
    let endpoint = bind(&Config::new(Auth::listener(own, |_| true))).await;
    let peer = bind(&Config::new(Auth::listener(theirs, |_| true))).await;
    let address = peer.local_addr().unwrap();

    assert_eq!(endpoint.connect(address).await.unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(bind(&dialing).await.accept().await.unwrap_err().kind(), ErrorKind::InvalidInput);
    let _dialed = in_time(endpoint.connect_with(address, dialing)).await.unwrap();
    assert_eq!(in_time(peer.accept()).await.unwrap().0.handle().peer_key(), Some(own_key));
}

#[tokio::test]
async fn other_protocols_share_the_port_with_a_connection() {
    let config = config();
    let (endpoint, peer) = (bind(&config).await, bind(&config).await);
    let (mut dialed, mut accepted) = connect(&endpoint, &peer).await;
    let stranger = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let (address, mut buffer) = (stranger.local_addr().unwrap(), [0; 2000]);

    let stun = |kind: [u8; 2]| [&kind[..], &[0, 0, 0x21, 0x12, 0xa4, 0x42], &[7; 12]].concat();
    let text = b"A line of text that is as long as a sealed packet.";
    for datagram in [&stun([0, 1])[..], &stun([1, 1]), text, b"", &[22; 1400], b"\x02short"] {
        stranger.send_to(datagram, endpoint.local_addr().unwrap()).await.unwrap();
        cross(&mut accepted, &mut dialed).await;
        assert_eq!(in_time(endpoint.recv_from()).await.unwrap(), (datagram.to_vec().into(), address));

        endpoint.send_to(datagram, address).await.unwrap();
        let (len, from) = in_time(stranger.recv_from(&mut buffer)).await.unwrap();
        assert_eq!((&buffer[..len], from), (datagram, endpoint.local_addr().unwrap()));
    }
    assert!(endpoint.send_to(&vec![0; 70_000], address).await.is_err());
}

#[tokio::test]
async fn datagrams_that_nobody_reads_are_dropped_and_counted() {
    let endpoint = bind(&config()).await;
    for _ in 0..150 {
        endpoint.send_to(b"unread", endpoint.local_addr().unwrap()).await.unwrap();
    }
    until(|| endpoint.stats().bytes_received == 150 * 6).await;
    assert_eq!(endpoint.stats().foreign_dropped, 150 - 128);
}

#[tokio::test]
async fn a_dial_that_fails_disturbs_no_other() {
    let config = config();
    let (endpoint, peer, closed) = (bind(&config).await, bind(&config).await, crate::closed_port());
    let (mut dialed, mut accepted) = connect(&endpoint, &peer).await;
    let hasty = config.connect_timeout(Duration::from_millis(300));
    let failing = endpoint.connect_with(closed.local_addr().unwrap(), hasty);
    let (failed, _, ()) = tokio::join!(failing, connect(&endpoint, &peer), cross(&mut dialed, &mut accepted));
    assert!(matches!(cause(failed.unwrap_err()), Error::PortClosed | Error::NoAnswer(_)));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn closing_delivers_what_was_dropped_aborts_the_rest_and_frees_the_port() {
    let (config, sent) = (config(), random_bytes(1, 200_000));
    let mut listener = Listener::bind("127.0.0.1:0", config.clone()).await.unwrap();
    let address = listener.local_addr().unwrap();
    for _ in 0..5 {
        let dial = async || in_time(Connection::connect(address, config.clone())).await.unwrap();
        let (mut served, mut dropped) = (dial().await, in_time(listener.accept()).await.unwrap().0);
        let (held_open, _held) = (dial().await, in_time(listener.accept()).await.unwrap().0);
        let mut waiting = dial().await;
        in_time(waiting.shutdown()).await.unwrap();
        dropped.write_all(&sent).await.unwrap();
        drop(dropped);

        in_time(listener.close()).await;
        let reopened = Listener::bind(address, config.clone()).await.unwrap();
        assert_eq!(
            cause(std::mem::replace(&mut listener, reopened).accept().await.unwrap_err()),
            Error::Closed
        );
        let mut read = Vec::new();
        in_time(served.read_to_end(&mut read)).await.unwrap();
        assert!(read == sent);
        for mut aborted in [held_open, waiting] {
            assert!(matches!(cause(in_time(aborted.read_u8()).await.unwrap_err()), Error::Aborted { .. }));
        }
    }
}

#[tokio::test]
async fn closing_ends_every_wait() {
    let (config, silent) = (config(), UdpSocket::bind("127.0.0.1:0").await.unwrap());
    let (endpoint, address) = (bind(&config).await, silent.local_addr().unwrap());
    let closing = async {
        silent.recv(&mut [0; 1200]).await.unwrap();
        endpoint.close().await;
    };
    let (accepted, dialed, received, ()) = in_time(async {
        tokio::join!(endpoint.accept(), endpoint.connect(address), endpoint.recv_from(), closing)
    })
    .await;
    let sent = endpoint.send_to(b"", address).await;
    for error in [accepted.unwrap_err(), dialed.unwrap_err(), received.unwrap_err(), sent.unwrap_err()] {
        assert_eq!(cause(error), Error::Closed);
    }
}

#[tokio::test]
async fn a_clients_port_is_free_after_a_close_or_a_failure() {
    let config = config();
    let listener = Listener::bind("127.0.0.1:0", config.clone()).await.unwrap();
    let address = listener.local_addr().unwrap();
    let first = in_time(Connection::connect(address, config.clone())).await.unwrap();
    let local = first.local_addr().unwrap();
    in_time(first.close()).await.unwrap();
    let refusal = Connection::connect(address, crate::config().local_address(local)).await.unwrap_err();
    assert_eq!(cause(refusal), Error::WrongKey);
    let again = in_time(Connection::connect(address, config.local_address(local))).await.unwrap();
    assert_eq!(again.local_addr().unwrap(), local);
}
