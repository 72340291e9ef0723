//! The least that any builder must do: walk a tree and copy its bytes into one file, on every core.

use std::fs::{self, File};
use std::io;
use std::num::NonZeroU64;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use rayon::prelude::*;
use rustix::fs::{Advice, fadvise};

const BATCH: u64 = 1 << 20;
const BLOCK: u64 = 4096;

/// Every regular file below `dir`, with its length.
fn walk(dir: &Path) -> io::Result<Vec<(PathBuf, u64)>> {
    let entries = fs::read_dir(dir)?.collect::<io::Result<Vec<_>>>()?;
    let found = entries.par_iter().map(|entry| match entry.metadata()? {
        metadata if metadata.is_dir() => walk(&entry.path()),
        metadata if metadata.is_file() => Ok(vec![(entry.path(), metadata.len())]),
        _ => Ok(Vec::new()),
    });
    Ok(found.collect::<io::Result<Vec<_>>>()?.into_iter().flatten().collect())
}

/// Each file starts on a block. The output is synced.
pub fn copy(source: &Path, output: &Path) -> Result<()> {
    let (mut files, mut end) = (Vec::new(), 0);
    for (path, len) in walk(source)? {
        files.push((path, end..end + len));
        end += len.next_multiple_of(BLOCK);
    }
    let output = File::create(output)?;
    output.set_len(end)?;
    let copy_batch = |buffer: &mut Vec<u8>, n: u64| {
        let batch = n * BATCH..end.min((n + 1) * BATCH);
        let first = files.partition_point(|(_, place)| place.end <= batch.start);
        for (path, place) in files[first..].iter().take_while(|(_, place)| place.start < batch.end)
        {
            let (from, to) = (place.start.max(batch.start), place.end.min(batch.end));
            let part = &mut buffer[(from - batch.start) as usize..(to - batch.start) as usize];
            File::open(path)?.read_exact_at(part, from - place.start)?;
        }
        output.write_all_at(&buffer[..(batch.end - batch.start) as usize], batch.start)?;
        // On dirty pages this starts the write to disk, and drops nothing.
        fadvise(&output, batch.start, NonZeroU64::new(BATCH), Advice::DontNeed)
            .map_err(io::Error::from)
    };
    (0..end.div_ceil(BATCH))
        .into_par_iter()
        .try_for_each_init(|| vec![0; BATCH as usize], copy_batch)?;
    Ok(output.sync_all()?)
}
