//! The public API on real loopback sockets.

mod addressing;
mod cancelling;
mod connecting;
mod ending;
mod endpoints;
#[cfg(all(target_os = "linux", not(feature = "portable")))]
mod namespaces;
mod panics;
mod pressure;
mod restarts;
mod secrets;
mod steering;
mod streaming;

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use vx_transport::{Config, Connection, Error, Key, Listener};

/// Programs rely on these traits, which a new private field can silently take away.
const _: () = {
    use std::panic::{RefUnwindSafe, UnwindSafe};

    use vx_transport::{Endpoint, Handle, ReadHalf, WriteHalf};

    const fn has_auto_traits<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>() {}
    has_auto_traits::<(Connection, ReadHalf, WriteHalf, Handle, Listener, Endpoint)>();
};

/// Only a hang takes this long.
const DEADLINE: Duration = Duration::from_secs(120);

async fn in_time<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(DEADLINE, work).await.expect("no hang")
}

/// Waits for something that nothing announces.
async fn until(mut holds: impl FnMut() -> bool) {
    in_time(async {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    })
    .await;
}

/// Connected to itself, the socket keeps its port ours while the system refuses others' datagrams.
fn closed_port() -> std::net::UdpSocket {
    let holder = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    holder.connect(holder.local_addr().unwrap()).unwrap();
    holder
}

fn config() -> Config {
    Config::new(Key::generate())
}

/// A client and the listener's end of it.
async fn pair(config: Config) -> (Connection, Connection) {
    let listener = Listener::bind("127.0.0.1:0", config.clone()).await.unwrap();
    let client = Connection::connect(listener.local_addr().unwrap(), config).await.unwrap();
    (client, in_time(listener.accept()).await.unwrap().0)
}

/// Sends 100 KB, and checks that it arrives.
async fn cross(from: &mut Connection, to: &mut Connection) {
    let (sent, mut read) = (random_bytes(1, 100_000), vec![0; 100_000]);
    in_time(async { tokio::try_join!(from.write_all(&sent), to.read_exact(&mut read)) }).await.unwrap();
    assert!(read == sent);
}

fn cause(error: std::io::Error) -> Error {
    Error::of(&error).unwrap_or_else(|| panic!("not the transport's own error: {error}")).clone()
}

fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
