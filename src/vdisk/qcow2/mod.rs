//! QEMU's qcow2 format, versions 2 and 3, under the names of its specification. It is big-endian.
//!
//! The file is made of clusters. An L1 table points to L2 tables, and those to the clusters of the
//! disk. A cluster without an entry is that of the backing file, or zeros if there is none. A
//! refcount table points to refcount blocks, which count the uses of each cluster of the file.
//!
//! ```text
//! first cluster:  | Header | extensions ... | name of the backing file |
//! ```

mod compressed;
mod read;
mod write;

pub(crate) use read::Unpacked;
pub(crate) use write::{Packed, Packing};

use crate::block::{BlockDevice, BlockDeviceExt};
use crate::util::{Be32, Be64, assert_layout, fit, zero_extended};
use crate::{Codec, DiskProblem};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub(crate) const MAGIC: &[u8; 4] = b"QFI\xfb";

/// `QCOW_OFLAG_COPIED`, in an entry of an L1 or L2 table: the cluster has a refcount of 1.
const COPIED: u64 = 1 << 63;
/// `QCOW_OFLAG_COMPRESSED`, in an entry of an L2 table.
const COMPRESSED: u64 = 1 << 62;
/// `QCOW_OFLAG_ZERO`, in an entry of an L2 table that has no subclusters.
const ZERO: u64 = 1;
/// The bits of an entry that hold an offset in the file.
const OFFSET: u64 = 0x00FF_FFFF_FFFF_FE00;
/// An extended entry has a second word, with a bit for each subcluster that is stored, and above
/// those a bit for each that is zeros.
const SUBCLUSTERS: u64 = 32;
/// Compressed clusters have their lengths in these.
const SECTOR: u64 = 512;

/// The bits of `incompatible_features`.
mod incompatible {
    /// The refcounts may be out of date. Nothing here reads them.
    pub(super) const DIRTY: u64 = 1;
    pub(super) const CORRUPT: u64 = 1 << 1;
    pub(super) const DATA_FILE: u64 = 1 << 2;
    pub(super) const COMPRESSION_TYPE: u64 = 1 << 3;
    pub(super) const EXTENDED_L2: u64 = 1 << 4;
}

/// The types of header extensions.
mod extension {
    pub(super) const BACKING_FORMAT: u32 = 0xE279_2ACA;
    pub(super) const BITMAPS: u32 = 0x2385_2875;
}

const VERSION_2_LEN: usize = 72;
/// The longest name of a backing file.
const MAX_NAME: usize = 1023;
/// The longest L1 table that QEMU opens, in entries.
const MAX_L1: u64 = 4 << 20;

/// `QCowHeader`, without the `compression_type` that may follow it.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    magic: [u8; 4],
    version: Be32,
    backing_file_offset: Be64,
    backing_file_size: Be32,
    cluster_bits: Be32,
    /// The length of the disk.
    size: Be64,
    crypt_method: Be32,
    /// The number of entries in the L1 table.
    l1_size: Be32,
    l1_table_offset: Be64,
    refcount_table_offset: Be64,
    refcount_table_clusters: Be32,
    nb_snapshots: Be32,
    snapshots_offset: Be64,
    // Version 2 ends here.
    incompatible_features: Be64,
    compatible_features: Be64,
    autoclear_features: Be64,
    /// A refcount has two to the power of this many bits.
    refcount_order: Be32,
    header_length: Be32,
}

assert_layout!(Header, 104, l1_size = 36, incompatible_features = 72, refcount_order = 96);

/// Whether a file that starts with `head` is qcow2, and not the qcow before it.
pub(crate) fn recognises(head: &[u8]) -> bool {
    head.strip_prefix(MAGIC).is_some_and(|rest| !rest.starts_with(&1u32.to_be_bytes()))
}

/// How a file stores its disk. An edit keeps all of it.
#[derive(Clone, Debug)]
pub(crate) struct Shape {
    version: u32,
    cluster_bits: u32,
    /// Whether its clusters have subclusters.
    is_extended: bool,
    /// That of its compressed clusters. Gzip stands for raw deflate.
    codec: Codec,
    compatible_features: u64,
    /// The type and the bytes of each header extension that nothing here acts on.
    extensions: Vec<(u32, Vec<u8>)>,
    pub backing: Option<BackingName>,
}

/// What a header says of its backing file. It is never opened by this name.
#[derive(Clone, Debug)]
pub(crate) struct BackingName {
    pub name: Vec<u8>,
    /// QEMU's name for its format.
    pub format: Option<Vec<u8>>,
}

impl Default for Shape {
    fn default() -> Self {
        Self {
            version: 3,
            cluster_bits: 16,
            is_extended: false,
            codec: Codec::Gzip,
            compatible_features: 0,
            extensions: Vec::new(),
            backing: None,
        }
    }
}

/// All that the first cluster says.
struct FirstCluster {
    header: Header,
    shape: Shape,
    has_bitmaps: bool,
}

impl Shape {
    pub(crate) fn cluster(&self) -> u64 {
        1 << self.cluster_bits
    }

    /// The bytes in an entry of an L2 table.
    fn entry_len(&self) -> u64 {
        if self.is_extended { 16 } else { 8 }
    }

    /// How many bytes of the disk one L2 table maps.
    fn reach(&self) -> u64 {
        self.cluster() / self.entry_len() * self.cluster()
    }

    /// In the entry of a compressed cluster, the offset has this many bits. Above it is the number
    /// of sectors that the bytes touch after their first.
    fn offset_bits(&self) -> u32 {
        62 - (self.cluster_bits - 8)
    }

    fn parse(file: &dyn BlockDevice) -> Result<FirstCluster, DiskProblem> {
        use incompatible::*;
        const DAMAGED: DiskProblem = DiskProblem::Damaged("its qcow2 header");
        let mut header: Header = zero_extended(&file.head(size_of::<Header>()));
        let (version, cluster_bits) = (header.version.get(), header.cluster_bits.get());
        if version == 2 {
            header = zero_extended(&header.as_bytes()[..VERSION_2_LEN]);
            header.header_length = Be32::new(fit(VERSION_2_LEN));
        } else if version > 3 {
            return Err(DiskProblem::UnknownFeature("a version of qcow2 after 3"));
        } else if version < 3 || fit::<usize, _>(header.header_length.get()) < size_of::<Header>() {
            return Err(DAMAGED);
        }
        let features = header.incompatible_features.get();
        let is_extended = features & EXTENDED_L2 != 0;
        if header.crypt_method != 0 {
            return Err(DiskProblem::Encrypted);
        } else if features & DATA_FILE != 0 {
            return Err(DiskProblem::DataFile);
        } else if features & CORRUPT != 0 {
            return Err(DiskProblem::MarkedCorrupt);
        } else if features & !(DIRTY | COMPRESSION_TYPE | EXTENDED_L2) != 0 {
            return Err(DiskProblem::UnknownFeature("an incompatible feature of qcow2"));
        } else if !(if is_extended { 14 } else { 9 }..=21).contains(&cluster_bits) {
            return Err(DAMAGED);
        }

        let bytes = file.head(1 << cluster_bits);
        let (own, mut rest) =
            bytes.split_at_checked(fit(header.header_length.get())).ok_or(DAMAGED)?;
        let codec = match (own.get(size_of::<Header>()), features & COMPRESSION_TYPE != 0) {
            (None | Some(0), false) => Codec::Gzip,
            (Some(1), true) => Codec::Zstd,
            (Some(2..), true) => return Err(DiskProblem::UnknownFeature("a compression of qcow2")),
            _ => return Err(DAMAGED),
        };
        let mut name: &[u8] = &[];
        if header.backing_file_offset != 0 {
            let at = usize::try_from(header.backing_file_offset.get()).ok();
            let parts = at.and_then(|at| rest.split_at_checked(at.checked_sub(own.len())?));
            (rest, name) = parts.ok_or(DAMAGED)?;
            name = name.get(..fit(header.backing_file_size.get())).ok_or(DAMAGED)?;
        }
        let (mut extensions, mut format, mut has_bitmaps) = (Vec::new(), None, false);
        while let Ok(([kind, len], after)) = <[Be32; 2]>::read_from_prefix(rest)
            && kind != 0
        {
            let value = after.get(..fit(len.get())).ok_or(DAMAGED)?;
            match kind.get() {
                extension::BACKING_FORMAT => format = Some(value.into()),
                // A program that knows no bitmaps has cleared this bit, and so disowned them.
                extension::BITMAPS => has_bitmaps = header.autoclear_features.get() & 1 != 0,
                other => extensions.push((other, value.into())),
            }
            rest = after.get(value.len().next_multiple_of(8)..).unwrap_or_default();
        }
        let backing = (!name.is_empty()).then(|| BackingName { name: name.into(), format });
        let compatible_features = header.compatible_features.get();
        let shape = Self {
            version,
            cluster_bits,
            is_extended,
            codec,
            compatible_features,
            extensions,
            backing,
        };
        Ok(FirstCluster { header, shape, has_bitmaps })
    }

    /// The start of the first cluster. `places` has the fields that give sizes and places.
    fn first_cluster(&self, places: Header) -> Result<Vec<u8>, DiskProblem> {
        let is_zstd = self.codec == Codec::Zstd;
        let flag = |is_set: bool, bit: u64| if is_set { bit } else { 0 };
        let features = flag(is_zstd, incompatible::COMPRESSION_TYPE)
            | flag(self.is_extended, incompatible::EXTENDED_L2);
        let mut after = if is_zstd { vec![1, 0, 0, 0, 0, 0, 0, 0] } else { Vec::new() };
        let mut header = Header {
            magic: *MAGIC,
            version: self.version.into(),
            cluster_bits: self.cluster_bits.into(),
            incompatible_features: features.into(),
            compatible_features: self.compatible_features.into(),
            refcount_order: u16::BITS.ilog2().into(),
            header_length: Be32::new(fit(size_of::<Header>() + after.len())),
            ..places
        };
        let own_len = if self.version == 2 { VERSION_2_LEN } else { size_of::<Header>() };
        let format = self
            .backing
            .as_ref()
            .and_then(|it| Some((extension::BACKING_FORMAT, it.format.clone()?)));
        for (kind, value) in format.iter().chain(&self.extensions).chain([&(0, Vec::new())]) {
            after.extend([*kind, fit(value.len())].map(u32::to_be_bytes).as_flattened());
            after.extend(value);
            after.resize(after.len().next_multiple_of(8), 0);
        }
        let name = self.backing.as_ref().map_or(&[][..], |it| &it.name);
        if !name.is_empty() {
            header.backing_file_offset = Be64::new((own_len + after.len()) as u64);
            header.backing_file_size = Be32::new(fit(name.len()));
        }
        let bytes = [&header.as_bytes()[..own_len], &after, name].concat();
        match name.len() <= MAX_NAME && bytes.len() as u64 <= self.cluster() {
            true => Ok(bytes),
            false => Err(DiskProblem::NoRoomInQcow2("the name of its backing file")),
        }
    }
}
