//! An echo server, and one client of it: `cargo run --example echo`.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use vx_transport::{Config, Connection, Key, Listener};

#[tokio::main]
async fn main() -> io::Result<()> {
    // Across machines, pass `key.to_text()` over and read it back with `str::parse`.
    let config = Config::new(Key::generate());
    let listener = Listener::bind("127.0.0.1:0", config.clone()).await?;
    let address = listener.local_addr()?;
    tokio::spawn(async move {
        while let Ok((connection, _)) = listener.accept().await {
            tokio::spawn(echo(connection));
        }
    });

    let mut connection = Connection::connect(address, config).await?;
    connection.write_all(b"Is anybody there?").await?;
    connection.shutdown().await?;
    let mut answer = String::new();
    connection.read_to_string(&mut answer).await?;
    assert_eq!(answer, "Is anybody there?");
    println!("{answer} (after {:?})", connection.stats().rtt);
    connection.close().await
}

async fn echo(mut connection: Connection) -> io::Result<()> {
    while let Some(bytes) = connection.read_bytes().await? {
        connection.write_bytes(bytes).await?;
    }
    connection.close().await
}
