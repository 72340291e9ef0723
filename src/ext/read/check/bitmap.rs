//! A bitmap that is computed from what is in use, to be compared with the stored one.

use crate::ext::read::Result;
use crate::ext::read::site::{Site, require};
use crate::util::num::fit;
use std::ops::Range;

/// A bitmap as it should be.
pub(crate) struct Bitmap {
    bytes: Vec<u8>,
    /// How many bits stand for a cluster or an inode. The rest are padding, and must be set.
    bits: u64,
}

impl Bitmap {
    pub(crate) fn new(len: usize, bits: u64) -> Self {
        let mut bitmap = Self { bytes: vec![0; len], bits };
        bitmap.set(bits..len as u64 * 8);
        bitmap
    }

    pub(crate) fn set(&mut self, bits: Range<u64>) {
        let mut bit = bits.start;
        while bit < bits.end {
            let count = (8 - bit % 8).min(bits.end - bit);
            self.bytes[fit::<usize, _>(bit / 8)] |= (0xFF >> (8 - count)) << (bit % 8);
            bit += count;
        }
    }

    pub(crate) fn free(&self) -> u32 {
        self.bytes.iter().map(|byte| byte.count_zeros()).sum()
    }

    /// Reports the first bit in which `stored` differs. `name` describes a bit for the message.
    pub(crate) fn check(
        &self,
        site: Site,
        stored: &[u8],
        name: impl Fn(u64) -> String,
    ) -> Result<()> {
        let mut pairs = (0u64..).zip(self.bytes.iter().zip(stored));
        let Some((at, (expected, found))) = pairs.find(|(_, (a, b))| a != b) else { return Ok(()) };
        let shift = (expected ^ found).trailing_zeros();
        let bit = at * 8 + u64::from(shift);
        require!(site, bit < self.bits, "its padding is not set");
        Err(site.damage(match expected >> shift & 1 {
            1 => format!("{} is in use, and marked free", name(bit)),
            _ => format!("{} is marked in use, and nothing uses it", name(bit)),
        }))
    }
}
