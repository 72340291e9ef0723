//! Places each group's bitmaps and inode table.

use super::settings::Settings;
use crate::Feature;
use crate::format::geometry::{Geometry, Tables};
use crate::format::units::{Block, Cluster, Group};
use std::collections::BTreeMap;
use std::ops::Range;

/// The tables of every group and the whole clusters that they leave, or `None` if they do not fit.
pub fn place(s: &Settings, geometry: &Geometry) -> Option<(Vec<Tables>, Vec<Range<Cluster>>)> {
    let together = if s.options.packed_metadata { u32::MAX } else { s.groups_per_flex() };
    // Where backups leave only short gaps, tables fit when each stays at home.
    let (tables, gaps) = place_together(s, geometry, together)
        .or_else(|| (together > 1).then(|| place_together(s, geometry, 1)).flatten())?;
    let ratio = geometry.cluster_blocks;
    let whole =
        |(start, end): (Block, Block)| Cluster(start.0.div_ceil(ratio))..Cluster(end.0 / ratio);
    Some((tables, gaps.0.into_iter().map(whole).filter(|range| !range.is_empty()).collect()))
}

/// For each run of `together` groups, from the start of the first: all block bitmaps, then all
/// inode bitmaps, then all inode tables.
fn place_together(s: &Settings, geometry: &Geometry, together: u32) -> Option<(Vec<Tables>, Gaps)> {
    let mut gaps = Gaps::between_heads(geometry);
    let mut tables = vec![Tables::default(); geometry.group_count() as usize];
    let table_blocks = geometry.inode_table_blocks();
    let firsts = geometry.groups().step_by(together as usize);
    for (first, members) in firsts.zip(tables.chunks_mut(together as usize)) {
        let home = geometry.blocks_of(first);
        let mut take = |from: Block, len| match s.has(Feature::FlexBg) {
            true => {
                let everywhere = Block(0)..Block(geometry.blocks);
                gaps.take(from..everywhere.end, len).or_else(|| gaps.take(everywhere, len))
            }
            false => gaps.take(from..home.end, len),
        };
        let mut cursor = home.start + stagger(s, geometry, first);
        for member in members.iter_mut() {
            cursor = take(cursor, 1)?;
            member.block_bitmap = cursor;
        }
        for member in members.iter_mut() {
            cursor = take(cursor, 1)?;
            member.inode_bitmap = cursor;
        }
        cursor = home.start;
        for member in members {
            cursor = take(cursor, table_blocks)?;
            member.inode_table = cursor;
        }
    }
    Some((tables, gaps))
}

/// How far into its group a group's bitmaps stand. On a RAID without `flex_bg` each group's are one
/// stride further on, past the inode table, so that they do not all fall on one disk.
fn stagger(s: &Settings, geometry: &Geometry, group: Group) -> u64 {
    if s.options.stride == 0 || s.has(Feature::FlexBg) {
        return 0;
    }
    let home = geometry.blocks_of(group);
    let after_table = geometry.head(group).end() + geometry.inode_table_blocks();
    let room = home.end - after_table - 1;
    after_table - home.start + u64::from(s.options.stride) * u64::from(group.0) % room
}

/// Free blocks, from the start of each gap to its end.
struct Gaps(BTreeMap<Block, Block>);

impl Gaps {
    fn between_heads(geometry: &Geometry) -> Self {
        let (mut gaps, mut start) = (BTreeMap::new(), Block(0));
        for group in geometry.groups() {
            let head = geometry.blocks_of(group).start..geometry.head(group).end();
            if !head.is_empty() {
                if group != Group(0) {
                    gaps.insert(start, head.start);
                }
                start = head.end;
            }
        }
        gaps.insert(start, Block(geometry.blocks));
        Self(gaps)
    }

    /// Takes the first `len` consecutive blocks inside `within`.
    fn take(&mut self, within: Range<Block>, len: u64) -> Option<Block> {
        let before = self.0.range(..=within.start).next_back();
        let from = before.map_or(within.start, |(&start, _)| start);
        let (&start, &end) = (self.0.range(from..within.end))
            .find(|&(&start, &end)| start.max(within.start) + len <= end.min(within.end))?;
        let taken = start.max(within.start);
        self.0.remove(&start);
        for (start, end) in [(start, taken), (taken + len, end)] {
            if start < end {
                self.0.insert(start, end);
            }
        }
        Some(taken)
    }
}
