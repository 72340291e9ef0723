//! Seeded bytes, names and trees. A released fixture never changes, so neither may these.

use crate::ext::format::NameHasher;
use crate::util::fit;
use crate::{Content, Kind, Node, Result, Timestamp, Tree};
use sha2::{Digest, Sha256};
use std::collections::HashMap;

/// SplitMix64.
pub(crate) struct Rng(u64);

impl Rng {
    /// Each combination of seeds and purpose gives a different stream.
    pub(crate) fn new(seeds: [u64; 2], purpose: &str) -> Self {
        let digest = Sha256::digest(
            [seeds.map(u64::to_le_bytes).as_flattened(), purpose.as_bytes()].concat(),
        );
        Self(u64::from_le_bytes(crate::util::bytes::padded(&digest[..8])))
    }

    fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let z = (self.0 ^ self.0 >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let z = (z ^ z >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
        z ^ z >> 31
    }

    fn below(&mut self, end: usize) -> usize {
        fit(self.next() % end as u64)
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    pub(crate) fn bytes(&mut self, len: usize) -> Vec<u8> {
        std::iter::repeat_with(|| self.next().to_le_bytes()).flatten().take(len).collect()
    }

    pub(crate) fn shuffle<T>(&mut self, items: &mut [T]) {
        (1..items.len()).rev().for_each(|last| items.swap(last, self.below(last + 1)));
    }
}

/// Pairs of names of `len` bytes that have one hash, found by trying names in turn.
pub(crate) fn colliding_names(hasher: &NameHasher, pairs: usize, len: usize) -> Vec<String> {
    let name = |n: u32| format!("{:x<len$}", format!("c{n:08}"));
    let (mut seen, mut names) = (HashMap::new(), Vec::new());
    for n in 0.. {
        let hash = hasher.hash(name(n).as_bytes());
        match seen.remove(&hash) {
            Some(other) => names.extend([name(other), name(n)]),
            None => drop(seen.insert(hash, n)),
        }
        if names.len() == 2 * pairs {
            break;
        }
    }
    names
}

/// About how many bytes of memory an entry of a random tree takes, with its content.
pub(crate) const RANDOM_ENTRY_BYTES: u64 = 8 << 10;

/// Adds entries of every kind that any kernel reads. Every second one is a regular file.
pub(crate) fn random_tree(tree: &mut Tree, count: u32, seed: u64) -> Result<()> {
    let rng = &mut Rng::new([seed, 0], "random tree");
    let (mut directories, mut files) = (vec![String::new()], Vec::<String>::new());
    for n in 0..count {
        let stem = rng.pick(&["a", "data", "Read Me", "caf\u{e9}", ".hidden", "\u{6587}\u{4ef6}"]);
        let padding = rng.pick(&[1, 1, 1, 30, 230]);
        let path =
            format!("{}/{stem}-{n}{}", rng.pick(&directories), "x".repeat(rng.below(padding)));
        let longest = rng.pick(&[2, 100, 5000, 5000, 100_000]);
        let len = rng.below(longest);
        // Every draw, and the order of the draws, is part of the images that have been released.
        let choice = if n % 2 == 0 { None } else { Some(rng.below(9)) };
        let mut node = match choice {
            Some(0..=2) if path.len() < 1000 => {
                Node::directory().with_mode(rng.pick(&[0o755, 0o750, 0o1777]))
            }
            Some(3 | 4) => Node::symlink("t".repeat(1 + len % 200)),
            Some(5) => {
                tree.hard_link(rng.pick(&files), &path)?;
                continue;
            }
            Some(6) => Node::new(Kind::Fifo),
            Some(7) => {
                // Up to six short pieces, 256 KiB apart, in a file of 1.5 MiB.
                let pieces =
                    (0..1 + len as u64 % 6).map(|n| (n << 18, Content::from(rng.bytes(100))));
                Node::file(Content::sparse(3 << 19, pieces)?)
            }
            _ => Node::file(rng.bytes(len)).with_mode(rng.pick(&[0o644, 0o600, 0o755, 0o4755])),
        };
        match node.kind {
            Kind::Directory => directories.push(path.clone()),
            Kind::File(_) => files.push(path.clone()),
            _ => {}
        }
        if matches!(node.kind, Kind::File(_)) && rng.below(4) == 0 {
            node = node.with_xattr("user.note", rng.bytes(len % 300));
        }
        let mtime = Timestamp::new(fit(rng.below(1 << 31)), fit(rng.below(1_000_000_000)));
        tree.insert(
            path,
            node.with_owner(rng.pick(&[0, 1000, 100_000]), rng.pick(&[0, 100])).with_mtime(mtime),
        )?;
    }
    Ok(())
}
