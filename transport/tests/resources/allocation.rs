//! Buffers and queues grow to their working size, and from then on nothing is allocated.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use vx_transport::{Config, Connection};

use crate::{BLOCK, config, heap, in_time, pair, share};

/// Some 6,000 packets.
const STRETCH: usize = 8 << 20;
/// A hiccup of the host may make a queue grow once more, so there are several chances.
const STRETCHES: usize = 20;

/// Fails unless a whole stretch passes without one allocation at either end.
async fn settles(config: Config, mut stretch: impl AsyncFnMut(&mut Connection, &mut Connection)) {
    let (mut client, mut server) = pair(config).await;
    let mut counts = Vec::new();
    while counts.last() != Some(&0) {
        assert!(counts.len() < STRETCHES, "allocations in each stretch: {counts:?}");
        let before = heap::allocations();
        stretch(&mut client, &mut server).await;
        counts.push(heap::allocations() - before);
    }
}

#[tokio::test]
async fn sharing_bytes_allocates_nothing() {
    settles(config(), async |client, server| share(client, server, STRETCH).await).await;
}

#[tokio::test]
async fn sending_without_offload_allocates_nothing() {
    settles(config().offload(false), async |client, server| share(server, client, STRETCH).await).await;
}

#[tokio::test]
async fn copying_bytes_allocates_nothing() {
    let mut buffer = BLOCK.to_vec();
    settles(config(), async |client, server| {
        let writing = async {
            for _ in 0..STRETCH / BLOCK.len() {
                client.write_all(&BLOCK).await.unwrap();
            }
        };
        let reading = async {
            for _ in 0..STRETCH / BLOCK.len() {
                server.read_exact(&mut buffer).await.unwrap();
            }
        };
        in_time(async { tokio::join!(writing, reading) }).await;
    })
    .await;
}

#[tokio::test]
async fn an_exchange_of_small_messages_allocates_nothing() {
    settles(config(), async |client, server| {
        let mut message = [0; 64];
        for _ in 0..2000 {
            client.write_all(&message).await.unwrap();
            in_time(server.read_exact(&mut message)).await.unwrap();
            server.write_all(&message).await.unwrap();
            in_time(client.read_exact(&mut message)).await.unwrap();
        }
    })
    .await;
}
