//! On-disk structures, feature flags, checksums and directory hashes. No I/O.

pub mod acl;
pub mod block_map;
pub mod casefold;
pub mod checksum;
pub mod dirent;
pub mod extent;
pub mod fanout;
pub mod features;
pub mod geometry;
pub mod group;
pub mod hash;
pub mod htree;
pub mod inode;
pub mod journal;
pub mod mmp;
pub mod orphan;
pub mod quota;
pub mod superblock;
pub mod time;
pub mod units;
pub mod verity;
pub mod xattr;

use zerocopy::{FromBytes, Immutable, IntoBytes};

pub type Le16 = zerocopy::little_endian::U16;
pub type Le32 = zerocopy::little_endian::U32;
pub type Le64 = zerocopy::little_endian::U64;
pub type Be16 = zerocopy::big_endian::U16;
pub type Be32 = zerocopy::big_endian::U32;
pub type Be64 = zerocopy::big_endian::U64;

/// Copies `value` into `buf` at `offset`.
pub fn put<T: IntoBytes + Immutable + ?Sized>(buf: &mut [u8], offset: usize, value: &T) {
    let bytes = value.as_bytes();
    buf[offset..offset + bytes.len()].copy_from_slice(bytes);
}

/// Copies a value out of `buf` at `offset`, if all of it is there.
pub fn get<T: FromBytes>(buf: &[u8], offset: usize) -> Option<T> {
    Some(T::read_from_prefix(buf.get(offset..)?).ok()?.0)
}

/// A structure from as much of it as is stored, with zeros for the rest.
pub fn zero_extended<T: FromBytes + IntoBytes>(stored: &[u8]) -> T {
    let mut value = T::new_zeroed();
    put(value.as_mut_bytes(), 0, &stored[..stored.len().min(size_of::<T>())]);
    value
}

/// A fixed-size text field, padded with zeros. The text must fit.
pub fn padded<const N: usize>(text: &[u8]) -> [u8; N] {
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
use assert_layout;
