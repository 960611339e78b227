//! The connection that applications hold.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::halves::{self, ReadHalf, WriteHalf};
use super::handle::Handle;
use super::shared::Shared;
use crate::{Stats, connection};

/// A reliable, encrypted byte stream in each direction, used as a [`tokio::net::TcpStream`] is.
///
/// # Ending
///
/// - `shutdown` ends the outgoing stream. It succeeds only once the peer has every byte.
/// - [`close`](Self::close) does that and ends the connection. Use it before the program exits.
/// - Dropping does the same in the background, as with TCP, but only while the runtime lives:
///   see [`wait_idle`](crate::wait_idle).
/// - A writer that gives up halfway should [`abort`](Handle::abort), or its reader will see a clean
///   end. A writer that panics, or whose runtime stops, aborts by itself.
/// - Once this end has closed or been dropped, the peer's writes fail.
///
/// A read gives the end of the stream only when all of it has arrived. If the connection is cut,
/// reads give what arrived in order and then an [`Error`](crate::Error).
///
/// Keep-alives hold an idle connection open, and a peer that stops answering is an error after
/// [`Config::idle_timeout`](crate::Config::idle_timeout).
/// Reads, `write` and `shutdown` are cancel-safe.
#[derive(Debug)]
pub struct Connection {
    reader: ReadHalf,
    writer: WriteHalf,
    /// Its socket serves nothing else, and closes with it.
    pub(super) owns_socket: bool,
}

impl Connection {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        let (reader, writer) = halves::halves(shared);
        Self { reader, writer, owns_socket: false }
    }

    /// See [`ReadHalf::read_bytes`].
    pub async fn read_bytes(&mut self) -> io::Result<Option<Bytes>> {
        self.reader.read_bytes().await
    }

    /// See [`WriteHalf::write_bytes`].
    pub async fn write_bytes(&mut self, bytes: Bytes) -> io::Result<()> {
        self.writer.write_bytes(bytes).await
    }

    /// Borrows both halves, to read and write at once.
    pub fn split(&mut self) -> (&mut ReadHalf, &mut WriteHalf) {
        (&mut self.reader, &mut self.writer)
    }

    /// Gives both halves away, for separate tasks. The connection lasts while either does.
    pub fn into_split(self) -> (ReadHalf, WriteHalf) {
        (self.reader, self.writer)
    }

    /// Stops reading, delivers what was written, and ends the connection. Succeeds as `shutdown` does.
    pub async fn close(mut self) -> io::Result<()> {
        let handle = self.handle();
        // Otherwise two ends that close with their windows full would wait for each other.
        handle.0.command(connection::Connection::stop_reading);
        let delivered = std::future::poll_fn(|cx| Pin::new(&mut self.writer).poll_shutdown(cx)).await;
        let owns_socket = self.owns_socket;
        drop(self);
        handle.closed().await;
        if owns_socket && handle.0.lock().is_removed {
            handle.0.socket.closed().await;
        }
        delivered
    }

    /// A handle that outlives a move or a split.
    pub fn handle(&self) -> Handle {
        self.reader.handle()
    }

    /// See [`Handle::stats`].
    pub fn stats(&self) -> Stats {
        self.handle().stats()
    }

    /// See [`Handle::peer_addr`].
    pub fn peer_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.handle().peer_addr())
    }

    /// The address of this end when the connection was made, even if its socket is bound to all.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.handle().0.local_addr)
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.reader).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.writer).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.writer).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.writer.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.writer).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.writer).poll_shutdown(cx)
    }
}
