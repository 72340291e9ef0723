//! The names in one directory of the host, sorted.
//!
//! Every later stage takes a directory's entries in the order of their names. Nodes that are made in
//! that order lie side by side in memory, and so, as a rule, do the host's own inodes.

use crate::host::Directory;
use std::io;
use std::ops::Range;

/// A directory with more names than this is shared among threads.
const NAMES_PER_PART: usize = 512;

/// A directory's sorted names, divided into parts that threads can examine separately.
pub struct Listing {
    /// The names, one after the other, as the host gave them.
    bytes: Vec<u8>,
    /// The range of each name in `bytes`, in the sorted order of the names.
    names: Vec<Range<usize>>,
}

impl Listing {
    /// Reads the names that `wanted` accepts, without `.` and `..`.
    pub fn read(dir: &Directory, mut wanted: impl FnMut(&[u8]) -> bool) -> io::Result<Self> {
        let (mut bytes, mut names) = (Vec::new(), Vec::new());
        dir.for_each_name(|name| {
            if wanted(name) {
                names.push((sort_key(name), bytes.len()..bytes.len() + name.len()));
                bytes.extend(name);
            }
        })?;
        names.sort_unstable_by(|(a_key, a), (b_key, b)| {
            a_key.cmp(b_key).then_with(|| bytes[a.clone()].cmp(&bytes[b.clone()]))
        });
        Ok(Self { bytes, names: names.into_iter().map(|(_, name)| name).collect() })
    }

    /// How many parts there are.
    pub fn parts(&self) -> usize {
        self.names.len().div_ceil(NAMES_PER_PART)
    }

    /// The names in the part with this number.
    pub fn part(&self, part: usize) -> impl ExactSizeIterator<Item = &[u8]> {
        let names = self.names.chunks(NAMES_PER_PART).nth(part).unwrap_or_default();
        names.iter().map(|name| &self.bytes[name.clone()])
    }
}

/// The start of a name as a number, which settles most comparisons without a look at the name.
fn sort_key(name: &[u8]) -> u128 {
    let mut start = [0; 16];
    let len = name.len().min(start.len());
    start[..len].copy_from_slice(&name[..len]);
    u128::from_be_bytes(start)
}
