//! Finds the blocks of a layout that the old image is known to hold already.

use crate::ext::plan::inventory::Role;
use crate::ext::plan::regions::{Contents, Part};
use crate::ext::read::Image;
use crate::util::ranges::outside;
use crate::{Kind, Layout};
use std::ops::Range;
use std::sync::Arc;

/// The ranges of bytes, in order, that hold content which would be read from the very place to
/// which it is written. The last block of a file is not among them unless it is full, because the
/// old image may have anything after the end.
pub(crate) fn ranges(layout: &Layout<'_>, image: &Arc<Image>) -> Vec<Range<u64>> {
    let Some(fs) = &layout.filesystem else { return Vec::new() };
    let block = layout.block_size.bytes();
    let replayed: Vec<_> = image.replayed_ranges().collect();
    let mut found = Vec::new();
    for region in layout.regions.iter().flat_map(|region| region.singly(Some(fs))) {
        if let Contents::Part(Part::Data(number, first)) = region.contents
            && let Role::Node(named) = fs.inventory.role(number)
            && let Kind::File(content) = &named.node.kind
            && let Some(mapped) = content.as_mapped().filter(|mapped| mapped.is_in(image))
        {
            let (offset, at, end) =
                (first.0 * block, region.start.0 * block, region.end().0 * block);
            let runs = mapped.after(offset).iter();
            for run in runs.take_while(|run| run.offset < offset + (end - at)) {
                if run.at + offset == at + run.offset {
                    let same = run.at.max(at)..(run.at + run.len).min(end);
                    found.extend(outside(same, &replayed).filter_map(|part| {
                        let whole = part.start.next_multiple_of(block)..part.end / block * block;
                        (!whole.is_empty()).then_some(whole)
                    }));
                }
            }
        }
    }
    found
}
