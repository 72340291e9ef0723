//! The disk that an edit writes, as a device: the old disk's bytes, with the new filesystem, hash
//! tree and table laid over them.

use super::dont_care;
use super::old_disk::{OldDisk, Plan};
use super::seal::{NewTree, Seal};
use crate::block::concat::{Concat, Window};
use crate::block::{BlockDevice, BlockDeviceExt, Shared, Span};
use crate::job::artifact::Stack;
use crate::partition::{Changes, gpt};
use crate::util::{clipped, merged, outside, shifted};
use crate::vdisk::{Container, Disk};
use crate::verity::Hasher;
use crate::{Format, Result};
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

/// The new disk, for a file of this format. `scratch` is the directory for a temporary file.
/// It also gives the ranges outside the filesystem that are known to stay as they are.
pub(super) fn stack<'a>(
    old: &'a OldDisk,
    plan: &'a Plan<'_>,
    format: Format,
    scratch: Option<&Path>,
) -> Result<(Stack<'a>, Vec<Range<u64>>)> {
    let (disk, room, start) = (old.base.image.disk(), &plan.room, old.blocks.start);
    let kept = |range: Range<u64>| kept(disk, range);
    let beyond = room.place.end..u64::MAX;
    let tail = old.tail.iter().map(|part| clipped(part.clone(), &beyond));
    let tail = Vec::from_iter(tail.filter(|part| !part.is_empty()));
    let filesystem: Shared<'a> = Arc::new(plan.layout.device());

    let hasher = plan.made_tree().map(|tree| {
        let covered = shifted(0..tree.data_bytes(), start);
        let parts = tail.iter().map(|part| clipped(part.clone(), &covered));
        let parts = Vec::from_iter(parts.filter(|part| !part.is_empty()));
        if parts.is_empty() {
            return Hasher::new(filesystem.clone(), tree, scratch);
        }
        let data = Concat::new(tree.data_bytes()).with(0, filesystem.clone());
        let data = parts.into_iter().fold(data, |data, it| data.with(it.start - start, kept(it)));
        Hasher::new(Arc::new(data), tree, scratch)
    });
    let hasher = hasher.transpose()?;
    let image = hasher.as_ref().map_or(filesystem.clone(), Hasher::sealed);
    let is_whole = old.slot.is_bare()
        && tail.is_empty()
        && !matches!(plan.tree, Some(NewTree::Kept(_)))
        && image.size() == room.disk_len
        && (format != Format::AndroidSparse
            || image.size().is_multiple_of(image.hints().block_size));
    if is_whole {
        let written = Vec::from_iter(hasher.iter().map(|_| 0..room.disk_len));
        return Ok(((dont_care::carried_over(old, plan, image, written)?, hasher), Vec::new()));
    }

    let blocks = shifted(0..plan.filesystem_bytes().min(room.len), start);
    // Free blocks may hold anything, unless a hash covers them or they are flashed with a disk.
    let is_hashed = plan.tree.is_some() || !matches!(old.seal, Seal::None);
    let is_flashed = format == Format::AndroidSparse && !old.slot.is_bare();
    let free = (!is_hashed && !is_flashed).then(|| blocks.clone());
    let holes = outside(0..room.disk_len, free.as_slice());
    let mut whole = holes.fold(Concat::new(room.disk_len), Concat::with_zeros);
    let rest = room.place.end.max(old.slot.range.end)..disk.size();
    let unmoved = [Some(0..start), (room.moved(rest.clone()) == rest).then(|| rest.clone())];
    for part in tail.iter().cloned().chain([rest]) {
        whole = whole.with(room.moved(part.clone()).start, kept(part));
    }
    whole = whole.with(0, kept(0..start));

    // The ranges that must be stored, whatever they were before.
    let (mut written, mut changes) = (Vec::new(), room.changes.clone());
    let mut pair = None;
    if let Some((tree, hasher)) = plan.made_tree().zip(hasher.as_ref()) {
        whole = whole.with(start, hasher.data());
        written.push(shifted(0..tree.data_bytes(), start));
        if let Some(place) = old.seal.place_of(tree, &old.slot)? {
            // A tree that is shorter than the old one leaves none of that behind.
            let in_partition = old.seal.tree().filter(|old| old.partition().is_some());
            let end = in_partition.map_or(place.end, |old| old.extent().end.max(place.end));
            whole = whole.with(place.start, Arc::new(Concat::new(end - place.start)));
            whole = whole.with(place.start, hasher.tree());
            written.push(place.start..end);
        }
        pair =
            old.seal.discoverable_pair(&old.base.image, &old.slot.table).zip(Some(hasher.clone()));
    } else {
        let range = 0..blocks.end - start;
        whole = whole.with(start, Arc::new(Window { device: filesystem, range }));
        if let Some(tree) = old.seal.appended().map(|old| old.extent()) {
            whole = whole.with(tree.start, kept(tree));
        }
    }

    let table = &old.slot.table;
    changes
        .guids
        .extend(pair.iter().flat_map(|(numbers, _)| numbers.map(|it| (it, <_>::default()))));
    let patches = room.patches(table, &changes)?;
    written.extend(patches.iter().map(|(at, bytes)| shifted(0..bytes.size(), *at)));
    let whole = match pair {
        None => whole.with_writes(patches),
        Some((numbers, hasher)) => whole.with_late_writes(&patches, move || {
            let guids = numbers.into_iter().zip(gpt::halves_of(&hasher.root_hash()?)).collect();
            room.patches(table, &Changes { guids, ..changes.clone() })
        }),
    };
    let mut whole: Shared<'a> = Arc::new(whole);
    if let Some(fec) = &plan.fec {
        let parity = Arc::new(fec.of(whole.clone()));
        whole = Arc::new(Concat::new(room.disk_len).with(0, whole).with(fec.start, parity));
        written.push(fec.range());
    }
    let written = merged(written);
    let unchanged =
        unmoved.into_iter().flatten().flat_map(|range| outside(range, &written)).collect();
    Ok(((dont_care::carried_over(old, plan, whole, written)?, hasher), unchanged))
}

/// A range of the old disk.
pub(super) fn kept(disk: &Disk, range: Range<u64>) -> Shared<'_> {
    Arc::new(Kept(Window { device: disk.shared(), range }, disk))
}

/// Outside the filesystem, holes shorter than this may be written as zeros.
const STEP: u64 = 64 << 10;

struct Kept<'a>(Window<'static>, &'a Disk);

impl BlockDevice for Kept<'_> {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        Ok(self.0.read_at(offset, buf).map_err(|cause| self.1.read_error(cause))?)
    }

    fn span_at(&self, offset: u64) -> Span {
        match self.0.next_data(offset) {
            data if data > offset => Span::unused(offset..data),
            _ if matches!(self.1.container, Container::AndroidSparse { .. }) => {
                self.0.span_at(offset)
            }
            _ => Span::data(offset..self.size().min(offset + STEP)),
        }
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.0.check_unchanged()
    }
}
