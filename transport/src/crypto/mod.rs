//! Keys, the handshake and packet protection. Every primitive comes from `snow`, `aws-lc-rs` or `aegis`.

mod auth;
mod cipher;
mod cookie;
mod entropy;
mod keys;
mod noise;
mod primitives;
mod protection;
mod replay;
mod reset;
mod secret;
#[cfg(feature = "serde")]
mod serialize;
mod truncate;

pub use auth::Auth;
pub(crate) use cipher::{Inauthentic, fastest_suite};
pub(crate) use cookie::{CookieKey, rejection_digest};
pub(crate) use entropy::Entropy;
pub use keys::{Key, KeyError, KeyPair, PublicKey};
pub(crate) use noise::{Initiator, Session, respond};
#[cfg(test)]
pub(crate) use protection::EPOCH_BITS;
pub(crate) use protection::{Opener, Sealer};
pub(crate) use replay::ReplayWindow;
pub(crate) use reset::{ResetKey, is_proven, reset_for};
