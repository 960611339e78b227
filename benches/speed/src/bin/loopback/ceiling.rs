//! The most that any encrypted UDP transport could move: batches of sealed datagrams from one
//! thread to another, with no acknowledgments, no ordering and no stream.

use std::io::IoSliceMut;
use std::net::{SocketAddr, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use aegis::aegis128l::{Aegis128L, Key, Nonce};
use anyhow::Context;
use quinn_udp::{RecvMeta, Transmit, UdpSocketState};
use socket2::SockRef;
use vx_speed::DATAGRAM;

/// As many datagrams as fit in one system call.
const BATCH: usize = 65_000 / DATAGRAM;
const TAG: usize = 16;
const KEY: Key = [0; _];
/// After this much silence, the sender has finished.
const SILENCE: Duration = Duration::from_millis(100);

/// Bits of plaintext per second.
pub fn rate(span: Duration) -> anyhow::Result<f64> {
    let (outgoing, incoming) = (Socket::open()?, Socket::open()?);
    thread::scope(|scope| {
        let receiver = scope.spawn(|| incoming.receive());
        outgoing.send(incoming.io.local_addr()?, span)?;
        Ok(receiver.join().expect("the receiver panicked")? as f64 * 8.0 / span.as_secs_f64())
    })
}

struct Socket {
    io: UdpSocket,
    state: UdpSocketState,
}

impl Socket {
    fn open() -> anyhow::Result<Self> {
        let io = UdpSocket::bind("127.0.0.1:0")?;
        let state = UdpSocketState::new((&io).into())?;
        SockRef::from(&io).set_recv_buffer_size(8 << 20)?;
        io.set_nonblocking(false)?;
        io.set_read_timeout(Some(SILENCE))?;
        Ok(Self { io, state })
    }

    fn send(&self, destination: SocketAddr, span: Duration) -> anyhow::Result<()> {
        let (mut batch, mut numbers, start) = (vec![0; BATCH * DATAGRAM], 0u64.., Instant::now());
        while start.elapsed() < span {
            for (datagram, number) in batch.chunks_mut(DATAGRAM).zip(&mut numbers) {
                let (nonce, body, tag) = parts(datagram)?;
                nonce[..8].copy_from_slice(&number.to_be_bytes());
                *tag = Aegis128L::new(&KEY, nonce).encrypt_in_place(body, &[]);
            }
            let segment_size = Some(DATAGRAM);
            let transmit = Transmit { destination, ecn: None, contents: &batch, segment_size, src_ip: None };
            self.state.try_send((&self.io).into(), &transmit)?;
        }
        Ok(())
    }

    fn receive(&self) -> anyhow::Result<usize> {
        let (mut batch, mut meta, mut total) = (vec![0; 64 << 10], [RecvMeta::default()], 0);
        while self.state.recv((&self.io).into(), &mut [IoSliceMut::new(&mut batch)], &mut meta).is_ok() {
            for datagram in batch[..meta[0].len].chunks_exact_mut(DATAGRAM) {
                let (nonce, body, tag) = parts(datagram)?;
                Aegis128L::new(&KEY, nonce).decrypt_in_place(body, tag, &[])?;
                total += body.len();
            }
        }
        Ok(total)
    }
}

/// A datagram is its nonce, its body and its tag.
fn parts(datagram: &mut [u8]) -> anyhow::Result<(&mut Nonce, &mut [u8], &mut [u8; TAG])> {
    let (nonce, rest) = datagram.split_first_chunk_mut().context("no room for a nonce")?;
    let (body, tag) = rest.split_last_chunk_mut().context("no room for a tag")?;
    Ok((nonce, body, tag))
}
