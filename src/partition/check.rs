//! Checks a partition table: both copies of a GPT, and where the partitions lie.

use super::Table;
use super::gpt::Gpt;
use super::mbr::{self, Mbr};
use crate::block::BlockDevice;
use crate::util::overlaps;
use std::ops::Range;

/// The check reports at most this many faults.
const MOST_FAULTS: usize = 100;

impl Table {
    /// What is wrong with it, in words. `disk` is the one that it was read from.
    pub(crate) fn faults(&self, disk: &dyn BlockDevice) -> Vec<String> {
        if let Err(problem) = self.require_intact() {
            return vec![problem.to_string()];
        }
        let mut faults = self.gpt.as_ref().map_or(Vec::new(), |gpt| self.gpt_faults(gpt, disk));
        let mut in_order = Vec::from_iter(&self.partitions);
        in_order.sort_by_key(|partition| partition.range.start);
        let mut furthest = None::<(u32, u64)>;
        for partition in in_order {
            let (number, range) = (partition.number, &partition.range);
            if let Some((other, _)) = furthest.filter(|&(_, end)| end > range.start) {
                faults.push(format!("partitions {other} and {number} overlap"));
            }
            if range.end > disk.size() {
                let (end, size) = (range.end, disk.size());
                faults
                    .push(format!("partition {number} ends at byte {end}, and the disk at {size}"));
            } else if self.records.iter().any(|record| overlaps(record, range)) {
                faults.push(format!("partition {number} overlaps the room of the table itself"));
            }
            furthest = furthest.filter(|&(_, end)| end > range.end).or(Some((number, range.end)));
        }
        faults.truncate(MOST_FAULTS);
        faults
    }

    fn gpt_faults(&self, gpt: &Gpt, disk: &dyn BlockDevice) -> Vec<String> {
        let mut faults = Vec::from_iter(match gpt.both_copies(disk) {
            [Some(first), Some(backup)] if first.agrees_with(&backup) => None,
            [Some(_), Some(_)] => Some("the two copies of its GPT differ".into()),
            [None, _] => Some("the first copy of its GPT is damaged".into()),
            [_, None] if gpt.backup().end > disk.size() => {
                Some("it ends before the backup of its GPT does".into())
            }
            [_, None] => Some("the backup of its GPT is damaged".into()),
        });
        let backwards = gpt
            .partitions(disk)
            .into_iter()
            .filter(|it| it.range.start == 0 || it.range.is_empty());
        faults.extend(backwards.map(|it| format!("partition {} has no possible place", it.number)));
        let Some(mbr) = &self.mbr else {
            faults.push("its GPT has no protective MBR, so Linux ignores it".into());
            return faults;
        };
        let strays =
            mbr.hybrid_ranges().filter(|range| self.partitions.iter().all(|it| it.range != *range));
        faults.extend(strays.map(|range| {
            format!("its MBR has a partition at byte {} that its GPT has not", range.start)
        }));
        faults
    }

    /// The bytes that its headers and entries take, without any boot code or room around them.
    pub(crate) fn structures(&self, disk: &dyn BlockDevice) -> Vec<Range<u64>> {
        let records = self.mbr.iter().flat_map(Mbr::records);
        let records = records.map(|it| it.start + mbr::TABLE.start..it.start + mbr::TABLE.end);
        let copies = self.gpt.iter().flat_map(|gpt| gpt.both_copies(disk)).flatten();
        records.chain(copies.flat_map(|copy| copy.places())).collect()
    }
}
