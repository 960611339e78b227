//! Connecting from a socket that serves one connection.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use tokio::net::ToSocketAddrs;

use super::address::canonical;
use super::connection::Connection;
use super::endpoint::{Endpoint, Services};
use super::happy_eyeballs::{self, Attempt};
use super::socket::Socket;
use crate::Config;

impl Connection {
    /// Connects from a socket of its own. If the name has several addresses, they are tried 250 ms
    /// apart and the first to answer is used.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime that has I/O and time enabled.
    pub async fn connect(address: impl ToSocketAddrs, config: Config) -> io::Result<Self> {
        happy_eyeballs::connect(address, config, dial_from_new_socket).await
    }
}

async fn dial_from_new_socket(attempt: Attempt) -> io::Result<Connection> {
    let is_ipv4 = canonical(attempt.remote).is_ipv4();
    let any = if is_ipv4 { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket =
        Socket::bind(attempt.config.local_address.unwrap_or(SocketAddr::new(any, 0)), &attempt.config)?;
    let endpoint = Endpoint::start(vec![socket], attempt.config.clone(), Services::DialOnly);
    let mut outcome = endpoint.clone().dial(attempt).await;
    match &mut outcome {
        Ok(connection) => connection.owns_socket = true,
        // The next attempt may need the same local port.
        Err(_) => endpoint.close().await,
    }
    outcome
}
