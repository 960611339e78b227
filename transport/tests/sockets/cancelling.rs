use std::collections::HashSet;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use vx_transport::{Connection, Listener};

use crate::{config, in_time, pair, random_bytes};

/// Polls `work` once, and drops it if it is not ready.
async fn impatiently<T>(cancelled: &mut u32, work: impl Future<Output = T>) -> Option<T> {
    tokio::select! {
        biased;
        outcome = work => return Some(outcome),
        () = std::future::ready(()) => *cancelled += 1,
    }
    tokio::task::yield_now().await;
    None
}

#[tokio::test]
async fn cancelled_reads_writes_and_shutdowns_lose_nothing() {
    // A window smaller than the data makes writes wait, however fast the path seems.
    let (mut client, mut server) = pair(config().max_window(256 << 10)).await;
    let (sent, mut read, mut cancelled) = (random_bytes(1, 4 << 20), Vec::new(), [0; 4]);
    let [writes, shutdowns, copies, shares] = &mut cancelled;
    let writing = async {
        let mut rest = &sent[..];
        while !rest.is_empty() {
            rest = &rest[impatiently(writes, client.write(rest)).await.map_or(0, Result::unwrap)..];
        }
        while impatiently(shutdowns, client.shutdown()).await.map(Result::unwrap).is_none() {}
    };
    let reading = async {
        loop {
            impatiently(copies, server.read_buf(&mut read)).await.map(Result::unwrap);
            match impatiently(shares, server.read_bytes()).await.map(Result::unwrap) {
                Some(None) => return,
                bytes => read.extend(bytes.flatten().unwrap_or_default()),
            }
        }
    };
    in_time(async { tokio::join!(writing, reading) }).await;
    assert!(read == sent && !cancelled.contains(&0), "{cancelled:?}");
}

#[tokio::test]
async fn cancelled_accepts_lose_no_client() {
    let (config, mut cancelled) = (config(), 0);
    let listener = Listener::bind("127.0.0.1:0", config.clone()).await.unwrap();
    let connect = || Connection::connect(listener.local_addr().unwrap(), config.clone());
    let clients: tokio::task::JoinSet<_> = (0..20).map(|_| connect()).collect();
    let mut accepted = HashSet::new();
    in_time(async {
        while accepted.len() < 20 {
            accepted.extend(
                impatiently(&mut cancelled, listener.accept()).await.map(|next| next.unwrap().1.port()),
            );
        }
    })
    .await;
    let ports =
        clients.join_all().await.into_iter().map(|client| client.unwrap().local_addr().unwrap().port());
    assert!(accepted == ports.collect() && cancelled > 0);
}
