//! Truncation of hashes and MACs.

/// The first `N` bytes of a hash or a tag that is at least that long.
pub(super) fn leading<const N: usize>(bytes: impl AsRef<[u8]>) -> [u8; N] {
    std::array::from_fn(|index| bytes.as_ref()[index])
}
