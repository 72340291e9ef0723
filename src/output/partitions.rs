//! Finds how long the partition at an offset is, so that an image cannot run into the next one.

use std::fs::File;
use std::os::unix::fs::FileExt;

const MOST_GPT_ENTRIES: u64 = 1024;

fn bytes<const N: usize>(file: &File, offset: u64) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    file.read_exact_at(&mut bytes, offset).ok().map(|()| bytes)
}

/// The length of the GPT or primary MBR partition that starts at `offset`.
pub fn length_at(file: &File, offset: u64) -> Option<u64> {
    let gpt = || [512, 4096].into_iter().find_map(|sector| in_gpt(file, offset, sector));
    (offset > 0).then(|| gpt().or_else(|| in_mbr(file, offset))).flatten()
}

fn in_gpt(file: &File, offset: u64, sector: u64) -> Option<u64> {
    bytes(file, sector).filter(|magic| magic == b"EFI PART")?;
    let table = u64::from_le_bytes(bytes(file, sector + 72)?).checked_mul(sector)?;
    let [count, size] =
        [80, 84].map(|at| bytes(file, sector + at).map(u32::from_le_bytes).map(u64::from));
    (0..count?.min(MOST_GPT_ENTRIES)).find_map(|n| {
        let entry = table.checked_add(n * size?)?;
        let [first, last] =
            [32, 40].map(|at: u64| bytes(file, entry.checked_add(at)?).map(u64::from_le_bytes));
        (first?.checked_mul(sector)? == offset)
            .then(|| last?.checked_sub(first?)?.checked_add(1)?.checked_mul(sector))?
    })
}

fn in_mbr(file: &File, offset: u64) -> Option<u64> {
    bytes(file, 510).filter(|magic| *magic == [0x55, 0xAA])?;
    (0..4).find_map(|n: u64| {
        let field = |at: u64| {
            bytes(file, 446 + 16 * n + at).map(|number| u64::from(u32::from_le_bytes(number)) * 512)
        };
        (field(8)? == offset).then(|| field(12))?
    })
}
