//! The transport parameters in each end's handshake message. Unknown ones are skipped.

use std::time::Duration;

use super::codec::{Malformed, Reader, Writer};
use super::{ConnectionId, ResetToken};

const ID: u64 = 1;
const CREDIT: u64 = 2;
const MAX_PACKET: u64 = 3;
const IDLE_TIMEOUT: u64 = 4;
const FAST_AES: u64 = 5;
const RESET_TOKEN: u64 = 6;
const FAST_AEGIS: u64 = 7;

/// The ciphers, slowest first. An end that offers one offers all before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Suite {
    ChaCha20Poly1305,
    Aes128Gcm,
    /// RFC 10032. It seals a packet in about half the time of AES-GCM.
    Aegis128L,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parameters {
    /// What packets to this end must be addressed to.
    pub id: ConnectionId,
    /// How many stream bytes the peer may send before any further credit.
    pub credit: u64,
    pub max_packet: u64,
    pub idle_timeout: Duration,
    /// The fastest cipher on this end's CPU.
    pub suite: Suite,
    pub reset_token: Option<ResetToken>,
}

impl Parameters {
    pub fn write(&self, writer: &mut Writer) {
        writer.record(ID, |body| body.bytes(&self.id.0));
        writer.record(CREDIT, |body| body.varint(self.credit));
        writer.record(MAX_PACKET, |body| body.varint(self.max_packet));
        let millis = self.idle_timeout.as_millis().try_into().unwrap_or(u64::MAX);
        writer.record(IDLE_TIMEOUT, |body| body.varint(millis));
        if self.suite >= Suite::Aes128Gcm {
            writer.record(FAST_AES, |_| {});
        }
        if let Some(token) = &self.reset_token {
            writer.record(RESET_TOKEN, |body| body.bytes(token));
        }
        if self.suite >= Suite::Aegis128L {
            writer.record(FAST_AEGIS, |_| {});
        }
    }

    pub fn parse(encoded: &[u8]) -> Result<Self, Malformed> {
        let (mut id, mut credit, mut max_packet, mut idle_timeout) = (None, None, None, None);
        let (mut suite, mut reset_token) = (Suite::ChaCha20Poly1305, None);
        let mut reader = Reader(encoded);
        while !reader.at_padding() {
            let (kind, mut body) = reader.record()?;
            match kind {
                ID => id = Some(ConnectionId(body.array()?)),
                CREDIT => credit = Some(body.varint()?),
                MAX_PACKET => max_packet = Some(body.varint()?),
                IDLE_TIMEOUT => idle_timeout = Some(Duration::from_millis(body.varint()?)),
                FAST_AES => suite = suite.max(Suite::Aes128Gcm),
                FAST_AEGIS => suite = Suite::Aegis128L,
                RESET_TOKEN => reset_token = Some(body.array()?),
                _ => {}
            }
        }
        Ok(Self {
            id: id.ok_or(Malformed)?,
            credit: credit.ok_or(Malformed)?,
            max_packet: max_packet.ok_or(Malformed)?,
            idle_timeout: idle_timeout.ok_or(Malformed)?,
            suite,
            reset_token,
        })
    }
}
