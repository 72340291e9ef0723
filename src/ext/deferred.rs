//! The files of an edited image that have been checked, but have no place in its survey and no
//! row in its plan. They keep their inode numbers, their slots and their blocks.

use super::format::InodeNumber;
use super::survey::{BaseInode, BaseInodeId};
use crate::Timestamp;
use crate::util::{inside, merged, total_len};
use std::ops::Range;

/// Which files may be deferred.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Defer {
    None,
    /// Those that have no later time. An edit clamps any that is later than `SOURCE_DATE_EPOCH`.
    UpTo(Timestamp),
}

/// Those of one directory, or of several.
#[derive(Debug, Default)]
pub(crate) struct DeferredFiles {
    pub directories: Vec<BaseInodeId>,
    pub count: usize,
    /// The length of all their names.
    pub name_bytes: u64,
    pub numbers: Vec<Range<u64>>,
    pub blocks: Vec<Range<u64>>,
    /// The sum of each file's blocks.
    pub block_count: u64,
    /// No time in their inodes is later.
    pub latest: Option<Timestamp>,
}

fn push(ranges: &mut Vec<Range<u64>>, next: Range<u64>) {
    match ranges.last_mut() {
        Some(last) if last.end == next.start => last.end = next.end,
        _ => ranges.push(next),
    }
}

impl DeferredFiles {
    /// Adds a file. The ranges are out of order until [`DeferredFiles::joined`] sorts them.
    pub(crate) fn add(
        &mut self,
        number: InodeNumber,
        blocks: impl Iterator<Item = Range<u64>>,
        latest: Option<Timestamp>,
    ) {
        (self.count, self.latest) = (self.count + 1, self.latest.max(latest));
        push(&mut self.numbers, number.0.into()..u64::from(number.0) + 1);
        for blocks in blocks {
            self.block_count += blocks.end - blocks.start;
            push(&mut self.blocks, blocks);
        }
    }

    pub(crate) fn joined<'a>(parts: impl Iterator<Item = &'a Self> + Clone) -> Self {
        let parts = || parts.clone();
        Self {
            directories: parts().flat_map(|it| &it.directories).copied().collect(),
            count: parts().map(|it| it.count).sum(),
            name_bytes: parts().map(|it| it.name_bytes).sum(),
            numbers: merged(parts().flat_map(|it| &it.numbers).cloned()),
            blocks: merged(parts().flat_map(|it| &it.blocks).cloned()),
            block_count: parts().map(|it| it.block_count).sum(),
            latest: parts().filter_map(|it| it.latest).max(),
        }
    }

    pub(crate) fn has(&self, number: InodeNumber) -> bool {
        let number = u64::from(number.0);
        inside(number..number + 1, &self.numbers).next().is_some()
    }

    /// Whether each has its inode and its blocks to itself. In a damaged image it may not.
    pub(crate) fn are_apart_from(&self, others: &[BaseInode]) -> bool {
        let is_apart = |inode: &BaseInode| {
            let singles = inode.map_blocks.iter().map(|&block| block..block + 1);
            let mut blocks = inode.extents.iter().map(|it| it.span()).chain(singles);
            !self.has(inode.number)
                && blocks.all(|it| inside(it.start.0..it.end.0, &self.blocks).next().is_none())
        };
        (total_len(&self.numbers), total_len(&self.blocks)) == (self.count as u64, self.block_count)
            && others.iter().all(is_apart)
    }
}
