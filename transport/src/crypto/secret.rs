//! How secret keys are held in memory.

use zeroize::Zeroizing;

pub(super) const KEY_LEN: usize = 32;

/// Wiped on drop, and boxed so that moving its owner leaves no copy behind.
pub(super) type Secret = Box<Zeroizing<[u8; KEY_LEN]>>;
