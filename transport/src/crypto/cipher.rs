//! The ciphers that protect packets, behind one interface.

use aegis::aegis128l::Aegis128L;
use aws_lc_rs::aead::{AES_128_GCM, Aad, Algorithm, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use zeroize::Zeroizing;

use super::secret::KEY_LEN;
use super::truncate::leading;
use crate::wire::{Suite, TAG};

/// The longest nonce of any suite. One with a shorter nonce takes the first bytes of the IV.
pub(super) const IV_LEN: usize = 16;

/// A key and an IV, from which each packet's number gives its nonce.
pub(super) struct Cipher {
    key: Key,
    iv: Zeroizing<[u8; IV_LEN]>,
}

enum Key {
    Aegis(Zeroizing<aegis::aegis128l::Key>),
    AwsLc(LessSafeKey),
}

/// The packet is corrupt or forged, and its body is now garbage.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Inauthentic;

/// The best suite that this CPU has instructions for.
pub(crate) fn fastest_suite() -> Suite {
    // libaegis uses x86's AES instructions only together with AVX.
    let (has_aes, has_aegis) = cfg_select! {
        any(target_arch = "x86", target_arch = "x86_64") => {
            (std::arch::is_x86_feature_detected!("aes"), std::arch::is_x86_feature_detected!("avx"))
        }
        target_arch = "aarch64" => { (std::arch::is_aarch64_feature_detected!("aes"), true) }
        _ => { (false, false) }
    };
    match (has_aes, has_aegis) {
        (true, true) => Suite::Aegis128L,
        (true, false) => Suite::Aes128Gcm,
        (false, _) => Suite::ChaCha20Poly1305,
    }
}

impl Cipher {
    pub fn new(suite: Suite, key: &[u8; KEY_LEN], iv: Zeroizing<[u8; IV_LEN]>) -> Self {
        let aws_lc = |algorithm: &'static Algorithm| {
            let key = UnboundKey::new(algorithm, &key[..algorithm.key_len()]);
            Key::AwsLc(LessSafeKey::new(key.expect("the key has the cipher's length")))
        };
        let key = match suite {
            Suite::Aegis128L => Key::Aegis(Zeroizing::new(leading(key))),
            Suite::Aes128Gcm => aws_lc(&AES_128_GCM),
            Suite::ChaCha20Poly1305 => aws_lc(&CHACHA20_POLY1305),
        };
        Self { key, iv }
    }

    /// Encrypts `body` in place, and returns the tag.
    pub fn seal(&self, number: u64, header: &[u8], body: &mut [u8]) -> [u8; TAG] {
        match &self.key {
            Key::Aegis(key) => Aegis128L::new(key, &self.nonce(number)).encrypt_in_place(body, header),
            Key::AwsLc(key) => {
                let nonce = Nonce::assume_unique_for_key(self.nonce(number));
                let tag = key.seal_in_place_separate_tag(nonce, Aad::from(header), body);
                leading(tag.expect("a packet is within the cipher's limits"))
            }
        }
    }

    /// Decrypts a body that is followed by its tag in place, and returns the body.
    pub fn open<'a>(
        &self,
        number: u64,
        header: &[u8],
        sealed: &'a mut [u8],
    ) -> Result<&'a [u8], Inauthentic> {
        let body = match &self.key {
            Key::Aegis(key) => sealed.split_last_chunk_mut::<TAG>().and_then(|(body, tag)| {
                Aegis128L::new(key, &self.nonce(number)).decrypt_in_place(body, tag, header).ok()?;
                Some(body)
            }),
            Key::AwsLc(key) => {
                let nonce = Nonce::assume_unique_for_key(self.nonce(number));
                key.open_in_place(nonce, Aad::from(header), sealed).ok()
            }
        };
        body.map(|body| &*body).ok_or(Inauthentic)
    }

    fn nonce<const N: usize>(&self, number: u64) -> [u8; N] {
        let mut nonce: [u8; N] = leading(&self.iv[..]);
        nonce[N - 8..].iter_mut().zip(number.to_be_bytes()).for_each(|(byte, mask)| *byte ^= mask);
        nonce
    }
}
