use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use vx_transport::{Auth, Config, Connection, Error, Key, KeyPair, Listener};

use crate::{cause, config, in_time};

async fn refusal(listening: Config, connecting: Config) -> Error {
    let listener = Listener::bind("127.0.0.1:0", listening).await.unwrap();
    failure(listener.local_addr().unwrap(), connecting).await
}

async fn failure(address: SocketAddr, config: Config) -> Error {
    cause(in_time(Connection::connect(address, config)).await.unwrap_err())
}

#[tokio::test]
async fn a_wrong_key_is_named() {
    assert_eq!(refusal(config(), config()).await, Error::WrongKey);
    assert_eq!(refusal(config(), Config::new(Auth::open())).await, Error::WrongKindOfKey);
    assert_eq!(refusal(Config::new(Auth::open()), config()).await, Error::WrongKindOfKey);
}

#[tokio::test]
async fn a_full_listener_says_so() {
    let config = config().max_connections(0);
    assert_eq!(refusal(config.clone(), config).await, Error::Busy);
}

#[cfg(all(target_os = "linux", not(feature = "portable")))]
#[tokio::test]
async fn a_closed_port_is_named() {
    let holder = crate::closed_port();
    let address = holder.local_addr().unwrap();
    assert_eq!(failure(address, config()).await, Error::PortClosed);
}

#[tokio::test]
async fn an_address_that_cannot_work_is_named() {
    let from_ipv4 = config().local_address("127.0.0.1:0".parse().unwrap());
    for (address, config, cause) in
        [("127.0.0.1:0", config(), "lacks a port"), ("[::1]:9", from_ipv4, "is IPv4")]
    {
        let error = in_time(Connection::connect(address, config)).await.unwrap_err();
        assert!(error.kind() == ErrorKind::InvalidInput && error.to_string().contains(cause), "{error}");
    }
}

#[cfg(all(target_os = "linux", not(feature = "portable")))]
#[tokio::test]
async fn a_socket_can_be_tied_to_an_interface_that_exists() {
    let (mut client, mut server) = crate::pair(config().bind_device("lo")).await;
    crate::cross(&mut client, &mut server).await;
    for name in ["", "lo\0", "no-such-device", "a-name-that-is-far-too-long"] {
        let error = Listener::bind("127.0.0.1:0", config().bind_device(name)).await.unwrap_err();
        assert!(error.to_string().contains(&format!("interface {name:?}")), "{error}");
    }
}

#[tokio::test]
async fn a_silent_host_times_out() {
    let (silent, timeout) = (UdpSocket::bind("127.0.0.1:0").unwrap(), Duration::from_millis(300));
    let error = failure(silent.local_addr().unwrap(), config().connect_timeout(timeout)).await;
    assert_eq!(error, Error::NoAnswer(timeout));
}

#[tokio::test]
async fn a_silent_address_does_not_hide_a_live_one() {
    let (silent, config) = (UdpSocket::bind("127.0.0.1:0").unwrap(), config());
    let listener = Listener::bind("127.0.0.1:0", config.clone()).await.unwrap();
    let addresses = [silent.local_addr().unwrap(), listener.local_addr().unwrap()];
    let connection = in_time(Connection::connect(&addresses[..], config)).await.unwrap();
    assert_eq!(connection.peer_addr().unwrap(), addresses[1]);
}

#[tokio::test]
async fn key_pairs_admit_only_allowed_clients_to_the_right_listener() {
    let [server, friend, stranger] = [(); 3].map(|()| KeyPair::generate());
    let (server_key, friend_key) = (server.public(), friend.public());
    let listening = Config::new(Auth::listener(server, move |key| *key == friend_key));
    let listener = Listener::bind("127.0.0.1:0", listening).await.unwrap();
    let address = listener.local_addr().unwrap();

    let misdirected = Auth::client(friend.clone(), stranger.public());
    assert_eq!(failure(address, Config::new(misdirected)).await, Error::WrongKey);
    assert_eq!(failure(address, Config::new(Auth::client(stranger, server_key))).await, Error::WrongKey);
    let client = Connection::connect(address, Config::new(Auth::client(friend, server_key))).await.unwrap();
    let (accepted, _) = in_time(listener.accept()).await.unwrap();
    assert_eq!(
        (client.handle().peer_key(), accepted.handle().peer_key()),
        (Some(server_key), Some(friend_key))
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn a_port_in_use_is_refused_although_its_listener_shares_it() {
    let listener = Listener::bind("127.0.0.1:0", config()).await.unwrap();
    let error = Listener::bind(listener.local_addr().unwrap(), config()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::AddrInUse);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn one_listener_serves_many_clients_at_once() {
    let config = Config::new(Key::generate());
    let listener = Listener::bind("127.0.0.1:0", config.clone()).await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((connection, _)) = listener.accept().await {
            let (mut reader, mut writer) = connection.into_split();
            tokio::spawn(async move { tokio::io::copy(&mut reader, &mut writer).await });
        }
    });
    let clients = (0..200).map(|seed| {
        let config = config.clone();
        async move {
            let (sent, mut echoed) = (crate::random_bytes(seed, 20_000), Vec::new());
            let mut connection = Connection::connect(address, config).await.unwrap();
            connection.write_all(&sent).await.unwrap();
            connection.shutdown().await.unwrap();
            connection.read_to_end(&mut echoed).await.unwrap();
            echoed == sent
        }
    });
    let intact = in_time(clients.collect::<tokio::task::JoinSet<_>>().join_all()).await;
    assert_eq!(intact, [true; 200]);
}
