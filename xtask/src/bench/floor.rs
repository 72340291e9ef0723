//! The least that any builder must do: walk a tree and copy its bytes into one file, on every core.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Result;
use memmap2::{Advice, MmapMut};
use rayon::prelude::*;
use rustix::fs::{FallocateFlags, FsWord, Mode, OFlags, fallocate, fstatfs, open};

const BATCH: u64 = 2 << 20;
const TMPFS: FsWord = 0x0102_1994;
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
pub fn copy(source: &Path, path: &Path) -> Result<()> {
    let (mut files, mut end) = (Vec::new(), 0);
    for (path, len) in walk(source)? {
        files.push((path, end..end + len));
        end += len.next_multiple_of(BLOCK);
    }
    // The fastest way that is known here: direct writes from huge pages into reserved space, four
    // to a core.
    let output = File::create(path)?;
    fallocate(&output, FallocateFlags::empty(), 0, end)?;
    let direct = fstatfs(&output)?.f_type != TMPFS;
    let output = if direct {
        open(path, OFlags::WRONLY | OFlags::DIRECT, Mode::empty())?.into()
    } else {
        output
    };
    let next = AtomicU64::new(0);
    let work = || -> io::Result<()> {
        let mut buffer = MmapMut::map_anon(BATCH as usize)?;
        buffer.advise(Advice::HugePage).ok();
        loop {
            let start = next.fetch_add(BATCH, Ordering::Relaxed);
            let batch = start..end.min(start + BATCH);
            if batch.is_empty() {
                return Ok(());
            }
            let first = files.partition_point(|(_, place)| place.end <= start);
            for (path, place) in
                files[first..].iter().take_while(|(_, place)| place.start < batch.end)
            {
                let (from, to) = (place.start.max(start), place.end.min(batch.end));
                let part = &mut buffer[(from - start) as usize..(to - start) as usize];
                File::open(path)?.read_exact_at(part, from - place.start)?;
            }
            output.write_all_at(&buffer[..(batch.end - start) as usize], start)?;
        }
    };
    let threads = rayon::current_num_threads() * if direct { 4 } else { 1 };
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build()?;
    pool.broadcast(|_| work()).into_iter().collect::<io::Result<()>>()?;
    Ok(output.sync_all()?)
}
