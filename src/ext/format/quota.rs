//! Quota files in the `vfsv1` format (`QFMT_VFS_V1`).
//!
//! A quota file is made of 1 KiB blocks, whatever the block size of the filesystem. After the
//! header comes a radix tree with one level for each byte of an id, highest byte first. A node of
//! the tree is an array of 256 block numbers, and the last level leads to blocks of records.
//!
//! ```text
//! block 0   block 1
//! Header    root -> node -> node -> node -> | RecordsHeader | Record | Record | ... |
//! ```

use crate::util::{Le16, Le32, Le64, assert_layout, fit, put, zero_extended};
use std::collections::{BTreeMap, BTreeSet};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

/// `1 << V2_DQBLKSIZE_BITS`: the bytes in a block of a quota file.
pub(crate) const BLOCK: usize = 1024;
/// `QT_TREEOFF`: the block that holds the root of the tree.
pub(crate) const ROOT: usize = 1;
/// `dqi_qtree_depth`: one level for each byte of an id.
pub(crate) const LEVELS: usize = size_of::<u32>();
/// The longest file that e2fsck reads.
const MAX_FILE: u64 = 1 << 31;
/// The `dqh_version` of `vfsv1`.
const VERSION: u32 = 1;
/// How many records fit in a block, as `qtree_dqstr_in_blk` computes it.
const RECORDS_PER_BLOCK: usize = (BLOCK - size_of::<RecordsHeader>()) / size_of::<Record>();
/// `MAX_DQ_TIME` and `MAX_IQ_TIME`: the default grace period, which is a week.
const GRACE_SECONDS: u32 = 7 * 24 * 3600;

/// What a quota file counts usage by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum QuotaKind {
    /// The owner (`USRQUOTA`).
    User,
    /// The group (`GRPQUOTA`).
    Group,
    /// The project id (`PRJQUOTA`).
    Project,
}

/// What one id is charged for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Usage {
    pub bytes: u64,
    pub inodes: u64,
}

/// What an administrator has set in a quota file. The default is no limits, and a week of grace.
#[derive(Clone, Debug, Default)]
pub(crate) struct Limits {
    /// `dqi_bgrace` and `dqi_igrace`.
    grace: Option<[Le32; 2]>,
    /// The records that have a limit.
    records: BTreeMap<u32, Record>,
}

impl Limits {
    /// The limits in a quota file. Parts of the tree that are missing or loop are passed over.
    pub(crate) fn of_file(file: &[u8]) -> Self {
        if !has_known_version(file) {
            return Self::default();
        }
        let records = records(file).map(|(_, record)| record).filter(Record::has_limit);
        let header: Header = zero_extended(file);
        Self {
            grace: Some([header.block_grace, header.inode_grace]),
            records: records.map(|record| (record.id.get(), record)).collect(),
        }
    }

    /// The ids that have a limit, and so need a record even if they own nothing.
    pub(crate) fn ids(&self) -> impl Iterator<Item = u32> {
        self.records.keys().copied()
    }
}

/// `v2_disk_dqheader`, followed by `v2_disk_dqinfo`.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Header {
    /// `dqh_magic`: it differs for each kind of quota.
    magic: Le32,
    /// `dqh_version`.
    version: Le32,
    /// `dqi_bgrace`: for how many seconds a soft limit on space may be exceeded.
    block_grace: Le32,
    /// `dqi_igrace`: the same for a soft limit on inodes.
    inode_grace: Le32,
    /// `dqi_flags`.
    flags: Le32,
    /// `dqi_blocks`: the length of the file, in its own blocks.
    blocks: Le32,
    /// `dqi_free_blk`: the start of the list of unused blocks.
    first_empty_block: Le32,
    /// `dqi_free_entry`: the start of the list of record blocks that have a free slot.
    first_block_with_room: Le32,
}

/// `qt_disk_dqdbheader`: the start of a block of records.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RecordsHeader {
    /// `dqdh_next_free`: the next block in the list that `dqi_free_entry` starts.
    next_with_room: Le32,
    /// `dqdh_prev_free`.
    previous_with_room: Le32,
    /// `dqdh_entries`: how many slots of this block are in use.
    records: Le16,
    /// `dqdh_pad1` and `dqdh_pad2`.
    padding: [u8; 6],
}

/// `v2r1_disk_dqblk`: the usage and limits of one id. A limit of zero means none.
#[derive(Clone, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Record {
    /// `dqb_id`: the uid, gid or project id.
    id: Le32,
    /// `dqb_pad`.
    padding: Le32,
    /// `dqb_ihardlimit` and `dqb_isoftlimit`.
    inode_limits: [Le64; 2],
    /// `dqb_curinodes`: how many inodes the id is charged for.
    inodes: Le64,
    /// `dqb_bhardlimit` and `dqb_bsoftlimit`, in KiB.
    block_limits: [Le64; 2],
    /// `dqb_curspace`: how many bytes the id is charged for.
    bytes: Le64,
    /// `dqb_btime` and `dqb_itime`: when the grace periods for space and for inodes end.
    grace_ends: [Le64; 2],
}

assert_layout!(Header, 32);
assert_layout!(RecordsHeader, 16);
assert_layout!(Record, 72, inodes = 24, bytes = 48);

/// `V2_INITQMAGICS`.
fn magic(kind: QuotaKind) -> u32 {
    match kind {
        QuotaKind::User => 0xD9C0_1F11,
        QuotaKind::Group => 0xD9C0_1927,
        QuotaKind::Project => 0xD9C0_3F14,
    }
}

/// Whether the first block of a file has the magic number for `kind`.
pub(crate) fn has_magic(kind: QuotaKind, block: &[u8]) -> bool {
    zero_extended::<Header>(block).magic == magic(kind)
}

/// Whether the first block of a file announces `vfsv0`.
pub(crate) fn has_old_version(block: &[u8]) -> bool {
    zero_extended::<Header>(block).version == 0
}

/// The `dqi_blocks` in the first block of a file of `len` bytes, if the file has that many and its
/// two lists of free space start among them.
pub(crate) fn stated_blocks(block: &[u8], len: u64) -> Option<u32> {
    let header: Header = zero_extended(block);
    let (blocks, lists) =
        (header.blocks.get(), [header.first_empty_block, header.first_block_with_room]);
    let fits = len <= MAX_FILE && u64::from(blocks) <= len.div_ceil(BLOCK as u64);
    (fits && lists.iter().all(|first| first.get() < blocks)).then_some(blocks)
}

/// Whether the first block of a file announces `vfsv1`, and not the shorter records of `vfsv0`.
pub(crate) fn has_known_version(block: &[u8]) -> bool {
    zero_extended::<Header>(block).version == VERSION
}

/// How many slots of a block of records are not empty.
pub(crate) fn count_records(block: &[u8; BLOCK]) -> usize {
    let slots = block[size_of::<RecordsHeader>()..].chunks_exact(size_of::<Record>());
    slots.filter(|slot| slot.iter().any(|&byte| byte != 0)).count()
}

/// The usage of `id` in a block of records. A slot of zeros is empty.
pub(crate) fn find_usage(block: &[u8; BLOCK], id: u32) -> Option<Usage> {
    let slots = block[size_of::<RecordsHeader>()..].chunks_exact(size_of::<Record>());
    let filled = slots.filter(|slot| slot.iter().any(|&byte| byte != 0));
    let record = filled.map(zero_extended::<Record>).find(|record| record.id == id)?;
    Some(Usage { bytes: record.bytes.get(), inodes: record.inodes.get() })
}

/// The bytes of a quota file that states `usage`, with the `limits` of those ids. Its length depends
/// only on the ids, so it can be sized before the usage is known.
pub(crate) fn file(kind: QuotaKind, usage: &BTreeMap<u32, Usage>, limits: &Limits) -> Vec<u8> {
    let mut file = vec![0; (ROOT + 1) * BLOCK];
    let append = |file: &mut Vec<u8>| {
        file.resize(file.len() + BLOCK, 0);
        file.len() / BLOCK - 1
    };
    let link = |file: &mut [u8], node: usize, byte: u8, child: usize| {
        put(file, node * BLOCK + usize::from(byte) * size_of::<Le32>(), &Le32::new(fit(child)));
    };
    // The ids are sorted, so any node that an id shares with earlier ids is on the previous id's
    // path.
    let (mut path, mut previous) = ([ROOT; LEVELS], None::<[u8; LEVELS]>);
    let mut records = 0;
    for (index, (&id, used)) in usage.iter().enumerate() {
        let key = id.to_be_bytes();
        for level in 1..LEVELS {
            if previous.is_none_or(|previous| previous[..level] != key[..level]) {
                path[level] = append(&mut file);
                link(&mut file, path[level - 1], key[level - 1], path[level]);
            }
        }
        previous = Some(key);
        let slot = index % RECORDS_PER_BLOCK;
        if slot == 0 {
            records = append(&mut file);
        }
        link(&mut file, path[LEVELS - 1], key[LEVELS - 1], records);
        let header = RecordsHeader { records: Le16::new(fit(slot + 1)), ..FromZeros::new_zeroed() };
        let record = Record {
            id: id.into(),
            inodes: used.inodes.into(),
            bytes: used.bytes.into(),
            ..limits.records.get(&id).cloned().unwrap_or_else(Record::new_zeroed)
        };
        let block = &mut file[records * BLOCK..];
        put(block, 0, &header);
        put(block, size_of::<RecordsHeader>() + slot * size_of::<Record>(), &record);
    }
    let has_room = !usage.len().is_multiple_of(RECORDS_PER_BLOCK);
    let [block_grace, inode_grace] = limits.grace.unwrap_or([GRACE_SECONDS.into(); 2]);
    let header = Header {
        magic: magic(kind).into(),
        version: VERSION.into(),
        block_grace,
        inode_grace,
        blocks: Le32::new(fit(file.len() / BLOCK)),
        first_block_with_room: Le32::new(if has_room { fit(records) } else { 0 }),
        ..FromZeros::new_zeroed()
    };
    put(&mut file, 0, &header);
    file
}

impl Record {
    fn has_limit(&self) -> bool {
        [self.inode_limits, self.block_limits] != [[Le64::ZERO; 2]; 2]
    }
}

/// Every slot for a record that the tree of a quota file leads to, with its offset.
fn records(file: &[u8]) -> impl Iterator<Item = (usize, Record)> {
    let blocks = file.as_chunks::<BLOCK>().0;
    let mut level = BTreeSet::from([ROOT]);
    for _ in 0..LEVELS {
        let pointers = level.iter().filter_map(|&at| blocks.get(at)).flat_map(|b| b.as_chunks().0);
        level = pointers.map(|&at| u32::from_le_bytes(at) as usize).collect();
        level.remove(&0);
    }
    let starts = level.into_iter().filter(|&at| at < blocks.len());
    let starts = starts.map(|at| at * BLOCK + size_of::<RecordsHeader>());
    let slots = |start| (0..RECORDS_PER_BLOCK).map(move |slot| start + slot * size_of::<Record>());
    starts.flat_map(slots).map(|at| (at, zero_extended(&file[at..])))
}

/// An existing file with new figures in its records. It is `None` unless the ids that own anything
/// or have limits there are exactly those of `usage`.
pub(crate) fn updated(file: &[u8], usage: &BTreeMap<u32, Usage>) -> Option<Vec<u8>> {
    let (mut new, mut seen) = (file.to_vec(), BTreeSet::new());
    let is_live = |it: &Record| it.has_limit() || it.inodes != 0 || it.bytes != 0;
    for (at, record) in records(file).filter(|(_, record)| is_live(record)) {
        let used = usage.get(&record.id.get()).filter(|_| seen.insert(record.id.get()))?;
        put(
            &mut new,
            at,
            &Record { inodes: used.inodes.into(), bytes: used.bytes.into(), ..record },
        );
    }
    (has_known_version(file) && seen.len() == usage.len()).then_some(new)
}
