//! The figures and the map of an image, which each view draws in its own way.

use crate::ext::read::State;
use crate::{Artifact, Purpose, SpaceMap, Summary};
use std::collections::BTreeMap;
use std::ops::Range;

pub(crate) struct Overview {
    pub summary: Summary,
    pub map: SpaceMap,
    pub label: Vec<u8>,
    /// `None` for an image that is only planned.
    pub state: Option<State>,
    pub artifact: Artifact,
}

/// The name, letter and colour by which the maps show blocks of one purpose.
pub(crate) struct Legend {
    pub words: &'static str,
    pub letter: char,
    pub colour: &'static str,
}

pub(crate) fn legend(purpose: Purpose) -> Legend {
    let (words, letter, colour) = match purpose {
        Purpose::Data => ("File data", '#', "#4e79a7"),
        Purpose::Directories => ("Directories", 'd', "#59a14f"),
        Purpose::InodeTables => ("Inode tables", 'i', "#f28e2b"),
        Purpose::Journal => ("Journal", 'j', "#b07aa1"),
        Purpose::Superblocks => ("Superblocks", 'S', "#d62728"),
        Purpose::GrowthReserve => ("Growth reserve", 'r', "#edc948"),
        Purpose::Bitmaps => ("Bitmaps", 'b', "#76b7b2"),
        Purpose::Free => ("Free", '.', "#e8e8e8"),
        Purpose::OtherMetadata => ("Other metadata", 'm', "#9c755f"),
    };
    Legend { words, letter, colour }
}

impl Overview {
    pub(super) fn bytes(&self, purpose: Purpose) -> u64 {
        self.map.blocks(purpose) * u64::from(self.summary.block_size)
    }

    /// The purposes that take any space, with their bytes.
    pub(super) fn space(&self) -> impl Iterator<Item = (Legend, u64)> {
        Purpose::ALL
            .iter()
            .map(|&purpose| (legend(purpose), self.bytes(purpose)))
            .filter(|(_, bytes)| *bytes > 0)
    }

    /// What most of the used blocks in a range are for. Free blocks count only if all are free, so
    /// that a small structure still shows on the map.
    pub(super) fn main_purpose(&self, blocks: Range<u64>) -> Purpose {
        let runs =
            &self.map.runs[self.map.runs.partition_point(|(run, _)| run.end <= blocks.start)..];
        let mut totals = BTreeMap::new();
        for (run, purpose) in runs.iter().take_while(|(run, _)| run.start < blocks.end) {
            *totals.entry(*purpose).or_insert(0) +=
                run.end.min(blocks.end) - run.start.max(blocks.start);
        }
        totals.remove(&Purpose::Free);
        totals
            .into_iter()
            .max_by_key(|&(_, total)| total)
            .map_or(Purpose::Free, |(purpose, _)| purpose)
    }
}
