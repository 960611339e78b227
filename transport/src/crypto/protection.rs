//! Packet protection: encrypting (sealing) and decrypting (opening) packets.
//!
//! The packet number determines the nonce, and its high bits select the key. Key updates therefore
//! need no signal that could be lost or reordered, and a nonce can repeat only if a packet number
//! does.

use std::mem;

use aws_lc_rs::hkdf::{HKDF_SHA256, KeyType, Prk};
use zeroize::Zeroizing;

use super::cipher::{Cipher, Inauthentic};
use super::secret::Secret;
use crate::wire::{Suite, TAG};

/// Each key protects 2²² packets, half of AES-GCM's confidentiality limit (RFC 9001, section 6.6).
pub(crate) const EPOCH_BITS: u32 = 22;
/// ChaCha20-Poly1305's limit on forged packets, over all of a connection's keys (RFC 9001, section
/// 6.6). The other suites' limits are higher.
const INTEGRITY_LIMIT: u64 = 1 << 36;

pub(crate) struct Sealer {
    key: PacketKey,
    ratchet: Ratchet,
    next_number: u64,
}

/// Decrypts packets of the previous, the current and the next key epoch.
pub(crate) struct Opener {
    previous: Option<PacketKey>,
    current: PacketKey,
    next: PacketKey,
    ratchet: Ratchet,
    forgeries: u64,
}

impl Sealer {
    pub(super) fn new(suite: Suite, secret: &Secret) -> Self {
        let mut ratchet = Ratchet { suite, secret: secret.clone(), epoch: 0 };
        Self { key: ratchet.next_key(), ratchet, next_number: 0 }
    }

    /// Seals `packet`, which is a header of `header_len` bytes, the body, and room for the tag.
    pub fn seal(&mut self, number: u64, header_len: usize, packet: &mut [u8]) {
        assert!(number >= self.next_number, "a nonce must never repeat");
        self.next_number = number + 1;
        while self.key.epoch < number >> EPOCH_BITS {
            self.key = self.ratchet.next_key();
        }
        let (header, rest) = packet.split_at_mut(header_len);
        let (body, tag) = rest.split_last_chunk_mut::<TAG>().expect("a packet has room for its tag");
        *tag = self.key.cipher.seal(number, header, body);
    }
}

impl Opener {
    pub(super) fn new(suite: Suite, secret: &Secret) -> Self {
        let mut ratchet = Ratchet { suite, secret: secret.clone(), epoch: 0 };
        Self { previous: None, current: ratchet.next_key(), next: ratchet.next_key(), ratchet, forgeries: 0 }
    }

    /// Whether so many packets have failed authentication that the connection must close.
    pub fn has_reached_integrity_limit(&self) -> bool {
        self.forgeries >= INTEGRITY_LIMIT
    }

    #[cfg(test)]
    pub fn reach_integrity_limit_after(&mut self, forgeries: u64) {
        self.forgeries = INTEGRITY_LIMIT - forgeries;
    }

    /// Decrypts the body of `packet` in place, and returns it.
    pub fn open<'a>(
        &mut self,
        number: u64,
        header_len: usize,
        packet: &'a mut [u8],
    ) -> Result<&'a [u8], Inauthentic> {
        let epoch = number >> EPOCH_BITS;
        let key =
            [&self.current, &self.next].into_iter().chain(&self.previous).find(|key| key.epoch == epoch);
        let (header, sealed) = packet.split_at_mut(header_len);
        let opened = key.ok_or(Inauthentic)?.cipher.open(number, header, sealed);
        let body = opened.inspect_err(|Inauthentic| self.forgeries += 1)?;
        if epoch == self.next.epoch {
            let next = mem::replace(&mut self.next, self.ratchet.next_key());
            self.previous = Some(mem::replace(&mut self.current, next));
        }
        Ok(body)
    }
}

struct PacketKey {
    epoch: u64,
    cipher: Cipher,
}

/// Derives each epoch's key in turn. Earlier keys cannot be derived from its state.
struct Ratchet {
    suite: Suite,
    secret: Secret,
    epoch: u64,
}

impl Ratchet {
    fn next_key(&mut self) -> PacketKey {
        let cipher = Cipher::new(self.suite, &self.expand(b"vx key"), self.expand(b"vx iv"));
        let packet_key = PacketKey { epoch: self.epoch, cipher };
        *self.secret = self.expand(b"vx next");
        self.epoch += 1;
        packet_key
    }

    fn expand<const N: usize>(&self, label: &[u8]) -> Zeroizing<[u8; N]> {
        let mut output = Zeroizing::new([0; N]);
        let secret = Prk::new_less_safe(HKDF_SHA256, &self.secret[..]);
        let filled = secret.expand(&[label], Length(N)).and_then(|material| material.fill(&mut *output));
        filled.expect("HKDF can make this many bytes");
        output
    }
}

struct Length(usize);

impl KeyType for Length {
    fn len(&self) -> usize {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::secret::KEY_LEN;

    const EPOCH: u64 = 1 << EPOCH_BITS;

    fn pair(suite: Suite) -> (Sealer, Opener) {
        let secret = Secret::new([1; KEY_LEN].into());
        (Sealer::new(suite, &secret), Opener::new(suite, &secret))
    }

    fn sealed(sealer: &mut Sealer, number: u64) -> Vec<u8> {
        let mut packet = [&b"headbody"[..], &[0; TAG]].concat();
        sealer.seal(number, 4, &mut packet);
        packet
    }

    #[test]
    fn a_change_to_any_bit_is_noticed() {
        for suite in [Suite::Aegis128L, Suite::Aes128Gcm, Suite::ChaCha20Poly1305] {
            let (mut sealer, mut opener) = pair(suite);
            let packet = sealed(&mut sealer, 5);
            for bit in 0..packet.len() * 8 {
                let mut damaged = packet.clone();
                damaged[bit / 8] ^= 1 << (bit % 8);
                assert_eq!(opener.open(5, 4, &mut damaged), Err(Inauthentic));
            }
            assert_eq!(opener.open(6, 4, &mut packet.clone()), Err(Inauthentic));
            assert_eq!(opener.open(5, 4, &mut packet.clone()), Ok(&b"body"[..]));
        }
    }

    #[test]
    fn late_packets_open_for_one_epoch_more() {
        let (mut sealer, mut opener) = pair(Suite::Aes128Gcm);
        let packets = [0, EPOCH, 2 * EPOCH].map(|number| (number, sealed(&mut sealer, number)));
        let opens = [2, 1, 0, 2, 1, 0].map(|epoch| {
            let (number, packet) = &packets[epoch];
            opener.open(*number, 4, &mut packet.clone()).is_ok()
        });
        assert_eq!(opens, [false, true, true, true, true, false]);
    }

    #[test]
    #[should_panic(expected = "a nonce must never repeat")]
    fn a_number_cannot_be_sealed_twice() {
        let (mut sealer, _) = pair(Suite::Aes128Gcm);
        sealed(&mut sealer, 3);
        sealed(&mut sealer, 3);
    }
}
