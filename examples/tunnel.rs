//! Forwards TCP ports over one vx connection, so that any program gets vx's short queues.
//!
//! ```sh
//! export VX_KEY=...   # at both ends, from `vx-recv --new-key`
//! cargo run --example tunnel -- serve '[::]:5302' localhost:22 localhost:80
//! cargo run --example tunnel -- forward far.example:5302 127.0.0.1:2222=localhost:22
//! ssh -p 2222 127.0.0.1
//! ```
//!
//! Each TCP connection is one yamux stream, which starts with the name of its target. As with
//! `ssh -L`, a connection that is cut reaches the TCP peer as an ordinary close.

use std::collections::HashSet;
use std::future::poll_fn;
use std::sync::Arc;

use anyhow::{Context, ensure};
use clap::Parser;
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_util::compat::{Compat, FuturesAsyncReadCompatExt, TokioAsyncReadCompatExt};
use vx_transport::{Config, Connection, Key, Listener};
use yamux::Mode;

/// Further connections wait. This is well below the 256 unacknowledged streams at which yamux makes
/// the opener wait, and the 512 at which it ends the tunnel.
const MAX_STREAMS: usize = 128;

type Stream = Compat<yamux::Stream>;

/// Forwards TCP ports over one vx connection. Both ends take the key from VX_KEY.
#[derive(Parser)]
enum Command {
    /// Accept tunnels at a UDP address, and let them reach these targets only
    Serve {
        address: String,
        #[arg(required = true, value_name = "HOST:PORT")]
        targets: Vec<String>,
    },
    /// Open a tunnel to a server, and forward each local TCP address to a target there
    Forward {
        server: String,
        #[arg(required = true, value_name = "LOCAL:PORT=HOST:PORT")]
        ports: Vec<String>,
    },
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let command = Command::parse();
    let key: Key = std::env::var("VX_KEY").context("VX_KEY")?.parse().context("VX_KEY")?;
    match command {
        Command::Serve { address, targets } => serve(&address, targets, Config::new(key)).await,
        Command::Forward { server, ports } => forward(&server, &ports, Config::new(key)).await,
    }
}

async fn serve(address: &str, targets: Vec<String>, config: Config) -> anyhow::Result<()> {
    let listener =
        Listener::bind(address, config).await.with_context(|| format!("cannot listen on {address}"))?;
    eprintln!("Serving at {}", listener.local_addr()?);
    let allowed = Arc::new(HashSet::from_iter(targets));
    loop {
        let (connection, _) = listener.accept().await?;
        tokio::spawn(report(serve_tunnel(connection, allowed.clone())));
    }
}

async fn serve_tunnel(connection: Connection, allowed: Arc<HashSet<String>>) -> anyhow::Result<()> {
    let mut tunnel = yamux::Connection::new(connection.compat(), yamux::Config::default(), Mode::Server);
    while let Some(stream) = poll_fn(|cx| tunnel.poll_next_inbound(cx)).await {
        tokio::spawn(report(serve_stream(stream?.compat(), allowed.clone())));
    }
    Ok(())
}

async fn serve_stream(mut stream: Stream, allowed: Arc<HashSet<String>>) -> anyhow::Result<()> {
    let mut target = vec![0; stream.read_u8().await?.into()];
    stream.read_exact(&mut target).await?;
    let target = String::from_utf8(target)?;
    ensure!(allowed.contains(&target), "{target:?} is not one of the targets");
    let tcp = TcpStream::connect(&target).await.with_context(|| format!("cannot connect to {target}"))?;
    splice(tcp, stream).await
}

async fn forward(server: &str, ports: &[String], config: Config) -> anyhow::Result<()> {
    let connection =
        Connection::connect(server, config).await.with_context(|| format!("cannot connect to {server}"))?;
    let (arrivals, mut arrived) = mpsc::channel(1);
    for port in ports {
        let (local, target) = port.split_once('=').context("write a port as LOCAL:PORT=HOST:PORT")?;
        let header =
            [&[u8::try_from(target.len()).context("the target is too long")?], target.as_bytes()].concat();
        let listener = TcpListener::bind(local).await.with_context(|| format!("cannot listen on {local}"))?;
        eprintln!("Forwarding {} to {target}", listener.local_addr()?);
        tokio::spawn(report(accept_tcp(listener, header, arrivals.clone())));
    }

    let mut tunnel = yamux::Connection::new(connection.compat(), yamux::Config::default(), Mode::Client);
    let mut streams = JoinSet::new();
    loop {
        // yamux does its I/O only while it is polled for inbound streams.
        tokio::select! {
            inbound = poll_fn(|cx| tunnel.poll_next_inbound(cx)) => {
                inbound.context("the server closed the tunnel")?.context("the tunnel failed")?;
            }
            Some((tcp, header)) = arrived.recv(), if streams.len() < MAX_STREAMS => {
                let stream = poll_fn(|cx| tunnel.poll_new_outbound(cx)).await?;
                streams.spawn(report(forward_stream(tcp, header, stream.compat())));
            }
            Some(_) = streams.join_next() => {}
        }
    }
}

async fn accept_tcp(
    listener: TcpListener,
    header: Vec<u8>,
    arrivals: mpsc::Sender<(TcpStream, Vec<u8>)>,
) -> anyhow::Result<()> {
    loop {
        let (tcp, _) = listener.accept().await?;
        arrivals.send((tcp, header.clone())).await?;
    }
}

async fn forward_stream(tcp: TcpStream, header: Vec<u8>, mut stream: Stream) -> anyhow::Result<()> {
    stream.write_all(&header).await?;
    splice(tcp, stream).await
}

async fn splice(mut tcp: TcpStream, mut stream: Stream) -> anyhow::Result<()> {
    tcp.set_nodelay(true)?;
    copy_bidirectional(&mut tcp, &mut stream).await?;
    Ok(())
}

async fn report(task: impl Future<Output = anyhow::Result<()>>) {
    if let Err(error) = task.await {
        eprintln!("{error:#}");
    }
}
