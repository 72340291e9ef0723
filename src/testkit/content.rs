//! Generated content and trees, and the keys that control their shape. A released fixture never
//! changes, so neither do the generators.

use super::count::count;
use super::draft::Draft;
use crate::document::{Field, Fields};
use crate::ext::format::NameHasher;
use crate::ext::format::block_map::Indirect;
use crate::ext::plan::inventory::{Fill, Override, Runs};
use crate::rules::manifest::change;
use crate::util::fit;
use crate::{Content, Error, Kind, Node, Result, SyntaxProblem, Timestamp, Tree};
use sha2::{Digest, Sha256};
use std::collections::HashMap;
use std::ops::Range;

pub(crate) const KEYS: [&str; 9] =
    ["pattern", "seed", "data", "holes", "unwritten", "indirect", "extents", "order", "depth"];
/// The most bytes that a recipe may generate, since they are held in memory.
const MAX_GENERATED: u64 = 1 << 30;
const MAX_EXTENTS: usize = 1_000_000;
/// The deepest extent tree that the kernel makes.
const MAX_DEPTH: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Order {
    Forward,
    Reverse,
    Shuffled,
}

#[derive(Clone, Debug)]
pub(crate) struct Generated {
    pattern: Option<Vec<u8>>,
    seed: u64,
    data: Option<Vec<Range<u64>>>,
    holes: Vec<Range<u64>>,
    unwritten: Vec<Range<u64>>,
    indirect: Option<usize>,
    pub extents: Option<usize>,
    order: Option<Order>,
    pub depth: Option<usize>,
}

fn ranges(field: &Field<'_>) -> Result<Vec<Range<u64>>> {
    const FORM: &str = "a list of starts and ends, such as [[0, \"4K\"], [\"1M\", \"2M\"]]";
    let range = |pair: Field<'_>| {
        let ends: Vec<_> = pair.items(FORM)?.map(|size| size.size()).collect::<Result<_>>()?;
        match ends[..] {
            [start, end] if start < end => Ok(start..end),
            _ => Err(pair.expected(FORM)),
        }
    };
    field.items(FORM)?.map(range).collect()
}

/// Answers whether any of some ranges, which may overlap, contains an offset. They are sorted by
/// start, and each end is raised to the furthest end so far.
struct Cover(Vec<Range<u64>>);

impl Cover {
    fn new(ranges: &[Range<u64>]) -> Self {
        let mut ranges = ranges.to_vec();
        ranges.sort_unstable_by_key(|range| range.start);
        (1..ranges.len()).for_each(|at| ranges[at].end = ranges[at].end.max(ranges[at - 1].end));
        Self(ranges)
    }

    fn contains(&self, offset: u64) -> bool {
        let started = &self.0[..self.0.partition_point(|range| range.start <= offset)];
        started.last().is_some_and(|range| offset < range.end)
    }
}

impl Generated {
    pub(crate) fn parse(fields: &mut Fields<'_, '_>) -> Result<Self> {
        let orders = [
            ("forward", Order::Forward),
            ("reverse", Order::Reverse),
            ("shuffled", Order::Shuffled),
        ];
        let pattern = |field: &Field<'_>| {
            Some(change::bytes(field)?)
                .filter(|b| !b.is_empty())
                .ok_or(field.expected("some bytes"))
        };
        let pattern = fields.optional("pattern", pattern)?;
        Ok(Self {
            seed: match fields.take("seed") {
                Some(seed) if pattern.is_some() => {
                    return Err(seed.expected("left out when there is a `pattern`"));
                }
                seed => seed.map_or(Ok(0), |seed| seed.integer("a whole number"))?,
            },
            pattern,
            data: fields.optional("data", ranges)?,
            holes: fields.optional("holes", ranges)?.unwrap_or_default(),
            unwritten: fields.optional("unwritten", ranges)?.unwrap_or_default(),
            indirect: fields.optional("indirect", |field| count(field, 0, 3))?,
            extents: fields.optional("extents", |field| count(field, 1, MAX_EXTENTS))?,
            order: fields.optional("order", |field| field.choice(&orders))?,
            depth: fields.optional("depth", |field| count(field, 0, MAX_DEPTH))?,
        })
    }

    /// The length of the file and the runs of its blocks.
    fn runs(&self, size: Option<u64>, draft: &Draft) -> Result<(u64, Runs)> {
        let block = draft.disk.block_size.bytes();
        let extent_controls = !self.unwritten.is_empty() || self.depth.is_some();
        if (extent_controls && !draft.has_extents) || (self.indirect.is_some() && draft.has_extents)
        {
            return Err(Error::syntax(
                "`depth` and `unwritten` need feature extent, and `indirect` needs it off",
            ));
        } else if self.order.is_some() && self.extents.is_none() {
            return Err(Error::syntax("`order` needs `extents`"));
        }
        let mut data = self.data.clone();
        if let Some(levels) = self.indirect {
            // Data goes in the first direct block, and in the first block under each level of
            // indirect block.
            let roots = Indirect::roots(draft.disk.block_size).into_iter().take(levels);
            for first in std::iter::once(0).chain(roots.map(|root| root.first.0)) {
                data.get_or_insert_default().push(first * block..(first + 1) * block);
            }
        }
        let all = || data.iter().flatten().chain(&self.holes).chain(&self.unwritten);
        let furthest = all().map(|range| range.end).max();
        let len = size.or(furthest).unwrap_or(self.extents.unwrap_or(1) as u64 * block);
        let fits = |Range { start, end }: &Range<u64>| {
            start.is_multiple_of(block)
                && (*end == len || (*end < len && end.is_multiple_of(block)))
        };
        // Space may be set aside past the end of a file.
        let is_past_end = |Range { start, end }: &Range<u64>| {
            start.is_multiple_of(block) && end.is_multiple_of(block) && *start >= len
        };
        let is_set_aside =
            |range: &&Range<u64>| self.unwritten.contains(range) && is_past_end(range);
        if !all().filter(|range| !is_set_aside(range)).all(fits) {
            return Err(Error::syntax(format!(
                "ranges must lie inside the file, on whole blocks of {block} bytes"
            )));
        }
        // Between two neighbouring edges, every block is of one kind.
        let mut edges: Vec<_> =
            all().flat_map(|range| [range.start, range.end]).chain([0, len]).collect();
        edges.sort_unstable();
        edges.dedup();
        let (data, holes, unwritten) =
            (data.as_deref().map(Cover::new), Cover::new(&self.holes), Cover::new(&self.unwritten));
        let run = |pair: &[u64]| {
            let within = |cover: &Cover| cover.contains(pair[0]);
            let is_data = data.as_ref().is_none_or(within) && !within(&holes) && pair[0] < len;
            let fill = if within(&unwritten) {
                Some(Fill::Unwritten)
            } else {
                is_data.then_some(Fill::Data)
            };
            Some((pair[0] / block..pair[1].div_ceil(block), fill?))
        };
        Ok((len, edges.windows(2).filter_map(run).collect()))
    }

    pub(crate) fn make(
        &self,
        path: &str,
        size: Option<u64>,
        draft: &mut Draft,
    ) -> Result<(Content, Override)> {
        let (len, runs) = self.runs(size, draft)?;
        let (block, mut pieces) = (draft.disk.block_size.bytes(), Vec::new());
        let mut rng = Rng::new([draft.seed, self.seed], path);
        for (blocks, _) in runs.iter().filter(|(_, fill)| *fill == Fill::Data) {
            let bytes = blocks.start * block..len.min(blocks.end.saturating_mul(block));
            draft.generated = draft.generated.saturating_add(bytes.end - bytes.start);
            if draft.generated > MAX_GENERATED {
                return Err(SyntaxProblem::TooLarge
                    .says("a recipe may generate 1 GiB; leave the rest as holes, with `data`"));
            }
            // The bytes are copied once as they become content.
            draft.headroom.take(2 * (bytes.end - bytes.start))?;
            let made: Vec<u8> = match &self.pattern {
                Some(pattern) => bytes
                    .clone()
                    .map(|at| pattern[fit::<usize, _>(at % pattern.len() as u64)])
                    .collect(),
                None => rng.bytes(fit(bytes.end - bytes.start)),
            };
            pieces.push((bytes.start, made.into()));
        }
        draft.headroom.take((self.extents.unwrap_or(0) * 2 * size_of::<usize>()) as u64)?;
        let order = self.extents.map(|count| {
            let mut order = Vec::from_iter(0..count);
            match self.order {
                Some(Order::Reverse) => order.reverse(),
                Some(Order::Shuffled) => rng.shuffle(&mut order),
                Some(Order::Forward) | None => {}
            }
            order.into()
        });
        // If the recipe asks for nothing but content, the runs are not forced, so that a small file
        // may still be inline.
        let plain = order.is_none()
            && self.depth.is_none()
            && runs == [(0..len.div_ceil(block), Fill::Data)];
        let forced = Override {
            runs: (!plain).then_some(runs),
            pieces: order,
            depth: self.depth,
            ..Override::default()
        };
        Ok((Content::sparse(len, pieces)?, forced))
    }
}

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

    fn shuffle<T>(&mut self, items: &mut [T]) {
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
