//! Explains why two filesystems of either family, or two whole disks, are not the same bytes.

use super::disk::Content;
use super::{Volume, WholeDisk};
use crate::PartitionType;
use crate::block::BlockDevice;
use crate::block::concat::Window;
use crate::ext::read::{Difference, Differences, Field, Result, first_other_byte};
use crate::util::{Escaped, clipped, hex, merged, outside, shifted};
use crate::verity::stored::StoredTree;
use std::ops::Range;

fn none() -> Differences<'static> {
    Differences { path: None, found: Vec::new() }
}

impl Volume {
    /// The reasons why `other` is not the same bytes, sorted by cause.
    pub(crate) fn diff(&self, other: &Self, ignored: &[Field]) -> Result<Vec<Difference>> {
        let mut differences = none();
        match (self, other) {
            (Self::Ext(a), Self::Ext(b)) => return a.diff_ignoring(b, ignored),
            (Self::Fat(a), Self::Fat(b)) => return a.diff(b, ignored),
            (Self::Ext(_), Self::Fat(_)) => {
                differences.add(Field::Filesystem, "filesystem ext -> FAT")
            }
            (Self::Fat(_), Self::Ext(_)) => {
                differences.add(Field::Filesystem, "filesystem FAT -> ext")
            }
        }
        differences.found.retain(|difference| !ignored.contains(&difference.field));
        Ok(differences.found)
    }
}

/// A partition of one of the two disks.
#[derive(Clone, Copy)]
struct Side<'a> {
    disk: &'a WholeDisk,
    content: &'a Content<'a>,
}

impl WholeDisk {
    /// The reasons why `other` is not the same bytes, each with the partition that it is about. They
    /// are in the order of the partitions, after those about the disk itself, and then sorted by cause.
    pub(crate) fn diff(
        &self,
        other: &Self,
        [own, others]: &[Vec<Content<'_>>; 2],
        ignored: &[Field],
    ) -> Result<Vec<(Option<u32>, Difference)>> {
        let (mut whole, mut found, mut is_same_table) = (self.diff_tables(other), Vec::new(), true);
        // Partitions are paired by number, except that the main ones always make a pair.
        let mains =
            self.main_partition().zip(other.main_partition()).map(|(a, b)| (a.number, b.number));
        let is_pair = |a: &Content<'_>, b: &Content<'_>| match (
            mains,
            a.partition.number,
            b.partition.number,
        ) {
            (Some((first, second)), a, b) if a == first || b == second => (a, b) == (first, second),
            (_, a, b) => a == b,
        };
        for a in own {
            let Some(b) = others.iter().find(|b| is_pair(a, b)) else {
                whole.add(
                    Field::Table,
                    format_args!("only the first has partition {}", a.partition),
                );
                continue;
            };
            let sides = [Side { disk: self, content: a }, Side { disk: other, content: b }];
            let mut differences = diff_entries(sides);
            is_same_table &= differences.found.is_empty();
            diff_contents(sides, &mut differences, ignored)?;
            found.extend(differences.found.into_iter().map(|it| (Some(a.partition.number), it)));
        }
        for b in others.iter().filter(|b| !own.iter().any(|a| is_pair(a, b))) {
            whole.add(Field::Table, format_args!("only the second has partition {}", b.partition));
        }
        let tables = [self, other].map(|it| it.table.structures(&it.disk)).concat();
        if is_same_table
            && whole.found.is_empty()
            && let Some(at) = self.first_other_byte(other, merged(tables.clone()))?
        {
            whole.add(Field::Bytes, format_args!("the partition tables differ at byte {at}"));
        }
        let partitions = own.iter().chain(others).map(|it| it.partition.range.clone());
        let taken = merged(partitions.chain(tables));
        let gaps = outside(0..self.disk.size().min(other.disk.size()), &taken);
        if let Some(at) = self.first_other_byte(other, gaps)? {
            whole.add(Field::Bytes, format_args!("outside the partitions, the first is byte {at}"));
        }
        found.extend(whole.found.into_iter().map(|difference| (None, difference)));
        found.retain(|(_, difference)| !ignored.contains(&difference.field));
        found.sort_by_key(|(partition, difference)| (*partition, difference.cause));
        Ok(found)
    }

    fn diff_tables(&self, other: &Self) -> Differences<'static> {
        let mut differences = none();
        let sizes = [self, other].map(|it| it.disk.size());
        differences.contrast(Field::Geometry, "disk size in bytes", sizes, |size| size);
        if let (Some(a), Some(b)) = (self.table.description(), other.table.description()) {
            differences.contrast(Field::Table, "table", [a.kind, b.kind], |kind| kind);
            differences.contrast(
                Field::Table,
                "sector size",
                [a.sector_size, b.sector_size],
                |it| it,
            );
            if let (Some(a), Some(b)) = (a.guid, b.guid) {
                differences.contrast(Field::Uuid, "disk GUID", [a, b], |guid| guid);
            }
            let signatures = [a.signature, b.signature];
            differences
                .contrast(Field::Uuid, "disk signature", signatures, |it| format!("{it:08x}"));
        }
        differences
    }

    /// As much of a range as the disk has.
    fn window(&self, range: Range<u64>) -> Window<'static> {
        let Range { start, end } = clipped(range, &(0..self.disk.size()));
        Window { device: self.disk.shared(), range: start.min(end)..end }
    }

    fn first_other_byte(
        &self,
        other: &Self,
        ranges: impl IntoIterator<Item = Range<u64>>,
    ) -> Result<Option<u64>> {
        for range in ranges {
            let [a, b] = [self, other].map(|disk| disk.window(range.clone()));
            if let Some(at) = first_other_byte(&a, &b)? {
                return Ok(Some(range.start + at));
            }
        }
        Ok(None)
    }
}

/// Compares what the two tables say of a partition.
fn diff_entries(sides: [Side<'_>; 2]) -> Differences<'static> {
    let (mut differences, field) = (none(), Field::Table);
    let partitions = sides.map(|side| side.content.partition);
    let [a, b] = sides.map(|side| side.disk.table.entry_of(side.content.partition.number));
    differences.contrast(field, "number", partitions.map(|it| it.number), |number| number);
    differences.contrast(field, "offset", partitions.map(|it| it.range.start), |offset| offset);
    let sizes = partitions.map(|it| it.range.end - it.range.start);
    differences.contrast(field, "partition size in bytes", sizes, |size| size);
    differences
        .contrast(field, "bootable", [a.bootable, b.bootable], |it| if it { "on" } else { "off" });
    differences.contrast(field, "MBR type", [a.mbr_type, b.mbr_type], |byte| {
        byte.map_or("none".into(), |byte| format!("{byte:#04x}"))
    });
    if let (Some(first), Some(second)) = (a.uuid, b.uuid) {
        differences.contrast(field, "name", partitions.map(|it| &it.name), |name| {
            format!("`{}`", Escaped(name.as_bytes()))
        });
        differences.contrast(field, "type", [a.type_guid, b.type_guid], PartitionType::of_guid);
        differences
            .contrast(field, "attributes", [a.attributes, b.attributes], |it| format!("{it:#x}"));
        differences.contrast(Field::Uuid, "PARTUUID", [first, second], |uuid| uuid);
    }
    differences
}

impl Side<'_> {
    /// The hash tree that lies in the partition, and the bytes of the partition that it takes.
    fn tree(self) -> Option<(Range<u64>, String)> {
        let own = self.disk.tree_in(self.content.partition);
        let appended = self.content.tree.as_ref().filter(|it| it.partition().is_none());
        let StoredTree { tree, .. } = own.as_ref().or(appended)?;
        Some((shifted(0..tree.hash_bytes(), tree.hash_offset), hex(tree.root_hash.as_deref()?)))
    }
}

/// Compares two partitions by their files if it can, and all that this leaves out by its bytes.
fn diff_contents(
    sides: [Side<'_>; 2],
    differences: &mut Differences<'_>,
    ignored: &[Field],
) -> Result<()> {
    let (mut explained, mut field) = (Vec::new(), Field::Content);
    let holds = sides.map(|side| side.content.partition.holds.unwrap_or("nothing known"));
    differences.contrast(Field::Filesystem, "content", holds, |holds| holds);
    if let [Some(Ok(a)), Some(Ok(b))] = sides.map(|side| &side.content.volume)
        && holds[0] == holds[1]
    {
        // The bytes of a damaged filesystem can still be compared.
        if let Ok(found) = a.diff(b, ignored) {
            differences.found.extend(found);
            explained.push(0..a.covered().len.max(b.covered().len));
            field = Field::Bytes;
        }
    }
    if let [Some((first, a)), Some((second, b))] = sides.map(Side::tree) {
        field = if first.start == 0 { Field::Bytes } else { field };
        if a != b {
            differences.contrast(Field::RootHash, "root hash", [a, b], |hash| hash);
            explained.extend([first, second]);
        }
    }
    let [a, b] = sides.map(|side| side.disk.window(side.content.partition.range.clone()));
    for range in outside(0..a.size().min(b.size()), &merged(explained)) {
        let [a, b] = [&a, &b].map(|it| Window {
            device: it.device.clone(),
            range: shifted(range.clone(), it.range.start),
        });
        if let Some(at) = first_other_byte(&a, &b)? {
            differences
                .add(field, format_args!("the partition differs at byte {}", range.start + at));
            break;
        }
    }
    Ok(())
}
