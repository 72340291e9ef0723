//! Carries the "don't care" ranges of an Android sparse image over to its edit.
//!
//! Flashing leaves those ranges of the device as they are, so each stays one unless the edit puts
//! something there. Blocks that the edit frees or adds become such ranges too.

use super::old_disk::{OldDisk, Plan};
use super::seal::Seal;
use crate::block::batches::{self, BATCH};
use crate::block::{BlockDevice, BlockDeviceExt, Hints, Shared, Span, SpanKind, SpanMap};
use crate::util::{clipped, fit, inside, is_zero, merged, outside, shifted, widened};
use crate::vdisk::Container;
use crate::{Layout, Purpose, Result, SpaceMap};
use std::io;
use std::ops::Range;
use std::sync::Arc;

type Ranges = Vec<Range<u64>>;

/// The new disk with the old one's "don't care" ranges as its unused spans, if the old one was an
/// Android sparse image. Nothing in `written` is among them.
pub(super) fn carried_over<'a>(
    old: &OldDisk,
    plan: &Plan<'_>,
    new: Shared<'a>,
    written: Ranges,
) -> Result<Shared<'a>> {
    let (disk, room, size) = (old.base.image.disk(), &plan.room, new.size());
    let Container::AndroidSparse { block_size } = disk.container else { return Ok(new) };
    let block_bytes = u64::from(plan.layout.summary().block_size);
    let is_new_block = block_bytes != old.base.old.survey.geometry.block_size.bytes();
    let keeps_block = size.is_multiple_of(block_size)
        && BATCH.is_multiple_of(block_size)
        && !(is_new_block && old.slot.is_bare());
    let block_size = if keeps_block { block_size } else { new.hints().block_size };

    let before = disk.ranges(SpanKind::Unused);
    let mut skipped = in_place(old, plan, &before)?;
    skipped.extend(inside(0..room.place.start, &before));
    skipped.extend(inside(room.place.end..disk.size(), &before).map(|range| room.moved(range)));
    let whole_blocks = |range: Range<u64>| {
        range.start.next_multiple_of(block_size)..range.end / block_size * block_size
    };
    let skipped = merged(without(&merged(skipped), &written).into_iter().map(whole_blocks));

    // A block that counts as data may have only zeros, as it had when it was skipped.
    let data = merged(new.ranges(SpanKind::Data).into_iter().map(|it| widened(it, block_size)));
    let (mut filled, mut buf) = (Vec::new(), Vec::new());
    for batch in within(&skipped, &data).into_iter().flat_map(batches::cut) {
        buf.resize(fit(batch.end - batch.start), 0);
        new.fill(batch.start, &mut buf)?;
        let blocks = batch.step_by(fit(block_size)).zip(buf.chunks(fit(block_size)));
        filled.extend(blocks.filter(|(_, it)| !is_zero(it)).map(|(at, _)| at..at + block_size));
    }
    let skipped = without(&skipped, &merged(filled));
    let spans =
        SpanMap::new(without(&data, &skipped), outside(0..size, &skipped), block_size, size);
    Ok(Arc::new(Skipping { device: new, spans, block_size }))
}

/// What may be skipped in the place of the new image, where `before` was skipped in the old disk.
fn in_place(old: &OldDisk, plan: &Plan<'_>, before: &[Range<u64>]) -> Result<Ranges> {
    let (layout, room) = (&plan.layout, &plan.room);
    let (place, device) = (room.place.start..room.end(), layout.device());
    let needed = device.spans_from(0).filter(|span| span.kind != SpanKind::Unused);
    let needed = merged(needed.map(|span| shifted(span.range, place.start)));
    let unused = Vec::from_iter(outside(place.clone(), &needed));

    let same = same_purpose(old, layout, place.start)?;
    let may_stay = merged(unused.iter().chain(&same).cloned());
    let before = merged(before.iter().map(|range| clipped(range.clone(), &room.place)));
    // A hash tree covers free blocks too, so under one no further block may be skipped.
    let freed = matches!(old.seal, Seal::None).then(|| without(&unused, &same));
    Ok([within(&before, &may_stay), freed.unwrap_or_default()].concat())
}

/// The blocks that serve the purpose that they served before, in a filesystem at `start`. With other
/// features none do, since a block that could hold anything may now have to be zeros.
fn same_purpose(old: &OldDisk, layout: &Layout<'_>, start: u64) -> Result<Ranges> {
    let (summary, before) = (layout.summary(), old.base.image.stated_summary());
    if (summary.block_size, summary.features) != (before.block_size, before.features) {
        return Ok(Vec::new());
    }
    let Some(old_map) = old.base.image.survey()?.0 else { return Ok(Vec::new()) };
    let (new_map, block) = (layout.space_map(), u64::from(summary.block_size));
    let of = |map: &SpaceMap, purpose: Purpose| -> Ranges {
        let runs = map.runs().filter(|(_, own)| *own == purpose);
        runs.map(|(run, _)| shifted(run.start * block..run.end * block, start)).collect()
    };
    Ok(merged(Purpose::ALL.iter().flat_map(|&it| within(&of(&old_map, it), &of(&new_map, it)))))
}

fn within(ranges: &[Range<u64>], others: &[Range<u64>]) -> Ranges {
    ranges.iter().flat_map(|range| inside(range.clone(), others)).collect()
}

fn without(ranges: &[Range<u64>], others: &[Range<u64>]) -> Ranges {
    ranges.iter().flat_map(|range| outside(range.clone(), others)).collect()
}

/// A device with other spans.
struct Skipping<'a> {
    device: Shared<'a>,
    spans: SpanMap,
    block_size: u64,
}

impl BlockDevice for Skipping<'_> {
    fn size(&self) -> u64 {
        self.device.size()
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.device.read_at(offset, buf)
    }

    fn span_at(&self, offset: u64) -> Span {
        self.spans.at(offset)
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.device.check_unchanged()
    }

    fn hints(&self) -> Hints {
        Hints { block_size: self.block_size, ..self.device.hints() }
    }
}
