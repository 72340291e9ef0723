//! Structures as bytes: integers of a fixed byte order, and copying to and from buffers.

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// `__le16`. These integer types have no alignment, so a structure made of them has no padding.
pub(crate) type Le16 = zerocopy::little_endian::U16;
/// `__le32`.
pub(crate) type Le32 = zerocopy::little_endian::U32;
/// `__le64`.
pub(crate) type Le64 = zerocopy::little_endian::U64;
/// `__be16`. Of ext4, only the journal is big-endian.
pub(crate) type Be16 = zerocopy::big_endian::U16;
/// `__be32`.
pub(crate) type Be32 = zerocopy::big_endian::U32;
/// `__be64`.
pub(crate) type Be64 = zerocopy::big_endian::U64;

/// Copies `value` into `buf` at `offset`.
pub(crate) fn put<T: IntoBytes + Immutable + ?Sized>(buf: &mut [u8], offset: usize, value: &T) {
    let bytes = value.as_bytes();
    buf[offset..offset + bytes.len()].copy_from_slice(bytes);
}

/// Copies a value out of `buf` at `offset`, if all of it is there.
pub(crate) fn get<T: FromBytes>(buf: &[u8], offset: usize) -> Option<T> {
    Some(T::read_from_prefix(buf.get(offset..)?).ok()?.0)
}

/// Copies a structure from the start of `stored`. If `stored` is shorter, as a 128-byte inode or a
/// 32-byte group descriptor is, the remaining fields are zero.
pub(crate) fn zero_extended<T: FromBytes + IntoBytes>(stored: &[u8]) -> T {
    get(stored, 0).unwrap_or_else(|| {
        let mut value = T::new_zeroed();
        put(value.as_mut_bytes(), 0, stored);
        value
    })
}

/// A fixed-size text field, padded with zeros. The text must fit.
pub(crate) fn padded<const N: usize>(text: &[u8]) -> [u8; N] {
    let mut field = [0; N];
    put(&mut field, 0, text);
    field
}

/// Fails the build unless a structure has the size and the field offsets that the format gives it.
macro_rules! assert_layout {
    ($type:ty, $size:expr $(, $field:ident = $offset:expr)* $(,)?) => {
        const _: () = {
            assert!(size_of::<$type>() == $size);
            $(assert!(std::mem::offset_of!($type, $field) == $offset);)*
        };
    };
}
pub(crate) use assert_layout;

pub(crate) fn is_zero(bytes: &[u8]) -> bool {
    // Without an early exit inside it, each chunk is a few vector instructions.
    bytes.chunks(256).all(|chunk| chunk.iter().fold(0, |seen, byte| seen | byte) == 0)
}
