//! Quota files in the `vfsv1` format: 1 KiB blocks that hold a header, a radix tree with one level
//! for each byte of an id, and the records that the tree leads to.

use super::{Le16, Le32, Le64, assert_layout, put, zero_extended};
use crate::num::fit;
use std::collections::BTreeMap;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

pub const BLOCK: usize = 1024;
/// The block that holds the top of the tree.
pub const ROOT: usize = 1;
/// One level for each byte of an id.
const LEVELS: usize = size_of::<u32>();
const VERSION: u32 = 1;
const RECORDS_PER_BLOCK: usize = (BLOCK - size_of::<RecordsHeader>()) / size_of::<Record>();
const GRACE_SECONDS: u32 = 7 * 24 * 3600;

/// What a quota file counts usage by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum QuotaKind {
    /// The owner.
    User,
    /// The group.
    Group,
    /// The project id.
    Project,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub bytes: u64,
    pub inodes: u64,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Header {
    magic: Le32,
    version: Le32,
    block_grace: Le32,
    inode_grace: Le32,
    flags: Le32,
    blocks: Le32,
    first_empty_block: Le32,
    first_block_with_room: Le32,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RecordsHeader {
    next_with_room: Le32,
    previous_with_room: Le32,
    records: Le16,
    padding: [u8; 6],
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Record {
    id: Le32,
    padding: Le32,
    inode_limits: [Le64; 2],
    inodes: Le64,
    block_limits: [Le64; 2],
    bytes: Le64,
    grace_ends: [Le64; 2],
}

assert_layout!(Header, 32);
assert_layout!(RecordsHeader, 16);
assert_layout!(Record, 72, inodes = 24, bytes = 48);

fn magic(kind: QuotaKind) -> u32 {
    match kind {
        QuotaKind::User => 0xD9C0_1F11,
        QuotaKind::Group => 0xD9C0_1927,
        QuotaKind::Project => 0xD9C0_3F14,
    }
}

/// Whether the first block of a file has the magic number for `kind`.
pub fn has_magic(kind: QuotaKind, block: &[u8]) -> bool {
    zero_extended::<Header>(block).magic == magic(kind)
}

/// Whether the first block of a file announces `vfsv1`, and not the shorter records of `vfsv0`.
pub fn has_known_version(block: &[u8]) -> bool {
    zero_extended::<Header>(block).version == VERSION
}

/// The usage of `id` in a block of records. A slot of zeros is empty.
pub fn find_usage(block: &[u8; BLOCK], id: u32) -> Option<Usage> {
    let slots = block[size_of::<RecordsHeader>()..].chunks_exact(size_of::<Record>());
    let filled = slots.filter(|slot| slot.iter().any(|&byte| byte != 0));
    let record = filled.map(zero_extended::<Record>).find(|record| record.id == id)?;
    Some(Usage { bytes: record.bytes.get(), inodes: record.inodes.get() })
}

/// The whole file. Its length depends on the ids alone.
pub fn file(kind: QuotaKind, usage: &BTreeMap<u32, Usage>) -> Vec<u8> {
    let mut file = vec![0; (ROOT + 1) * BLOCK];
    let append = |file: &mut Vec<u8>| {
        file.resize(file.len() + BLOCK, 0);
        file.len() / BLOCK - 1
    };
    let link = |file: &mut [u8], node: usize, byte: u8, child: usize| {
        put(file, node * BLOCK + usize::from(byte) * size_of::<Le32>(), &Le32::new(fit(child)));
    };
    // Ids rise, so a new one shares the start of its path with the one before, and no other.
    let (mut path, mut previous) = ([ROOT; LEVELS], None::<[u8; LEVELS]>);
    let mut records = 0;
    for (place, (&id, used)) in usage.iter().enumerate() {
        let key = id.to_be_bytes();
        for level in 1..LEVELS {
            if previous.is_none_or(|previous| previous[..level] != key[..level]) {
                path[level] = append(&mut file);
                link(&mut file, path[level - 1], key[level - 1], path[level]);
            }
        }
        previous = Some(key);
        let slot = place % RECORDS_PER_BLOCK;
        if slot == 0 {
            records = append(&mut file);
        }
        link(&mut file, path[LEVELS - 1], key[LEVELS - 1], records);
        let header = RecordsHeader { records: Le16::new(fit(slot + 1)), ..FromZeros::new_zeroed() };
        let record = Record {
            id: id.into(),
            inodes: used.inodes.into(),
            bytes: used.bytes.into(),
            ..FromZeros::new_zeroed()
        };
        let block = &mut file[records * BLOCK..];
        put(block, 0, &header);
        put(block, size_of::<RecordsHeader>() + slot * size_of::<Record>(), &record);
    }
    let has_room = !usage.len().is_multiple_of(RECORDS_PER_BLOCK);
    let header = Header {
        magic: magic(kind).into(),
        version: VERSION.into(),
        block_grace: GRACE_SECONDS.into(),
        inode_grace: GRACE_SECONDS.into(),
        blocks: Le32::new(fit(file.len() / BLOCK)),
        first_block_with_room: Le32::new(if has_room { fit(records) } else { 0 }),
        ..FromZeros::new_zeroed()
    };
    put(&mut file, 0, &header);
    file
}
