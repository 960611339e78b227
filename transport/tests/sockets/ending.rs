use std::io::ErrorKind;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use vx_transport::{Connection, Error, Listener};

use crate::{config, in_time, pair, random_bytes};

/// More than the peer's first window, and little enough for `write_all` to return.
const UNREAD: usize = 300 << 10;

#[tokio::test]
async fn two_ends_that_drop_with_data_unsent_both_end() {
    let (mut client, mut server) = pair(config()).await;
    client.write_all(b"never read").await.unwrap();
    server.write_all(b"nor this").await.unwrap();
    let handles = [client.handle(), server.handle()];
    drop((client, server));
    for handle in handles {
        assert!(matches!(in_time(handle.closed()).await, Error::Closed | Error::ClosedByPeer));
    }
}

#[tokio::test]
async fn two_ends_that_close_with_full_windows_both_fail() {
    let (mut client, mut server) = pair(config().max_receive_memory(0)).await;
    in_time(async { tokio::try_join!(client.write_all(&[0; UNREAD]), server.write_all(&[0; UNREAD])) })
        .await
        .unwrap();
    let (client, server) = in_time(async { tokio::join!(client.close(), server.close()) }).await;
    assert_eq!([client.unwrap_err().kind(), server.unwrap_err().kind()], [ErrorKind::BrokenPipe; 2]);
}

#[tokio::test]
async fn a_writer_fails_once_its_reader_is_gone_and_still_gets_the_early_answer() {
    let (mut client, mut server) = pair(config().max_receive_memory(0)).await;
    let (answer, mut read) = (random_bytes(1, UNREAD), Vec::new());
    in_time(server.write_all(&answer)).await.unwrap();
    drop(server);
    let refusal = in_time(tokio::io::copy(&mut tokio::io::repeat(0), &mut client)).await.unwrap_err();
    assert_eq!(Error::of(&refusal), Some(&Error::ClosedByPeer));
    assert_eq!(client.shutdown().await.unwrap_err().kind(), ErrorKind::BrokenPipe);
    in_time(client.read_to_end(&mut read)).await.unwrap();
    assert!(read == answer);
}

#[tokio::test]
async fn a_client_that_was_never_accepted_gets_an_error() {
    let config = config();
    let listener = Listener::bind("127.0.0.1:0", config.clone()).await.unwrap();
    let mut client = Connection::connect(listener.local_addr().unwrap(), config).await.unwrap();
    in_time(client.shutdown()).await.unwrap();
    drop(listener);
    assert_eq!(in_time(client.read_u8()).await.unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[tokio::test]
async fn a_runtime_that_stops_tells_its_peers() {
    let config = config();
    let listener = Listener::bind("127.0.0.1:0", config.clone()).await.unwrap();
    let address = listener.local_addr().unwrap();
    let client = tokio::task::spawn_blocking(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            let mut connection = Connection::connect(address, config).await.unwrap();
            connection.read_u8().await.unwrap();
        });
    });
    let (mut server, _) = in_time(listener.accept()).await.unwrap();
    server.write_u8(0).await.unwrap();
    assert_eq!(in_time(server.read_u8()).await.unwrap_err().kind(), ErrorKind::ConnectionReset);
    client.await.unwrap();
}

#[tokio::test]
async fn a_multi_thread_runtime_that_stops_never_ends_a_stream_cleanly() {
    // A small window, so that the socket's buffer has room for the one packet that says so.
    let config = config().max_window(0);
    let listener = Listener::bind("127.0.0.1:0", config.clone()).await.unwrap();
    let address = listener.local_addr().unwrap();
    for round in 0..100 {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(2 + round % 3).enable_all().build().unwrap();
        // On the writer's runtime, the driver outlives the writer only by chance. On ours it always does.
        let driver_on = if round % 10 == 0 { &tokio::runtime::Handle::current() } else { runtime.handle() };
        let mut client =
            driver_on.spawn(Connection::connect(address, config.clone())).await.unwrap().unwrap();
        runtime.spawn(async move { tokio::io::copy(&mut tokio::io::repeat(0), &mut client).await });
        let (mut server, _) = in_time(listener.accept()).await.unwrap();
        in_time(server.read_u8()).await.unwrap();
        runtime.shutdown_background();
        let error = in_time(tokio::io::copy(&mut server, &mut tokio::io::sink())).await.unwrap_err();
        assert!(matches!(Error::of(&error), Some(Error::Aborted { code: 0, .. })), "{error}");
    }
}

#[cfg(feature = "netem")]
#[tokio::test]
async fn nobody_waits_the_idle_timeout_for_a_close_to_be_answered() {
    use vx_transport::netem::{LinkSpec, Relay};

    let config = config().idle_timeout(Duration::MAX);
    let listener = Listener::bind("127.0.0.1:0", config.clone()).await.unwrap();
    let address = listener.local_addr().unwrap();
    let relay = Relay::spawn("127.0.0.1:0".parse().unwrap(), address, LinkSpec::default()).unwrap();
    let _client = Connection::connect(relay.local_addr(), config).await.unwrap();
    let (server, _) = in_time(listener.accept()).await.unwrap();
    drop(relay);
    server.handle().abort(1, "");
    assert_eq!(in_time(server.handle().closed()).await, Error::Closed);
}

#[tokio::test]
async fn a_program_that_waits_until_idle_may_drop_its_connections_and_exit() {
    let config = config();
    let listener = Listener::bind("127.0.0.1:0", config.clone()).await.unwrap();
    let (address, sent) = (listener.local_addr().unwrap(), random_bytes(1, 100_000));
    let frame = sent.clone();
    let program = tokio::task::spawn_blocking(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            for _ in 0..3 {
                Connection::connect(address, config.clone()).await.unwrap().write_all(&frame).await.unwrap();
            }
            in_time(vx_transport::wait_idle()).await;
        });
    });
    // These ends are on another runtime, and unread, so the program does not wait for them.
    program.await.unwrap();
    for _ in 0..3 {
        let mut read = Vec::new();
        in_time(listener.accept()).await.unwrap().0.read_to_end(&mut read).await.unwrap();
        assert!(read == sent);
    }
}

#[tokio::test]
async fn both_ends_may_write_four_mib_and_shut_down_before_they_read() {
    let exchange = async |mut connection: Connection| {
        let (sent, mut read) = (random_bytes(1, 4 << 20), Vec::new());
        connection.write_all(&sent).await.unwrap();
        connection.shutdown().await.unwrap();
        connection.read_to_end(&mut read).await.unwrap();
        assert!(read == sent);
    };
    let (client, server) = pair(config()).await;
    in_time(async { tokio::join!(exchange(client), exchange(server)) }).await;
}

#[tokio::test]
async fn the_longest_timeouts_are_no_overflow() {
    let forever =
        config().idle_timeout(Duration::MAX).connect_timeout(Duration::MAX).max_connections(usize::MAX);
    for config in [forever.clone(), forever.offload(false).socket_buffer(usize::MAX)] {
        let (client, mut server) = pair(config).await;
        in_time(client.close()).await.unwrap();
        assert_eq!(server.read_bytes().await.unwrap(), None);
    }
}

#[test]
fn errors_have_the_kinds_that_tcp_gives() {
    use ErrorKind::*;
    for (error, kind) in [
        (Error::PortClosed, ConnectionRefused),
        (Error::Busy, ConnectionRefused),
        (Error::NoAnswer(Duration::ZERO), TimedOut),
        (Error::TimedOut(Duration::ZERO), TimedOut),
        (Error::Stalled(Duration::ZERO), TimedOut),
        (Error::BlockedLocally, PermissionDenied),
        (Error::Prohibited, HostUnreachable),
        (Error::MtuTooSmall, HostUnreachable),
        (Error::Reset, ConnectionReset),
        (Error::Panicked("\x1b[2J".into()), ConnectionAborted),
        (Error::WrongKey, PermissionDenied),
        (Error::WrongKindOfKey, PermissionDenied),
        (Error::WrongVersion(2), Unsupported),
        (Error::ClosedByPeer, BrokenPipe),
        (Error::Closed, BrokenPipe),
        (Error::Aborted { code: 1, reason: "\x1b[2J".into() }, ConnectionReset),
        (Error::Violation("\x1b[2J".into()), InvalidData),
    ] {
        let wrapped = std::io::Error::from(error.clone());
        assert_eq!((wrapped.kind(), Error::of(&wrapped)), (kind, Some(&error)));
        assert!(!wrapped.to_string().contains('\x1b'));
    }
}
