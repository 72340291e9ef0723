//! Finds the files that can keep the holes that they have in a base.
//!
//! A new image has holes by the rule of [`HOLE_SIZE`](crate::HOLE_SIZE). Other programs make holes
//! of single blocks, and store long runs of zeros. A file keeps such a shape if its length is the
//! same, and wherever the two disagree, the side that has blocks has only zeros in them.

use crate::ext::plan::Matches;
use crate::ext::read::{self, FileType, Image};
use crate::ext::survey::{BaseInode, BaseInodeId, Survey};
use crate::tree::host_file::Reader;
use crate::util::bytes::is_zero;
use crate::util::num::fit;
use crate::util::ranges::outside;
use crate::{Allocation, Content, Kind, Node, Result, Tree};
use rayon::prelude::*;
use std::collections::HashSet;
use std::ops::Range;

const READ_SIZE: u64 = 256 << 10;

pub(crate) fn to_keep(
    tree: &Tree,
    matches: &Matches,
    survey: &Survey,
    image: &Image,
) -> Result<HashSet<BaseInodeId>> {
    let block = survey.geometry.block_size.bytes();
    let pairs: Vec<_> = matches.iter().collect();
    let results = pairs.par_iter().map_init(Reader::default, |reader, &(node, id)| {
        let file = Probe { image, block, base_inode: survey.inode(id) };
        file.keeps_holes(tree.node(node), reader).map(|keeps| keeps.then_some(id)).transpose()
    });
    // They are collected in order first, so that the error does not depend on the threads.
    results.flatten_iter().collect::<Vec<_>>().into_iter().collect()
}

struct Probe<'a> {
    image: &'a Image,
    /// The bytes in a block.
    block: u64,
    base_inode: &'a BaseInode,
}

impl Probe<'_> {
    /// False also if the usual rule gives the same blocks.
    fn keeps_holes(&self, node: &Node, reader: &mut Reader) -> Result<bool> {
        let (base_inode, block) = (self.base_inode, self.block);
        let Kind::File(content) = &node.kind else { return Ok(false) };
        let has_unwritten = base_inode.extents.iter().any(|extent| extent.unwritten);
        // What a rule has asked for takes precedence.
        let is_allowed = match node.attributes.allocation {
            Allocation::Sparse => true,
            Allocation::Unwritten => has_unwritten,
            Allocation::Dense => false,
        };
        if !is_allowed
            || (base_inode.file_type, base_inode.len) != (FileType::Regular, content.len())
        {
            return Ok(false);
        }
        let end = content.len().next_multiple_of(block);
        let data: Vec<_> = (content.data_ranges())
            .map(|range| range.start / block * block..range.end.next_multiple_of(block))
            .collect();
        let stored = base_inode.extents.iter().filter(|extent| !extent.unwritten).map(|extent| {
            let start = extent.logical.0 * block;
            (start..end.min(extent.logical_end().0 * block), extent.physical.0 * block)
        });
        let stored: Vec<_> = stored.filter(|(range, _)| !range.is_empty()).collect();
        let stored_ranges: Vec<_> = stored.iter().map(|(range, _)| range.clone()).collect();

        let mut differs = has_unwritten;
        for range in data.iter().flat_map(|range| outside(range.clone(), &stored_ranges)) {
            differs = true;
            if !has_only_zeros(range, |at, buf| Content::read(content, reader, at, buf))? {
                return Ok(false);
            }
        }
        for (extent, physical) in &stored {
            for range in outside(extent.start..extent.end.min(content.len()), &data) {
                differs = true;
                let read = |at: u64, buf: &mut [u8]| {
                    let read = self.image.read_bytes(physical + (at - extent.start), buf);
                    Ok(read.map_err(read::Error::Io)?)
                };
                if !has_only_zeros(range, read)? {
                    return Ok(false);
                }
            }
        }
        Ok(differs)
    }
}

/// Stops reading at the first piece that has another byte.
pub(crate) fn has_only_zeros(
    range: Range<u64>,
    mut read: impl FnMut(u64, &mut [u8]) -> Result<()>,
) -> Result<bool> {
    let (mut buf, mut at) = (Vec::new(), range.start);
    while at < range.end {
        buf.resize(fit(READ_SIZE.min(range.end - at)), 0);
        read(at, &mut buf)?;
        if !is_zero(&buf) {
            return Ok(false);
        }
        at += buf.len() as u64;
    }
    Ok(true)
}
