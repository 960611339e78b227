//! Peers that are killed, and perhaps started again.

use std::net::UdpSocket;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use vx_transport::{Config, Connection, Endpoint, Error};

use crate::{cause, config, in_time};

/// Connects to a peer whose runtime then never runs again, so that it says no goodbye. Returns the
/// peer's socket too.
async fn connect_and_kill(config: &Config) -> (Connection, UdpSocket) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let (theirs, their_config) = (socket.try_clone().unwrap(), config.clone());
    let peer = tokio::task::spawn_blocking(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let accepted = runtime.block_on(async { Endpoint::from_std(theirs, their_config)?.accept().await });
        std::mem::forget((accepted.unwrap(), runtime));
    });
    let client = in_time(Connection::connect(socket.local_addr().unwrap(), config.clone())).await.unwrap();
    peer.await.unwrap();
    (client, socket)
}

async fn failure_of(mut connection: Connection) -> Error {
    connection.write_all(b"anybody?").await.unwrap();
    cause(in_time(connection.read_u8()).await.unwrap_err())
}

#[tokio::test]
async fn a_restarted_peer_is_noticed_without_a_timeout_whatever_its_key() {
    let config = config().idle_timeout(Duration::MAX);
    for new_config in [config.clone(), crate::config()] {
        let (client, socket) = connect_and_kill(&config).await;
        let restarted = Endpoint::from_std(socket, new_config).unwrap();
        assert_eq!(failure_of(client).await, Error::Reset);
        assert!(restarted.stats().resets_sent > 0);
    }
}

#[cfg(all(target_os = "linux", not(feature = "portable")))]
#[tokio::test]
async fn a_killed_peer_is_noticed_without_a_timeout() {
    let (client, socket) = connect_and_kill(&config().idle_timeout(Duration::MAX)).await;
    // From now on the system answers as it does for a closed port.
    socket.connect(socket.local_addr().unwrap()).unwrap();
    assert_eq!(failure_of(client).await, Error::Reset);
}

/// The system gives an ICMP error to any of a port's sockets, and seldom to the connection's own.
#[cfg(all(target_os = "linux", not(feature = "portable")))]
#[tokio::test(flavor = "multi_thread", worker_threads = 12)]
async fn a_listener_with_many_sockets_notices_killed_clients() {
    let config = config().idle_timeout(Duration::from_secs(18));
    let listener = vx_transport::Listener::bind("127.0.0.1:0", config.clone()).await.unwrap();
    let (address, mut failures) = (listener.local_addr().unwrap(), tokio::task::JoinSet::new());
    for _ in 0..6 {
        let config = config.clone();
        let client = tokio::task::spawn_blocking(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
            let dialed = runtime.block_on(async {
                let mut dialed = Endpoint::from_std(socket.try_clone()?, config)?.connect(address).await?;
                dialed.read_u8().await.map(|_| dialed)
            });
            std::mem::forget((dialed.unwrap(), runtime));
            socket.connect(socket.local_addr().unwrap()).unwrap();
        });
        let (mut server, _) = in_time(listener.accept()).await.unwrap();
        server.write_u8(0).await.unwrap();
        client.await.unwrap();
        failures.spawn(failure_of(server));
    }
    assert_eq!(failures.join_all().await, vec![Error::Reset; 6]);
}
