//! What connections cost: allocations, memory and packets. Time is for the benchmarks.

mod allocation;
mod crowd;
mod heap;
mod memory;
mod packets;

use std::time::Duration;

use bytes::Bytes;
use vx_transport::{Config, Connection, Key, Listener};

/// Only a hang takes this long.
const DEADLINE: Duration = Duration::from_secs(120);
/// The UDP payload that fills a 1500-byte IPv4 packet.
const ETHERNET: usize = 1472;

static BLOCK: [u8; 64 << 10] = [7; _];

async fn in_time<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(DEADLINE, work).await.expect("no hang")
}

/// Waits for something that nothing announces.
async fn until(mut holds: impl FnMut() -> bool) {
    in_time(async {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    })
    .await;
}

fn config() -> Config {
    Config::new(Key::generate()).max_packet_size(ETHERNET)
}

/// A client and the listener's end of it.
async fn pair(config: Config) -> (Connection, Connection) {
    let listener = Listener::bind("127.0.0.1:0", config.clone()).await.unwrap();
    let client = Connection::connect(listener.local_addr().unwrap(), config).await.unwrap();
    (client, in_time(listener.accept()).await.unwrap().0)
}

/// Sends `len` bytes, a whole number of blocks, without a copy at either end.
async fn share(from: &mut Connection, to: &mut Connection, len: usize) {
    let writing = async {
        for _ in 0..len / BLOCK.len() {
            from.write_bytes(Bytes::from_static(&BLOCK)).await.unwrap();
        }
    };
    in_time(async { tokio::join!(writing, discard(to, len)) }).await;
}

async fn discard(from: &mut Connection, len: usize) {
    let mut read = 0;
    while read < len {
        read += from.read_bytes().await.unwrap().expect("the stream goes on").len();
    }
}
