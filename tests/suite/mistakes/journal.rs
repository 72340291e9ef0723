//! Replays a journal.

use super::reader::{Reader, number};
use std::collections::HashMap;

const MAGIC: [u8; 4] = [0xC0, 0x3B, 0x39, 0x98];
const DESCRIPTOR: u64 = 1;
const COMMIT: u64 = 2;
const REVOKE: u64 = 5;
/// Bits of the journal's incompatible features.
const BIT64: u64 = 0x2;
const CSUM_V2: u64 = 0x8;
const CSUM_V3: u64 = 0x10;
/// Bits of a tag's flags.
const ESCAPED: u64 = 0x1;
const SAME_UUID: u64 = 0x2;
const LAST_TAG: u64 = 0x8;

fn big(bytes: &[u8], at: usize, len: usize) -> Option<u64> {
    Some(bytes.get(at..at + len)?.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
}

impl Reader<'_> {
    /// The blocks that the journal replaces.
    pub fn replay(&self) -> Option<HashMap<u64, Vec<u8>>> {
        let runs = self.runs(&self.inode(self.field(224))?)?;
        let places =
            Vec::from_iter(runs.iter().flat_map(|run| run.physical..run.physical + run.len));
        let place = |n: u64| {
            self.pick(
                "journal-assumed-contiguous",
                Some(places[0] + n),
                places.get(usize::try_from(n).ok()?).copied(),
            )
        };
        let header = self.block(place(0)?)?;
        let (mut sequence, features) =
            (self.narrow("journal-sequence", big(&header, 24, 4)?), big(&header, 40, 4)?);
        let (end, first) = (
            big(&header, 16, 4)?,
            self.pick(
                "journal-first-assumed",
                1,
                self.narrow("journal-first", big(&header, 20, 4)?),
            ),
        );
        let start = self.pick(
            "journal-start-assumed",
            1,
            self.narrow("journal-start", big(&header, 28, 4)?),
        );
        let ring = (start..end).chain(first..self.pick("journal-wrap-ignored", first, start));
        let mut log = ring.map_while(|n| self.block(place(n)?));
        let width = if features & BIT64 != 0 && !self.makes("revoke-width-4") {
            8
        } else {
            self.pick("revoke-width-8", 8, 4)
        };
        let is_wide = features & BIT64 != 0;
        let plain = if is_wide { 12 } else { 8 };
        let padding = if features & CSUM_V2 != 0 && !self.makes("journal-tag-v2") { 2 } else { 0 };
        let is_v3 = features & CSUM_V3 != 0 || self.makes("journal-tag-v3-assumed");
        let tag_len = self.pick("journal-tag-size", 8, if is_v3 { 16 } else { plain + padding });
        let (mut done, mut logged, mut revoked) = (HashMap::new(), Vec::new(), Vec::new());
        while let Some(block) = log.next().filter(|it| {
            it[..4] == MAGIC
                && (big(it, 8, 4) == Some(sequence) || self.makes("journal-sequence-ignored"))
        }) {
            match big(&block, 4, 4)? {
                DESCRIPTOR => {
                    logged.retain(|_| !self.makes("journal-one-descriptor"));
                    let (mut at, mut flags) = (12, 0);
                    while flags & LAST_TAG == 0 {
                        flags = big(&block, at + 6, 2)?;
                        let mut copy = log.next()?;
                        if flags & ESCAPED != 0 && !self.makes("escape-ignored") {
                            copy[..4].copy_from_slice(&MAGIC);
                        }
                        let high = if is_wide { big(&block, at + 8, 4)? } else { 0 };
                        logged.push((
                            self.narrow("journal-tag", big(&block, at, 4)? | high << 32),
                            copy,
                        ));
                        at += tag_len + if flags & SAME_UUID == 0 { 16 } else { 0 };
                    }
                }
                REVOKE if !self.makes("revoke-ignored") => {
                    let read = self.pick("revoke-byte-order", number as fn(&[u8], _, _) -> _, big);
                    let records =
                        block.get(16..big(&block, 12, 4)?.try_into().ok()?)?.chunks(width);
                    revoked.extend(records.filter_map(|record| {
                        Some(self.narrow("revoked-block", read(record, 0, width)?))
                    }));
                }
                COMMIT => {
                    done.extend(logged.drain(..));
                    revoked.iter().for_each(|number| drop(done.remove(number)));
                    revoked.retain(|_| self.makes("revoke-for-ever"));
                    sequence =
                        (sequence + 1) & self.pick("journal-sequence-unwrapped", !0, 0xFFFF_FFFF);
                }
                _ => {}
            }
        }
        done.extend(logged.into_iter().filter(|_| self.makes("uncommitted-replayed")));
        Some(done)
    }
}
