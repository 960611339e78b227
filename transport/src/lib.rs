//! A reliable, encrypted byte stream over UDP that fills a link without filling its queue.
//!
//! [`Listener`] and [`Connection`] follow tokio's TCP types, with a [`Config`] that holds the key.
//! An [`Endpoint`] does both jobs on one socket. Nothing needs tuning to the path.
//!
//! ```
//! use tokio::io::{AsyncReadExt, AsyncWriteExt};
//! use vx_transport::{Config, Connection, Key, Listener};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> std::io::Result<()> {
//! let config = Config::new(Key::generate());
//! let listener = Listener::bind("127.0.0.1:0", config.clone()).await?;
//!
//! let mut client = Connection::connect(listener.local_addr()?, config).await?;
//! client.write_all(b"hello").await?;
//! client.shutdown().await?; // The listener's end now has every byte.
//!
//! let (mut server, _) = listener.accept().await?;
//! let mut text = String::new();
//! server.read_to_string(&mut text).await?;
//! assert_eq!(text, "hello");
//! # Ok(())
//! # }
//! ```
//!
//! # Differences from TCP
//!
//! | | TCP | vx |
//! |---|---|---|
//! | Exit after a write | the kernel goes on delivering | delivery stops: await [`Connection::close`] or [`wait_idle`] first |
//! | `shutdown` | returns at once | returns when the peer has every byte |
//! | Unread data | a few MiB each way | 4 MiB each way, within the listener's memory limit |
//! | A silent peer | unnoticed while idle | an error after 30 s, since keep-alives are always on |
//! | A blocked runtime | the kernel still answers | the peer sees silence |
//! | A listener's port | free once it is dropped | free once [`Listener::close`] returns, or its last connection ends |
//!
//! # More
//!
//! [`congestion`] has the controllers and the trait for writing one, and [`model`] the closed forms
//! of their papers. The feature `netem` adds an emulated link, as a UDP relay and in virtual time.
//! The feature `serde` lets keys be serialized.
#![warn(missing_docs)]

pub mod congestion;
#[cfg(all(any(test, fuzzing), feature = "netem"))]
#[doc(hidden)]
pub mod fuzz;
pub mod model;
#[cfg(feature = "netem")]
pub mod netem;
pub mod units;

mod config;
mod connection;
mod crypto;
mod datagram;
mod endpoint;
mod error;
mod net;
#[cfg(all(test, feature = "netem"))]
mod protocol_tests;
mod quota;
mod ranges;
mod recovery;
mod stats;
mod stream;
#[cfg(test)]
mod testing;
mod time;
mod wire;

pub use config::Config;
pub use crypto::{Auth, Key, KeyError, KeyPair, PublicKey};
pub use error::Error;
pub use net::{Connection, Endpoint, Handle, Listener, ReadHalf, WriteHalf, wait_idle};
pub use stats::{EndpointStats, Limited, Stats};
pub use time::Time;
