//! The entries of one directory, as they are changed.

use super::space::Chain;
use crate::block::BlockDeviceExt;
use crate::fat::format::{DateTime, DirEntry, ENTRY_LEN, LongEntry, attribute, checksum};
use crate::fat::read::{Entry, Volume};
use crate::util::fit;
use crate::{Result, Timestamp};
use std::collections::BTreeMap;
use zerocopy::{IntoBytes, transmute};

type Slot = [u8; 32];

/// A free entry that does not end its directory, and says nothing of what it was.
const ERASED: Slot = {
    let mut slot = [0; _];
    slot[0] = DirEntry::DELETED;
    slot
};

fn is_free(slot: &Slot) -> bool {
    matches!(slot[0], 0 | DirEntry::DELETED)
}

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Slots {
    slots: Vec<Slot>,
    /// The index of the first entry of each run of the old directory, by its offset in the volume.
    runs: BTreeMap<u64, usize>,
}

impl Slots {
    pub(super) fn new(dots: [DirEntry; 2]) -> Self {
        Self { slots: dots.map(|dot| transmute!(dot)).into(), runs: BTreeMap::new() }
    }

    pub(super) fn read(volume: &Volume, chain: &Chain) -> Result<Self> {
        let (mut slots, mut runs) = (Vec::new(), BTreeMap::new());
        for run in chain.of_directory(volume.geometry()) {
            let first = slots.len();
            slots.resize(first + fit::<usize, _>((run.end - run.start) / ENTRY_LEN), [0; _]);
            volume.device().fill(run.start, slots[first..].as_mut_bytes())?;
            runs.insert(run.start, first);
        }
        Ok(Self { slots, runs })
    }

    pub(super) fn len(&self) -> u64 {
        self.slots.len() as u64
    }

    pub(super) fn into_bytes(self) -> Vec<u8> {
        self.slots.into_flattened()
    }

    fn index_of(&self, entry: &Entry) -> usize {
        let (start, first) = self.runs.range(..=entry.offset).next_back().expect("it is in a run");
        first + fit::<usize, _>((entry.offset - start) / ENTRY_LEN)
    }

    pub(super) fn replace(&mut self, old: &Entry, new: DirEntry) {
        let index = self.index_of(old);
        self.slots[index] = transmute!(new);
    }

    /// Removes a short entry and its long ones.
    pub(super) fn remove(&mut self, old: &Entry) {
        let index = self.index_of(old);
        let starts_name = |slot: &Slot| slot[0] & LongEntry::LAST != 0;
        let first = old.has_long_name.then(|| self.slots[..index].iter().rposition(starts_name));
        self.slots[first.flatten().unwrap_or(index)..=index].fill(ERASED);
    }

    pub(super) fn erase_deleted(&mut self) {
        self.slots.iter_mut().filter(|it| it[0] == DirEntry::DELETED).for_each(|it| *it = ERASED);
    }

    /// Changes or removes the entry of the label. If there is none to change, it gives the one to add.
    pub(super) fn set_label(
        &mut self,
        label: Option<[u8; 11]>,
        date: Timestamp,
    ) -> Option<DirEntry> {
        let is_label = |slot: &&mut Slot| {
            let DirEntry { attributes, .. } = transmute!(**slot);
            !is_free(slot)
                && attributes != attribute::LONG_NAME
                && attributes & attribute::VOLUME_ID != 0
        };
        match (self.slots.iter_mut().find(is_label), label) {
            (Some(slot), Some(label)) => slot[..label.len()].copy_from_slice(&label),
            (Some(slot), None) => *slot = ERASED,
            (None, _) => {
                let time = DateTime::of(date.seconds());
                return label.map(|label| DirEntry::new(label, attribute::VOLUME_ID, time));
            }
        }
        None
    }

    /// Puts each short entry, with its long name if it has one, in the first gap that has room. The
    /// directory grows as it must.
    pub(super) fn add(&mut self, entries: Vec<(DirEntry, Option<&str>)>) {
        // Gaps only shrink, so the search for each length goes on from where it last ended.
        let (mut searched, mut last) = (BTreeMap::<usize, usize>::new(), 0);
        for (short, long) in entries {
            let units = Vec::from_iter(long.unwrap_or_default().encode_utf16());
            let long = LongEntry::all_of(&units, checksum(&short.name)).map(|it| transmute!(it));
            let new: Vec<Slot> = long.chain([transmute!(short)]).collect();
            let at = searched.entry(new.len()).or_default();
            while let Some(used) =
                self.slots[*at..].iter().take(new.len()).rposition(|it| !is_free(it))
            {
                *at += used + 1;
            }
            let end = *at + new.len();
            self.slots.resize(self.slots.len().max(end), [0; _]);
            self.slots[*at..end].copy_from_slice(&new);
            last = last.max(end);
        }
        // Most readers stop at an entry that starts with a zero.
        self.slots[..last].iter_mut().filter(|it| it[0] == 0).for_each(|it| *it = ERASED);
    }
}
