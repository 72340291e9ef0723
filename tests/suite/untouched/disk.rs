//! Puts a filesystem in a random disk, with noise wherever there is room for it.

use super::variation::Varied;
use crate::support::*;
use std::path::PathBuf;

const SECTOR: usize = 512;
/// The block of an Android sparse image.
const BLOCK: usize = 4096;
/// The types of its chunks.
const RAW: u16 = 0xCAC1;
const DONT_CARE: u16 = 0xCAC3;

/// The file `disk`.
pub struct Disk {
    pub recipe: String,
    /// Its bytes, in a file where the filesystem starts at `offset`.
    pub raw: PathBuf,
    pub offset: usize,
    end: usize,
    /// For each block of an Android sparse image, whether it is in a "don't care" chunk.
    skipped: Option<Vec<bool>>,
}

impl Disk {
    pub fn new(lab: &Lab, varied: &Varied, rng: &mut Rng) -> Self {
        let filesystem = std::fs::read(lab.path("varied")).unwrap();
        let table = rng.pick(&["none", "none", "dos", "gpt"]);
        let format = rng.pick(&["raw", "raw", "raw", "vhd", "android-sparse"]);
        let offset = if table == "none" { 0 } else { SECTOR * rng.pick(&[63, 64, 200, 2048]) };
        // The filesystem is followed by the rest of its partition, another one, and the rest of the disk.
        let (slack, other) = (SECTOR * rng.pick(&[0, 0, 1, 50]), SECTOR * rng.pick(&[0, 64]));
        let rest = match (table, format) {
            ("none", "raw") => rng.pick(&[0, 0, 777]),
            ("none", _) => 0,
            _ => SECTOR * rng.pick(&[33, 100]),
        };
        let end = offset + filesystem.len();
        let mut len = end + slack + other + rest;
        if format == "android-sparse" {
            len = len.next_multiple_of(BLOCK);
        }
        let mut bytes = vec![0; len];
        bytes[offset..end].copy_from_slice(&filesystem);
        for gap in [0..offset, end..len] {
            // Half of a long gap stays zeros.
            let noise = gap.len().min(20_000);
            bytes[gap.start..][..noise].copy_from_slice(&rng.bytes(noise));
            bytes[gap.end - noise / 4..gap.end].copy_from_slice(&rng.bytes(noise / 4));
        }
        lab.write("raw", bytes);

        let mut recipe = String::new();
        if table != "none" {
            let [start, size, next, other] =
                [offset, filesystem.len() + slack, end + slack, other].map(|bytes| bytes / SECTOR);
            let first = if table == "gpt" { "first-lba: 34\\n" } else { "" };
            let second = if other == 0 { String::new() } else { format!("{next},{other},S\\n") };
            recipe = format!(
                "printf 'label: {table}\\ngrain: 512\\n{first}{start},{size},L\\n{second}' | \
                 sfdisk -q --no-reread --no-tell-kernel --wipe never --wipe-partitions never raw; "
            );
        }
        recipe += match format {
            "vhd" => "qemu-img convert -f raw -O vpc -o subformat=fixed raw disk; ln -f disk raw",
            "raw" => "ln -f raw disk",
            _ => "true",
        };
        lab.sh(&format!("rm -f disk; {recipe}")).ok();
        let skipped = (format == "android-sparse").then(|| {
            let free =
                if varied.is_snapshot { Vec::new() } else { judge::free_blocks(&filesystem) };
            let mut is_free = vec![true; len / SECTOR];
            is_free[offset / SECTOR..end / SECTOR].fill(false);
            for block in free {
                is_free[(offset + block.start) / SECTOR..(offset + block.end) / SECTOR].fill(true);
            }
            write_sparse(lab, &is_free, rng)
        });
        recipe =
            format!("# {format}, {len} bytes, with the filesystem at {offset}..{end}\n{recipe}");
        Self { recipe, raw: lab.path("raw"), offset, end, skipped }
    }

    /// The raw bytes of an edit of this disk, and what is wrong with the form around them.
    pub fn unwrap(&self, lab: &Lab, name: &str, asked_nothing: bool) -> (PathBuf, Vec<String>) {
        let Some(before) = &self.skipped else { return (lab.path(name), Vec::new()) };
        lab.sh(&format!("simg2img {name} expanded")).ok();
        let after = skipped_blocks(&std::fs::read(lab.path(name)).unwrap());
        let wrong = (0..).zip(before.iter().zip(&after)).find(|&(block, (&before, &after))| {
            let is_inside = self.offset < (block + 1) * BLOCK && block * BLOCK < self.end;
            before != after && (!is_inside || (before && asked_nothing))
        });
        let fault =
            wrong.map(|(block, change)| format!("\"don't care\" of block {block}: {change:?}"));
        (lab.path("expanded"), Vec::from_iter(fault))
    }
}

/// Writes `raw` as the Android sparse `disk`, and returns which blocks it skips. Those are most
/// blocks of zeros whose sectors are all free.
fn write_sparse(lab: &Lab, is_free: &[bool], rng: &mut Rng) -> Vec<bool> {
    let raw = std::fs::read(lab.path("raw")).unwrap();
    let blocks = raw.chunks(BLOCK).zip(is_free.chunks(BLOCK / SECTOR));
    let skipped = Vec::from_iter(
        blocks
            .map(|(bytes, free)| bytes == [0; BLOCK] && !free.contains(&false) && !rng.one_in(50)),
    );
    let words = |words: &[usize]| {
        Vec::from_iter(words.iter().flat_map(|&it| u32::try_from(it).unwrap().to_le_bytes()))
    };
    let runs = Vec::from_iter(skipped.chunk_by(|a, b| a == b));
    let mut file = words(&[0xED26_FF3A, 1, 28 | 12 << 16, BLOCK, skipped.len(), runs.len(), 0]);
    let mut rest = &raw[..];
    for run in runs {
        let bytes = rest.split_off(..run.len() * BLOCK).unwrap();
        let (kind, bytes) = if run[0] { (DONT_CARE, &[][..]) } else { (RAW, bytes) };
        file.extend(words(&[kind.into(), run.len(), 12 + bytes.len()]));
        file.extend_from_slice(bytes);
    }
    lab.write("disk", file);
    skipped
}

/// For each 4096 bytes of an Android sparse image, whether they start in a "don't care" chunk.
fn skipped_blocks(file: &[u8]) -> Vec<bool> {
    let word = |at: usize| u32::from_le_bytes(file[at..at + 4].try_into().unwrap()) as usize;
    let (mut at, mut end, mut skipped) = (28, 0, Vec::new());
    for _ in 0..word(20) {
        end += word(at + 4) * word(12);
        skipped.resize(end.div_ceil(BLOCK), word(at) & 0xFFFF == usize::from(DONT_CARE));
        at += word(at + 8);
    }
    skipped
}
