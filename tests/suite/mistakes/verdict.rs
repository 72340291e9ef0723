//! Compares what the small reader sees with a fixture's answers.

use super::content::hex;
use super::reader::{LONGEST_HASHED, Reader, Seen};
use ext4img::FixtureState;
use ext4img::answers::{Answers, Entry};
use sha2::{Digest, Sha256};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// The number and the bytes of each written block of a file, from where its extents say that it lies.
pub fn written_blocks(image: &Path, answers: &Answers, entry: &Entry) -> Vec<(u64, Vec<u8>)> {
    let (file, size) = (File::open(image).unwrap(), answers.geometry.block_size);
    let mut blocks = Vec::new();
    for extent in entry.extents.iter().filter(|extent| !extent.unwritten) {
        for n in 0..u64::from(extent.length) {
            let mut bytes = vec![0; size as usize];
            file.read_exact_at(&mut bytes, (extent.physical + n) * u64::from(size)).unwrap();
            blocks.push((extent.logical + n, bytes));
        }
    }
    blocks
}

/// What a correct reader sees of an entry.
fn right(image: &Path, answers: &Answers, entry: &Entry) -> Seen {
    let of_blocks = || {
        let blocks = written_blocks(image, answers, entry);
        let bytes =
            blocks.iter().map(|(number, bytes)| [&number.to_le_bytes()[..], bytes].concat());
        Some(hex(&Sha256::digest(Vec::from_iter(bytes).concat())))
    };
    Seen {
        path: entry.path_bytes(),
        kind: entry.kind,
        mode: entry.mode,
        owner: (entry.uid, entry.gid),
        links: entry.links.into(),
        times: [entry.atime, entry.mtime, entry.ctime],
        crtime: entry.crtime,
        size: entry.size,
        digest: if entry.size <= LONGEST_HASHED { entry.sha256.clone() } else { of_blocks() },
        target: entry.target_bytes(),
        device: entry.major.zip(entry.minor),
        xattrs: entry
            .xattrs
            .keys()
            .map(|name| (name.clone(), entry.xattr(name).unwrap()))
            .collect(),
    }
}

/// By the rule of `conform`: a corrupt image must not crash the reader, and any other must be read.
pub fn passes(image: &Path, answers: &Answers, mistake: &str) -> Result<(), String> {
    let listing = std::panic::catch_unwind(|| Reader::open(image, mistake)?.list());
    match listing.map_err(|_| "it crashes")? {
        _ if answers.state == FixtureState::Corrupt.name() => Ok(()),
        None => Err("it refuses".into()),
        Some(seen) if seen.len() != answers.entries.len() => Err(format!("{} entries", seen.len())),
        Some(seen) => {
            let right = answers.entries.iter().map(|entry| right(image, answers, entry));
            match seen.iter().zip(right).find(|(a, b)| *a != b) {
                Some((seen, right)) => Err(format!("{seen:?} is not {right:?}")),
                None => Ok(()),
            }
        }
    }
}
