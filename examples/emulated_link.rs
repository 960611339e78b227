//! An application's own test, on real sockets across an emulated link:
//! `cargo run --example emulated_link`.
//!
//! In a project, turn `netem` on under `[dev-dependencies]` and make `main` a `#[tokio::test]`.

use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use vx_transport::netem::Relay;
use vx_transport::{Config, Connection, Key, Listener, Stats};

/// The application's client.
async fn upload(server: SocketAddr, config: Config, content: &[u8]) -> io::Result<Stats> {
    let mut connection = Connection::connect(server, config).await?;
    connection.write_all(content).await?;
    connection.shutdown().await?;
    Ok(connection.stats())
}

/// The application's server.
async fn receive(listener: &Listener) -> io::Result<Vec<u8>> {
    let ((mut connection, _), mut content) = (listener.accept().await?, Vec::new());
    connection.read_to_end(&mut content).await?;
    Ok(content)
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let config = Config::new(Key::generate());
    let listener = Listener::bind("127.0.0.1:0", config.clone()).await?;
    let link = "rate=50M,rtt=20ms,loss=3%,reorder=1%".parse()?;
    let relay = Relay::spawn("127.0.0.1:0".parse()?, listener.local_addr()?, link)?;

    let content = b"a line of the log\n".repeat(20_000);
    let (stats, received) =
        tokio::try_join!(upload(relay.local_addr(), config, &content), receive(&listener))?;

    assert!(received == content);
    assert!(stats.min_rtt >= Duration::from_millis(19) && stats.packets_retransmitted > 0);
    println!(
        "{} bytes arrived, though the link lost {} packets",
        received.len(),
        relay.report().forward.lost
    );
    Ok(())
}
