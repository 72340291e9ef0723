//! Finds a file's holes from its bytes, so that they never depend on how a source stored it.

use crate::util::{fit, is_zero, merged};
use rayon::prelude::*;
use std::ops::Range;

/// In a file of at least this many bytes, each aligned run of this many zeros is a hole, and so is
/// a shorter run of zeros from the last such boundary to the end.
pub const HOLE_SIZE: u64 = 64 * 1024;

/// How many bytes of each run are read first. A run with data nearly always has a byte that is not
/// zero among these, and then the rest need not be read.
const PROBE_SIZE: usize = 64;

/// The ranges of a file that are not holes, or `None` when that is all of it.
///
/// `next_data` only saves reading. Given an offset, it returns a later or equal one such that every
/// byte between the two is known to be zero.
pub(crate) fn find_data<E>(
    len: u64,
    read: impl FnMut(u64, &mut [u8]) -> Result<(), E>,
    next_data: impl Fn(u64) -> u64,
) -> Result<Option<Box<[Range<u64>]>>, E> {
    if len < HOLE_SIZE {
        return Ok(None);
    }
    data_in(0..len, read, next_data).map(|data| unless_whole(data, len))
}

/// As [`find_data`], and the threads share a long file.
pub(crate) fn find_data_in_parallel<E: Send>(
    len: u64,
    read: impl Fn(u64, &mut [u8]) -> Result<(), E> + Sync,
    next_data: impl Fn(u64) -> u64 + Sync,
) -> Result<Option<Box<[Range<u64>]>>, E> {
    const LEAST_SHARE: u64 = 32 << 20;
    if len <= LEAST_SHARE {
        return find_data(len, read, next_data);
    }
    let threads = rayon::current_num_threads() as u64;
    let share = len.div_ceil(threads).next_multiple_of(HOLE_SIZE).max(LEAST_SHARE);
    let part = |n: u64| data_in(n * share..len.min((n + 1) * share), &read, &next_data);
    let parts: Vec<_> =
        (0..len.div_ceil(share)).into_par_iter().map(part).collect::<Result<_, E>>()?;
    Ok(unless_whole(merged(parts.concat()), len))
}

fn unless_whole(data: Vec<Range<u64>>, len: u64) -> Option<Box<[Range<u64>]>> {
    (data.first() != Some(&(0..len))).then(|| data.into())
}

/// `part` starts on a multiple of [`HOLE_SIZE`], and ends on one or with the file.
fn data_in<E>(
    part: Range<u64>,
    mut read: impl FnMut(u64, &mut [u8]) -> Result<(), E>,
    next_data: impl Fn(u64) -> u64,
) -> Result<Vec<Range<u64>>, E> {
    let mut data: Vec<Range<u64>> = Vec::new();
    let (mut probe, mut whole) = ([0; PROBE_SIZE], Vec::new());
    let mut start = part.start;
    while start < part.end {
        let end = part.end.min(start.saturating_add(HOLE_SIZE));
        let run_len = fit(end - start);
        let probe = &mut probe[..PROBE_SIZE.min(run_len)];
        read(start, probe)?;
        if is_zero(probe) {
            let resume = next_data(start);
            if resume >= end {
                start = end.max(resume - resume % HOLE_SIZE);
                continue;
            }
            whole.resize(run_len, 0);
            read(start, &mut whole)?;
            if is_zero(&whole) {
                start = end;
                continue;
            }
        }
        match data.last_mut() {
            Some(last) if last.end == start => last.end = end,
            _ => data.push(start..end),
        }
        start = end;
    }
    Ok(data)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::util::overlap;
    use std::convert::Infallible;

    #[test]
    fn threads_find_the_holes_that_one_finds() {
        const MIB: u64 = 1 << 20;
        let pool = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap();
        let len = 96 * MIB - 5;
        // The threads part at 32 and 64 MiB.
        for data in [[0..32 * MIB, 32 * MIB..len], [31 * MIB..33 * MIB, 64 * MIB..64 * MIB + 1]] {
            let read = |offset, buf: &mut [u8]| {
                buf.fill(0);
                for range in data.clone() {
                    overlap(buf, offset, range).into_iter().for_each(|(part, _)| part.fill(1));
                }
                Ok::<_, Infallible>(())
            };
            let next_data =
                |at: u64| data.iter().find(|it| it.end > at).map_or(len, |it| it.start.max(at));
            let found = pool.install(|| find_data_in_parallel(len, read, next_data));
            assert_eq!(found, find_data(len, read, next_data));
        }
    }
}
