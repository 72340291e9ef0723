//! The names in one directory of the host, sorted.
//!
//! Every later stage takes a directory's entries in the order of their names. Nodes that are made in
//! that order lie side by side in memory, and so, as a rule, do the host's own inodes.

use crate::host::Directory;
use crate::tree::host_file::HostDir;
use crate::util::num::fit;
use std::io;

/// A directory with more names than this is shared among threads.
const NAMES_PER_PART: usize = 512;

/// A directory's sorted names, divided into parts that threads can examine separately. Each is the
/// place at which [`HostDir::name_at`] finds it.
pub(crate) struct Listing(Vec<u32>);

impl Listing {
    /// Reads the names that `wanted` accepts, without `.` and `..`, and gives them to `host`.
    pub(crate) fn read(
        host: &HostDir,
        dir: &Directory,
        mut wanted: impl FnMut(&[u8]) -> bool,
    ) -> io::Result<Self> {
        let (mut bytes, mut names) = (Vec::new(), Vec::new());
        dir.for_each_name(|name| {
            if wanted(name) {
                names.push((sort_key(name), bytes.len()));
                bytes.extend(name);
                bytes.push(0);
            }
        })?;
        if u32::try_from(bytes.len()).is_err() {
            return Err(io::Error::other("its names take more than 4 GiB"));
        }
        // The zero that ends a name sorts before every byte of a longer one.
        names.sort_unstable_by(|(a_key, a), (b_key, b)| {
            a_key.cmp(b_key).then_with(|| bytes[*a..].cmp(&bytes[*b..]))
        });
        // The names are stored in that order too, in which they will be used.
        let mut sorted = Vec::with_capacity(bytes.len());
        let place = |&(_, start): &(u128, usize)| {
            let (place, rest) = (fit(sorted.len()), &bytes[start..]);
            sorted.extend(&rest[..=memchr::memchr(0, rest).expect("a zero ends each name")]);
            place
        };
        let places = names.iter().map(place).collect();
        host.set_names(sorted);
        Ok(Self(places))
    }

    /// How many parts there are.
    pub(crate) fn parts(&self) -> usize {
        self.0.len().div_ceil(NAMES_PER_PART)
    }

    /// The names in the part with this number.
    pub(crate) fn part(&self, part: usize) -> &[u32] {
        self.0.chunks(NAMES_PER_PART).nth(part).unwrap_or_default()
    }
}

/// The start of a name as a number, which settles most comparisons without a look at the name.
fn sort_key(name: &[u8]) -> u128 {
    let mut start = [0; 16];
    let len = name.len().min(start.len());
    start[..len].copy_from_slice(&name[..len]);
    u128::from_be_bytes(start)
}
