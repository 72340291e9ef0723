//! Integer conversions that say whether they may lose bits.

/// Converts a number that an earlier check has bounded. A value out of range is a bug in that
/// check, and must stop the build rather than reach an image cut short.
#[track_caller]
pub(crate) fn fit<T: TryFrom<U>, U: Copy + std::fmt::Display>(value: U) -> T {
    match T::try_from(value) {
        Ok(narrow) => narrow,
        Err(_) => panic!("{value} does not fit {}", std::any::type_name::<T>()),
    }
}

/// The low and high halves, for fields that the format stores apart.
#[expect(clippy::cast_possible_truncation, reason = "both halves are returned")]
pub(crate) fn split64(value: u64) -> (u32, u32) {
    (value as u32, (value >> 32) as u32)
}

/// The low and high halves, for fields that the format stores apart.
#[expect(clippy::cast_possible_truncation, reason = "both halves are returned")]
pub(crate) fn split32(value: u32) -> (u16, u16) {
    (value as u16, (value >> 16) as u16)
}

/// A number from the halves that the format stores apart.
pub(crate) fn join64(lo: impl Into<u32>, hi: impl Into<u32>) -> u64 {
    u64::from(hi.into()) << 32 | u64::from(lo.into())
}

/// A number from the halves that the format stores apart.
pub(crate) fn join32(lo: impl Into<u16>, hi: impl Into<u16>) -> u32 {
    u32::from(hi.into()) << 16 | u32::from(lo.into())
}

/// The number of blocks of data, followed by the number of blocks in each level of the tree, from
/// the lowest up to the root.
pub(crate) fn level_sizes(data_blocks: u64, hashes_per_block: u64) -> impl Iterator<Item = u64> {
    let above = move |&blocks: &u64| (blocks > 1).then(|| blocks.div_ceil(hashes_per_block));
    std::iter::successors(Some(data_blocks), above)
}
