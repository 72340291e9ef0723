//! Puts images in the partitions of a new GPT disk, which has sectors of 512 bytes.

use super::assembly::{Assembly, Late};
use super::dimensions::ALIGNMENT;
use super::{Seal, Shared};
use crate::ext::format::gpt::{self, Entry, Header};
use crate::ext::format::mbr;
use crate::util::bytes::{Le16, Le32, padded, put};
use crate::util::derived;
use crate::util::num::fit;
use crate::{Artifact, GptPartition};
use std::sync::Arc;
use uuid::Uuid;
use zerocopy::{FromZeros, IntoBytes};

const SECTOR: u64 = 512;
const ENTRIES: u32 = 128;
const ENTRY_SECTORS: u64 = ENTRIES as u64 * size_of::<Entry>() as u64 / SECTOR;
/// The attribute by which systemd mounts a discoverable partition read-only.
const READ_ONLY: u64 = 1 << 60;

/// The GUIDs that the Discoverable Partitions Specification gives a partition and that of its tree.
pub(crate) fn halves_of(root_hash: &[u8]) -> [Uuid; 2] {
    [&root_hash[..16], &root_hash[root_hash.len() - 16..]]
        .map(|half| Uuid::from_bytes(padded(half)))
}

/// The disk that `artifact` describes. `first` fills its first partition, and the tree of `seal` any
/// second one.
pub(crate) fn partitioned<'a>(
    artifact: &Artifact,
    first: Shared<'a>,
    seal: Option<&Arc<Seal<'a>>>,
) -> Assembly<'a> {
    let (len, partitions) = (artifact.size_bytes, &artifact.partitions);
    let mut disk = Assembly::new(len).with_zeros(0..ALIGNMENT).with(ALIGNMENT, first);
    let seal = seal.filter(|_| partitions.len() > 1);
    if let Some(seal) = seal {
        disk = disk.with(partitions[1].range.start, seal.tree());
    }
    let unsealed = copies(len, partitions, None);
    let signature_len = unsealed[0].len() as u64;
    for (index, copy) in unsealed.into_iter().enumerate() {
        let (copy_len, partitions) = (copy.len() as u64, partitions.clone());
        let copy: Shared<'a> = match seal.cloned() {
            None => Arc::new(copy),
            Some(seal) => {
                let make = move || {
                    let guids = halves_of(&seal.root_hash()?);
                    Ok(std::mem::take(&mut copies(len, &partitions, Some(guids))[index]))
                };
                Arc::new(Late { len: copy_len, make })
            }
        };
        disk = disk.with([0, len - copy_len][index], copy);
    }
    disk.with_signature(signature_len)
}

/// The bytes at the start and at the end of the disk.
fn copies(len: u64, partitions: &[GptPartition], halves: Option<[Uuid; 2]>) -> [Vec<u8>; 2] {
    let guid = |index: usize| halves.map(|both| both[index]).or(partitions[index].uuid);
    let guids: Vec<_> = (0..partitions.len()).map(|n| guid(n).unwrap_or_default()).collect();
    let mut entries = vec![0; fit(ENTRY_SECTORS * SECTOR)];
    for (index, partition) in partitions.iter().enumerate() {
        let mut name = [Le16::ZERO; 36];
        name.iter_mut().zip(partition.name.encode_utf16()).for_each(|(to, unit)| to.set(unit));
        let entry = Entry {
            type_guid: partition.type_guid.to_bytes_le(),
            guid: guids[index].to_bytes_le(),
            first_sector: (partition.range.start / SECTOR).into(),
            last_sector: (partition.range.end / SECTOR - 1).into(),
            attributes: halves.map_or(0, |_| READ_ONLY).into(),
            name,
        };
        put(&mut entries, index * size_of::<Entry>(), &entry);
    }
    let last = len / SECTOR - 1;
    let disk_guid = derived::disk_guid(guids).to_bytes_le();
    let header = |own: u64, other: u64, entries_sector: u64| {
        let mut sector = Header {
            magic: *gpt::MAGIC,
            revision: (1 << 16).into(),
            own_size: Le32::new(fit(size_of::<Header>())),
            own_sector: own.into(),
            other_sector: other.into(),
            first_usable_sector: (2 + ENTRY_SECTORS).into(),
            last_usable_sector: (last - ENTRY_SECTORS - 1).into(),
            disk_guid,
            entries_sector: entries_sector.into(),
            entries: ENTRIES.into(),
            entry_size: Le32::new(fit(size_of::<Entry>())),
            entries_checksum: gpt::checksum(&entries).into(),
            ..Header::new_zeroed()
        }
        .as_bytes()
        .to_vec();
        gpt::set_checksum(&mut sector);
        sector.resize(fit(SECTOR), 0);
        sector
    };
    [
        [protective_mbr(last).as_bytes(), &header(1, last, 2), &entries].concat(),
        [&entries[..], &header(last, 1, last - ENTRY_SECTORS)].concat(),
    ]
}

fn protective_mbr(last_sector: u64) -> mbr::Record {
    let mut record = mbr::Record { magic: *mbr::MAGIC, ..mbr::Record::new_zeroed() };
    record.entries[0] = mbr::Entry {
        status: 0,
        first_chs: mbr::chs(1),
        kind: mbr::PROTECTIVE,
        last_chs: [0xFF; 3],
        first_sector: 1.into(),
        sectors: u32::try_from(last_sector).unwrap_or(u32::MAX).into(),
    };
    record
}
