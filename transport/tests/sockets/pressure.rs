use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UdpSocket;
use vx_transport::{Connection, Error, Listener};

use crate::{config, in_time, random_bytes};

async fn transfer(mut from: Connection, mut to: Connection, len: usize) {
    let (sent, mut read) = (random_bytes(1, len), Vec::new());
    let writing = async { from.write_all(&sent).await.and(from.shutdown().await) };
    in_time(async { tokio::try_join!(writing, to.read_to_end(&mut read)) }).await.unwrap();
    assert!(read == sent);
}

#[tokio::test]
async fn during_a_flood_of_hellos_a_transfer_goes_on_and_a_client_gets_in() {
    const MOST_HELLOS: u32 = 2_000_000;
    let config = config();
    let listener = Listener::bind("127.0.0.1:0", config.clone()).await.unwrap();
    let address = listener.local_addr().unwrap();
    let client = Connection::connect(address, config.clone()).await.unwrap();
    let (server, _) = in_time(listener.accept()).await.unwrap();

    // A true hello, overheard, which is replayed as it is and with other ephemeral keys.
    let (flooder, mut hello) = (UdpSocket::bind("127.0.0.1:0").await.unwrap(), [0; 1200]);
    tokio::select! {
        _ = Connection::connect(flooder.local_addr().unwrap(), config.clone()) => unreachable!(),
        overheard = flooder.recv(&mut hello) => assert_eq!(overheard.unwrap(), 1200),
    }
    let sent = AtomicU32::new(0);
    let flood = async {
        for count in 0..MOST_HELLOS {
            let mut stray = hello;
            stray[24..28]
                .iter_mut()
                .zip((count / 2 * (count % 2)).to_be_bytes())
                .for_each(|(byte, mask)| *byte ^= mask);
            flooder.send_to(&stray, address).await.unwrap();
            sent.store(count, Relaxed);
            // On this one thread it would otherwise outrun the listener, and be a flood that fills the link.
            if count % 16 == 0 {
                tokio::task::yield_now().await;
            }
        }
    };
    let business = async {
        while sent.load(Relaxed) < 2000 {
            tokio::task::yield_now().await;
        }
        transfer(client, server, 2 << 20).await;
        let newcomer = in_time(Connection::connect(address, config.clone())).await.unwrap();
        let (accepted, from) = in_time(listener.accept()).await.unwrap();
        assert_eq!(from.port(), newcomer.local_addr().unwrap().port());
        transfer(accepted, newcomer, 100_000).await;
    };
    tokio::select! { () = flood => panic!("the flood outlasted them"), () = business => {} }
}

#[cfg(all(target_os = "linux", not(feature = "portable")))]
#[tokio::test]
async fn a_small_socket_buffer_is_survived_and_reported() {
    use vx_transport::congestion::ControllerSpec;

    // Linux doubles what is asked for. This gives its default of 208 KiB.
    let config = config().socket_buffer(104 << 10);
    let listener = Listener::bind("127.0.0.1:0", config.clone()).await.unwrap();
    let greedy: ControllerSpec = "cubic".parse().unwrap();
    for config in [config.clone(), config.controller(move || greedy.build())] {
        let client = Connection::connect(listener.local_addr().unwrap(), config).await.unwrap();
        let (server, _) = in_time(listener.accept()).await.unwrap();
        let handle = server.handle();
        // Arrivals pile up while this thread, which is also the listener's, does not run.
        let stranger = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        (0..300).for_each(|_| drop(stranger.send_to(&[0; 1200], listener.local_addr().unwrap())));
        transfer(client, server, 10 << 20).await;
        let stats = handle.stats();
        assert!(stats.socket_buffer == 208 << 10 && stats.socket_drops > 0, "{stats:?}");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn the_limit_on_connections_holds_across_sockets_and_places_come_back() {
    let config = config().max_connections(2);
    let listener = Listener::bind("127.0.0.1:0", config.clone()).await.unwrap();
    let connect = || Connection::connect(listener.local_addr().unwrap(), config.clone());
    let mut held = Vec::new();
    for _ in 0..2 {
        held.push((connect().await.unwrap(), in_time(listener.accept()).await.unwrap().0));
    }
    assert_eq!(Error::of(&connect().await.unwrap_err()), Some(&Error::Busy));
    held.pop();
    in_time(async { while connect().await.is_err() {} }).await;
}

#[tokio::test]
async fn readers_that_stop_share_one_limit_on_memory() {
    const LIMIT: u64 = 1 << 20;
    /// The window that each keeps, and a page at either edge of it.
    const FLOOR: u64 = (256 + 2 * 64) << 10;
    let config = config();
    let listener = Listener::bind("127.0.0.1:0", config.clone().max_receive_memory(LIMIT)).await.unwrap();
    let (sent, mut servers) = (bytes::Bytes::from(random_bytes(1, 4 << 20)), Vec::new());
    for _ in 0..3 {
        let mut client = Connection::connect(listener.local_addr().unwrap(), config.clone()).await.unwrap();
        let bytes = sent.clone();
        tokio::spawn(async move { client.write_bytes(bytes).await });
        let (mut server, _) = in_time(listener.accept()).await.unwrap();
        in_time(server.read_exact(&mut vec![0; 2 << 20])).await.unwrap();
        servers.push(server);
    }
    tokio::time::sleep(std::time::Duration::from_millis(200)).await;
    assert!((1..=LIMIT).contains(&listener.stats().receive_memory));
    assert!(servers.iter().map(|server| server.stats().buffered).sum::<u64>() <= LIMIT + 3 * FLOOR);
    let mut finished = Vec::new();
    for mut server in servers {
        let mut rest = Vec::new();
        in_time(server.read_to_end(&mut rest)).await.unwrap();
        assert!(rest == sent[2 << 20..]);
        finished.push(server);
    }
    assert_eq!(listener.stats().receive_memory, 0, "streams that have ended hold no credit");
}

#[tokio::test]
async fn connections_that_go_quiet_give_their_credit_back() {
    const LIMIT: u64 = 1 << 20;
    // Credit is asked back with a keep-alive, which this brings forward.
    let config = config().max_receive_memory(LIMIT).idle_timeout(std::time::Duration::from_secs(12));
    let listener = Listener::bind("127.0.0.1:0", config.clone()).await.unwrap();
    let mut client = Connection::connect(listener.local_addr().unwrap(), config).await.unwrap();
    let (mut server, _) = in_time(listener.accept()).await.unwrap();
    in_time(client.write_all(&vec![0; LIMIT as usize])).await.unwrap();
    crate::until(|| listener.stats().receive_memory > LIMIT / 2).await;
    in_time(server.read_exact(&mut vec![0; LIMIT as usize])).await.unwrap();
    crate::until(|| listener.stats().receive_memory == 0).await;
    transfer(client, server, 2 << 20).await;
}
