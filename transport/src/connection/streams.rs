//! Reading and writing, as the application sees them.

use std::task::Poll;

use bytes::Bytes;

use super::Connection;
use super::lifecycle::Lifecycle;
use crate::Error;

impl Connection {
    /// Takes from the front of `bytes` without copying. Returns how much: zero if there is no room.
    pub fn write(&mut self, bytes: &mut Bytes) -> Result<usize, Error> {
        let len = bytes.len().min(self.room()?);
        self.sender.buffer.share(bytes.split_to(len));
        Ok(len)
    }

    pub fn write_copy(&mut self, bytes: &[u8]) -> Result<usize, Error> {
        let len = bytes.len().min(self.room()?);
        self.sender.buffer.copy(&bytes[..len]);
        Ok(len)
    }

    /// Whether a write would fail, or take enough to be worth waking the writer for.
    pub fn is_writable(&self) -> bool {
        self.write_failure().is_some() || self.sender.wants_data()
    }

    /// Ends the outgoing stream.
    pub fn finish(&mut self) {
        self.sender.buffer.finish();
    }

    pub fn is_finished(&self) -> bool {
        self.sender.buffer.is_finished()
    }

    /// Whether the peer has the whole of the finished stream.
    pub fn delivered(&self) -> Poll<Result<(), Error>> {
        match self.write_failure() {
            _ if self.sender.buffer.is_end_acked() => Poll::Ready(Ok(())),
            // It has every byte, and did not wait to hear that there were no more.
            Some(Error::ClosedByPeer) if self.sender.buffer.outstanding() == 0 => Poll::Ready(Ok(())),
            Some(cause) => Poll::Ready(Err(cause.clone())),
            None => Poll::Pending,
        }
    }

    /// The next bytes, or `None` at the end of a stream that arrived whole.
    pub fn read(&mut self) -> Poll<Result<Option<Bytes>, Error>> {
        self.read_up_to(usize::MAX)
    }

    /// `max` is not zero.
    pub fn read_up_to(&mut self, max: usize) -> Poll<Result<Option<Bytes>, Error>> {
        let end = match (self.inbound.stream.read(max), self.lifecycle.cause()) {
            (Some(bytes), _) => return Poll::Ready(Ok(Some(bytes))),
            _ if self.inbound.stream.is_read_to_end() => Ok(None),
            (None, Some(cause)) => Err(cause.clone()),
            (None, None) => return Poll::Pending,
        };
        self.inbound.window.close();
        Poll::Ready(end)
    }

    pub fn is_readable(&self) -> bool {
        let stream = &self.inbound.stream;
        stream.readable() > 0 || stream.is_read_to_end() || self.cause().is_some()
    }

    /// Whether reads and writes have made something to send that no timer or packet will prompt.
    pub fn wants_transmit(&self) -> bool {
        self.sender.wants_transmit() || self.inbound.window.is_update_due(&self.inbound.stream)
    }

    /// Drops what is unread. The peer's writes fail from now on, rather than wait for a reader.
    pub fn stop_reading(&mut self) {
        self.inbound.stream.abandon();
        self.inbound.window.close();
    }

    /// The application is gone: deliver what it wrote, then close.
    pub fn release(&mut self) {
        self.finish();
        self.stop_reading();
        self.lifecycle.release();
    }

    /// Whether it is still delivering for an application that has gone.
    pub fn is_released(&self) -> bool {
        matches!(self.lifecycle, Lifecycle::Released)
    }

    /// Why nothing more can be sent, once that is so.
    fn write_failure(&self) -> Option<&Error> {
        self.cause().or(self.sender.buffer.is_abandoned().then_some(&Error::ClosedByPeer))
    }

    fn room(&self) -> Result<usize, Error> {
        match self.write_failure() {
            Some(cause) => Err(cause.clone()),
            None if self.is_finished() => Err(Error::Closed),
            None => Ok(self.sender.room() as usize),
        }
    }
}
