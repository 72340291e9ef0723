//! The superblock, the groups and the inodes. Whatever the reader refuses is `None`.

use ext4img::answers::{Kind, Time};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// Of a longer file only the written blocks are hashed, since hashing its holes takes too long.
pub const LONGEST_HASHED: u64 = 1 << 30;
/// A loop that runs this often, or a recursion this deep, would never end.
pub const FOR_EVER: usize = 10_000;
pub const TOO_DEEP: usize = 200;

/// Bits of `s_feature_incompat`.
pub mod incompat {
    pub const FILETYPE: u32 = 0x2;
    pub const RECOVER: u32 = 0x4;
    pub const META_BG: u32 = 0x10;
    pub const EXTENTS: u32 = 0x40;
    pub const BIT64: u32 = 0x80;
    pub const MMP: u32 = 0x100;
    pub const FLEX_BG: u32 = 0x200;
    pub const CSUM_SEED: u32 = 0x2000;
    pub const LARGEDIR: u32 = 0x4000;
    pub const ENCRYPT: u32 = 0x10000;
}

/// Bits of `s_feature_ro_compat`.
const SPARSE_SUPER: u32 = 0x1;
const BIGALLOC: u32 = 0x200;
const METADATA_CSUM: u32 = 0x400;

/// A little-endian number of `len` bytes.
pub fn number(bytes: &[u8], at: usize, len: usize) -> Option<u64> {
    Some(bytes.get(at..at + len)?.iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
}

pub fn index(bytes: &[u8], at: usize, len: usize) -> Option<usize> {
    number(bytes, at, len)?.try_into().ok()
}

pub fn word(bytes: &[u8], at: usize) -> Option<u32> {
    number(bytes, at, 4)?.try_into().ok()
}

/// CRC-32C as ext4 has it, without the inversions.
fn crc(seed: u32, bytes: &[u8]) -> u32 {
    !crc32c::crc32c_append(!seed, bytes)
}

#[derive(Debug, PartialEq)]
pub struct Seen {
    pub path: Vec<u8>,
    pub kind: Kind,
    pub mode: u16,
    pub owner: (u32, u32),
    pub links: u64,
    /// The access, modification and change times.
    pub times: [Time; 3],
    pub crtime: Option<Time>,
    pub size: u64,
    pub digest: Option<String>,
    pub target: Option<Vec<u8>>,
    pub device: Option<(u32, u32)>,
    pub xattrs: BTreeMap<String, Vec<u8>>,
}

pub struct Inode {
    pub bytes: Vec<u8>,
    pub flags: u32,
    pub size: u64,
}

impl Inode {
    pub fn i_block(&self) -> &[u8] {
        &self.bytes[40..100]
    }

    pub fn is_inline(&self) -> bool {
        self.flags & 0x1000_0000 != 0
    }

    /// Where its fields end.
    pub fn end(&self) -> usize {
        128 + index(&self.bytes, 128, 2).unwrap_or(0)
    }
}

pub struct Reader<'a> {
    file: File,
    pub mistake: &'a str,
    pub superblock: Vec<u8>,
    pub block_size: u64,
    /// The blocks that the journal replaces.
    pub replayed: HashMap<u64, Vec<u8>>,
}

impl<'a> Reader<'a> {
    pub fn open(image: &Path, mistake: &'a str) -> Option<Self> {
        let (file, mut superblock) = (File::open(image).unwrap(), vec![0; 1024]);
        file.read_exact_at(&mut superblock, 1024).ok()?;
        let block_size = 1024u64.checked_shl(word(&superblock, 24)?)?;
        let mut reader = Self { file, mistake, superblock, block_size, replayed: HashMap::new() };
        if reader.makes("block-size-assumed") {
            reader.block_size = 1024;
        }
        let refusals = [
            ("flex-bg-refused", reader.has(incompat::FLEX_BG)),
            ("large-dir-refused", reader.has(incompat::LARGEDIR)),
            ("encrypt-flag-refused", reader.has(incompat::ENCRYPT)),
            ("mmp-refused", reader.has(incompat::MMP)),
            ("needs-recovery-refused", reader.has(incompat::RECOVER)),
            ("bigalloc-refused", reader.has_read_only(BIGALLOC)),
        ];
        let is_sound = reader.field(40) != 0 || reader.makes("superblock-unchecked");
        (is_sound && !refusals.contains(&(mistake, true))).then_some(())?;
        if reader.has(incompat::RECOVER) && !reader.makes("journal-ignored") {
            reader.replayed = reader.replay()?;
        }
        Some(reader)
    }

    /// Four bytes of the superblock.
    pub fn field(&self, at: usize) -> u32 {
        word(&self.superblock, at).unwrap()
    }

    pub fn has(&self, bit: u32) -> bool {
        self.field(96) & bit != 0
    }

    fn has_read_only(&self, bit: u32) -> bool {
        self.field(100) & bit != 0
    }

    /// How many blocks a cluster has.
    pub fn cluster_blocks(&self) -> u64 {
        if self.has_read_only(BIGALLOC) { 1 << (self.field(28) - self.field(24)) } else { 1 }
    }

    pub fn bytes(&self, offset: u64, len: u64) -> Option<Vec<u8>> {
        let mut bytes = vec![0; len.try_into().ok()?];
        match self.replayed.get(&(offset / self.block_size)) {
            Some(block) => {
                let start = usize::try_from(offset % self.block_size).ok()?;
                bytes = block.get(start..start + bytes.len())?.into();
            }
            None => self.file.read_exact_at(&mut bytes, offset).ok()?,
        }
        Some(bytes)
    }

    pub fn block(&self, number: u64) -> Option<Vec<u8>> {
        self.bytes(
            self.narrow("block-offset", number.checked_mul(self.block_size)?),
            self.block_size,
        )
    }

    fn checksum_seed(&self) -> Option<u32> {
        let is_stored = self.has(incompat::CSUM_SEED) && !self.makes("checksum-seed-ignored");
        let seed = if is_stored { self.field(0x270) } else { crc(!0, &self.superblock[104..120]) };
        self.has_read_only(METADATA_CSUM).then_some(seed)
    }

    fn group_start(&self, group: u64) -> u64 {
        let before = group * self.narrow("blocks-per-group", self.field(32).into());
        u64::from(self.field(20)) + self.narrow("group-start", before)
    }

    fn has_backup(&self, group: u64) -> bool {
        let is_power = |base: u64| (0..20).any(|n| base.pow(n) == group);
        (!self.has_read_only(SPARSE_SUPER) && !self.makes("sparse-super-assumed"))
            || [3, 5, 7].into_iter().any(is_power)
    }

    fn descriptor(&self, group: u64) -> Option<Vec<u8>> {
        let size = match self.has(incompat::BIT64) {
            true => {
                let size = self.narrow("descriptor-size", number(&self.superblock, 254, 2)?);
                self.pick("descriptor-size-32", 32, self.pick("descriptor-size-64", 64, size))
            }
            false => self.pick("descriptor-size-without-64bit", 64, 32),
        };
        let (block, per_block) = (self.block_size, self.block_size.checked_div(size)?);
        let table = match self.mistake {
            "descriptors-at-block-1" => block,
            "descriptors-at-byte-2048" => 2048,
            "descriptors-after-first-data-block" => (self.group_start(0) + 1) * block,
            _ => block.max(2048),
        };
        let in_table = self.pick(
            "first-meta-bg-ignored",
            0,
            self.narrow("first-meta-bg", self.field(0x104).into()),
        );
        let is_apart = self.has(incompat::META_BG) && group >= per_block * in_table.max(1);
        let offset = if is_apart && !self.makes("meta-bg-ignored") {
            let first = group / per_block * per_block;
            let backup = self.has_backup(first) && !self.makes("meta-bg-backup-ignored");
            (self.group_start(first) + u64::from(backup)) * block + (group - first) * size
        } else {
            table + self.narrow("descriptor-offset", group * size)
        };
        let bytes = self.bytes(offset, size)?;
        if let Some(seed) = self.checksum_seed() {
            let mut blank = bytes.clone();
            blank[30..32].fill(0);
            blank.truncate(self.pick("descriptor-checksum-length", 32, bytes.len()));
            let sum = crc(crc(seed, &u32::try_from(group).ok()?.to_le_bytes()), &blank);
            (u64::from(sum & 0xFFFF) == number(&bytes, 30, 2)?).then_some(())?;
        }
        Some(bytes)
    }

    pub fn inode(&self, number_: u32) -> Option<Inode> {
        let per_group = self.narrow("inodes-per-group", self.field(40).into());
        let before = self.narrow("inode-number", number_.into()).checked_sub(1)?;
        let group =
            self.narrow("group", (before + self.pick("inode-group-off-by-one", 1, 0)) / per_group);
        let is_wide = self.has(incompat::BIT64);
        let high = if is_wide { u64::from(self.field(0x150)) } else { 0 };
        let blocks = self.narrow("block-count", u64::from(self.field(4)) | high << 32);
        let (blocks, each) = (blocks - self.group_start(0), self.field(32).into());
        let groups = self.pick("group-count-rounded-down", blocks / each, blocks.div_ceil(each));
        (group < groups.max(1)).then_some(())?;
        let table_of = |group| {
            let descriptor = self.descriptor(group)?;
            let high = if is_wide { number(&descriptor, 40, 4)? } else { 0 };
            Some(self.narrow("inode-table", number(&descriptor, 8, 4)? | high << 32))
        };
        let table = if self.makes("inode-table-in-own-group") {
            table_of(0)? + group * each
        } else if self.makes("inode-tables-in-order") {
            table_of(0)? + group * (per_group * 256).div_ceil(self.block_size)
        } else {
            table_of(group)?
        };
        let size = match self.mistake {
            "inode-size-256" => 256,
            "inode-size-128" => 128,
            _ if self.field(76) == 0 && !self.makes("inode-size-in-revision-0") => 128,
            _ => number(&self.superblock, 88, 2)?,
        };
        let within = self.narrow("inode-slot-offset", before % per_group * size);
        let offset = table.checked_mul(self.block_size)?.checked_add(within)?;
        let bytes = self.bytes(self.narrow("inode-offset", offset), size)?;
        let whole =
            self.narrow("size-low-half", number(&bytes, 4, 4)?) | number(&bytes, 108, 4)? << 32;
        let bits = self.pick("size-32-bit", 32, self.pick("size-signed", 31, 63));
        let inode = Inode { flags: word(&bytes, 32)?, size: whole & ((1 << bits) - 1), bytes };
        self.checksum_seed().map_or(Some(()), |seed| self.check(seed, number_, &inode))?;
        Some(inode)
    }

    fn check(&self, seed: u32, number_: u32, inode: &Inode) -> Option<()> {
        let (mut blank, is_wide) = (inode.bytes.clone(), inode.end() >= 132);
        let mut stored = number(&blank, 124, 2)?;
        blank[124..126].fill(0);
        if is_wide {
            stored |= number(&blank, 130, 2)? << 16;
            blank[130..132].fill(0);
        }
        blank.truncate(self.pick("inode-checksum-tail-omitted", 160, blank.len()));
        let generation =
            self.pick("generation-not-in-checksum", &[0; 4][..], &inode.bytes[100..104]);
        let sum = crc(crc(crc(seed, &number_.to_le_bytes()), generation), &blank);
        let mask = if is_wide || self.makes("checksum-high-half") { !0 } else { 0xFFFF };
        (u64::from(sum & mask) == stored).then_some(())
    }

    /// The time whose seconds and whose extra field are at these offsets.
    fn time(&self, inode: &Inode, base: usize, extra: usize) -> Option<Time> {
        let end = self.pick("extra-isize-ignored", inode.bytes.len(), inode.end());
        (base < self.pick("extra-isize-off-by-one", end + 1, end)).then_some(())?;
        let (base, extra) =
            (word(&inode.bytes, base)?, if extra < end { word(&inode.bytes, extra)? } else { 0 });
        let seconds = self.pick("time-unsigned", base.into(), i64::from(base.cast_signed()));
        let epoch = self.pick("epoch-bits-ignored", 0, i64::from(extra & 3));
        let nanoseconds = self.pick("nanoseconds-not-shifted", extra, extra >> 2);
        let nanoseconds = self.pick("nanoseconds-dropped", 0, nanoseconds);
        Some(Time { seconds: seconds + (epoch << 32), nanoseconds })
    }

    fn kind(&self, mode: u64) -> Option<Kind> {
        Some(match mode >> 12 {
            0x4 => Kind::Dir,
            0x8 => Kind::File,
            0xA => Kind::Symlink,
            0xC if self.makes("type-by-bit-test") => Kind::File,
            _ if self.makes("special-files-as-regular") => Kind::File,
            0x1 => Kind::Fifo,
            0x2 => Kind::Char,
            0x6 => self.pick("type-by-bit-test", Kind::Dir, Kind::Block),
            0xC => Kind::Socket,
            _ => return None,
        })
    }

    fn device(&self, inode: &Inode) -> Option<(u32, u32)> {
        let (old, new) = (word(inode.i_block(), 0)?, word(inode.i_block(), 4)?);
        let is_old = self.makes("device-old-encoding-only") || old != 0;
        Some(match is_old && !self.makes("device-new-encoding-only") {
            true => (old >> 8 & 0xFF, old & 0xFF),
            false => (
                new >> 8 & self.pick("device-major-8-bit", 0xFF, 0xFFF),
                new & 0xFF | new >> 12 & 0xF_FF00,
            ),
        })
    }

    fn see(&self, path: Vec<u8>, inode: &Inode) -> Option<Seen> {
        let mode = number(&inode.bytes, 0, 2)?;
        let kind = self.kind(mode)?;
        let id = |low, high| {
            let high = self.pick("owner-16-bit", 0, number(&inode.bytes, high, 2)?);
            u32::try_from(self.narrow("owner", number(&inode.bytes, low, 2)? | high << 16)).ok()
        };
        let [atime, ctime, mtime] =
            [(8, 140), (12, 132), (16, 136)].map(|(a, b)| self.time(inode, a, b));
        let mut seen = Seen {
            path,
            kind,
            mode: (mode & self.pick("set-id-bits-dropped", 0o777, 0o7777)).try_into().ok()?,
            owner: (id(2, 120)?, id(24, 122)?),
            links: self.narrow("link-count", number(&inode.bytes, 26, 2)?),
            times: self.pick("times-swapped", [atime?, ctime?, mtime?], [atime?, mtime?, ctime?]),
            crtime: self.time(inode, 144, 148),
            size: inode.size,
            digest: None,
            target: None,
            device: None,
            xattrs: self.xattrs(inode)?,
        };
        match kind {
            Kind::File if inode.size <= LONGEST_HASHED => seen.digest = Some(self.digest(inode)?),
            Kind::File => seen.digest = Some(self.digest_of_runs(inode)?),
            Kind::Symlink => seen.target = Some(self.target(inode)?),
            Kind::Char | Kind::Block => seen.device = self.device(inode),
            _ => {}
        }
        Some(seen)
    }

    /// Every name, sorted by path.
    pub fn list(&self) -> Option<Vec<Seen>> {
        let (mut all, mut pending, mut met) =
            (Vec::new(), vec![(Vec::new(), 2, 0)], HashSet::new());
        while let Some((path, number, depth)) = pending.pop() {
            assert!(depth < TOO_DEEP, "it never ends");
            let inode = self.inode(number)?;
            let seen =
                self.see(if path.is_empty() { b"/".into() } else { path.clone() }, &inode)?;
            let is_new = met.insert(number);
            if seen.kind == Kind::Dir {
                (is_new || self.makes("directory-loop")).then_some(())?;
                for (name, child) in self.entries(&inode)? {
                    (child > number || !self.makes("inodes-assumed-ascending")).then_some(())?;
                    pending.push(([&path, &b"/"[..], &name].concat(), child, depth + 1));
                }
            }
            all.extend((is_new || !self.makes("hard-link-as-loop")).then_some(seen));
        }
        all.sort_by(|a, b| a.path.cmp(&b.path));
        Some(all)
    }
}
