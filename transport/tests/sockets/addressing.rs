use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UdpSocket;
use tokio::sync::watch;
use vx_transport::{Config, Connection, Listener};

use crate::{config, cross, in_time, random_bytes, until};

async fn connect(listener: &Listener, address: SocketAddr, config: &Config) -> (Connection, Connection) {
    let client = in_time(Connection::connect(address, config.clone())).await.unwrap();
    (client, in_time(listener.accept()).await.unwrap().0)
}

fn has_ipv6() -> bool {
    std::net::UdpSocket::bind("[::1]:0").is_ok()
}

/// A NAT in front of `server`, with two ports on each side. The value sent picks one of each, and
/// the others go deaf. Returns the ports that face the client, and those that face the server.
async fn nat(server: SocketAddr) -> (watch::Sender<(usize, usize)>, [SocketAddr; 2], [SocketAddr; 2]) {
    let bind = async || Arc::new(UdpSocket::bind("127.0.0.1:0").await.unwrap());
    let (inside, outside) = ([bind().await, bind().await], [bind().await, bind().await]);
    let addresses =
        |sockets: &[Arc<UdpSocket>; 2]| sockets.each_ref().map(|socket| socket.local_addr().unwrap());
    let ((choose, mut chosen), facing) = (watch::channel((0, 0)), (addresses(&inside), addresses(&outside)));
    tokio::spawn(async move {
        let (mut client, mut up, mut down) = (server, vec![0; 9000], vec![0; 9000]);
        loop {
            let (near, far): (usize, usize) = *chosen.borrow_and_update();
            tokio::select! {
                Ok((len, from)) = inside[near].recv_from(&mut up) => {
                    client = from;
                    outside[far].send_to(&up[..len], server).await.unwrap();
                }
                Ok(len) = outside[far].recv(&mut down) => drop(inside[near].send_to(&down[..len], client).await),
                changed = chosen.changed() => if changed.is_err() { return },
            }
        }
    });
    (choose, facing.0, facing.1)
}

#[tokio::test]
async fn a_dual_stack_listener_serves_both_families() {
    if !has_ipv6() {
        return println!("skipped: this host has no IPv6");
    }
    for config in [config(), config().dscp(10), config().offload(false)] {
        let listener = Listener::bind("[::]:0", config.clone()).await.unwrap();
        for ip in ["::1", "127.0.0.1"].map(|ip| ip.parse::<IpAddr>().unwrap()) {
            let address = (ip, listener.local_addr().unwrap().port()).into();
            let (mut client, mut server) = connect(&listener, address, &config).await;
            cross(&mut client, &mut server).await;
            cross(&mut server, &mut client).await;
            assert_eq!((client.peer_addr().unwrap(), server.peer_addr().unwrap().ip()), (address, ip));
            assert_eq!(
                (client.local_addr().unwrap(), server.local_addr().unwrap()),
                (server.peer_addr().unwrap(), address)
            );
        }
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn replies_come_from_the_address_that_was_reached() {
    let wildcards = ["0.0.0.0:0"].into_iter().chain(has_ipv6().then_some("[::]:0"));
    for (wildcard, config) in wildcards.flat_map(|any| [(any, config()), (any, config().dscp(10))]) {
        let listener = Listener::bind(wildcard, config.clone()).await.unwrap();
        // Left to itself, the system would answer from 127.0.0.1, and this NAT would not take that.
        let reached = SocketAddr::from(([127, 0, 0, 2], listener.local_addr().unwrap().port()));
        let strict = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let (address, sent) = (strict.local_addr().unwrap(), random_bytes(1, 20_000));
        let forward = async {
            let (mut client, mut buffer) = (reached, vec![0; 9000]);
            loop {
                let (len, from) = strict.recv_from(&mut buffer).await.unwrap();
                let is_reply = from.port() == reached.port();
                if is_reply {
                    assert_eq!(from, reached)
                } else {
                    client = from
                }
                strict.send_to(&buffer[..len], if is_reply { client } else { reached }).await.unwrap();
            }
        };
        let talk = async {
            let ((mut client, mut server), mut read) =
                (connect(&listener, address, &config).await, Vec::new());
            server.write_all(&sent).await.unwrap();
            in_time(async { tokio::try_join!(server.shutdown(), client.read_to_end(&mut read)) })
                .await
                .unwrap();
            read
        };
        tokio::select! { () = forward => {}, read = talk => assert!(read == sent) }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn either_end_may_move_although_the_listener_has_many_sockets() {
    let config = config();
    let listener = Listener::bind("127.0.0.1:0", config.clone()).await.unwrap();
    // Kept to the end, or a new NAT could get an old one's port, and its strays.
    let mut finished = Vec::new();
    for _ in 0..8 {
        let (choose, inside, outside) = nat(listener.local_addr().unwrap()).await;
        let (mut client, mut server) = connect(&listener, inside[0], &config).await;
        cross(&mut client, &mut server).await;
        choose.send((0, 1)).unwrap();
        cross(&mut client, &mut server).await;
        // The data can arrive before the new address is validated, and both ends must not move at once.
        until(|| server.peer_addr().unwrap() == outside[1]).await;
        choose.send((1, 1)).unwrap();
        cross(&mut server, &mut client).await;
        until(|| client.peer_addr().unwrap() == inside[1]).await;
        assert_eq!(server.peer_addr().unwrap(), outside[1]);
        finished.push((choose, client, server));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn connections_outlive_their_listener_and_each_other() {
    let config = config();
    let listener = Listener::bind("127.0.0.1:0", config.clone()).await.unwrap();
    let mut pairs = Vec::new();
    for _ in 0..8 {
        pairs.push(connect(&listener, listener.local_addr().unwrap(), &config).await);
    }
    drop(listener);
    while let Some((client, server)) = pairs.pop() {
        in_time(client.close()).await.unwrap();
        in_time(server.handle().closed()).await;
        for (client, server) in &mut pairs {
            cross(client, server).await;
        }
    }
}
