//! Finds a file's holes from its bytes, so that they never depend on how a source stored it.

use crate::util::{fit, is_zero};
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
    mut read: impl FnMut(u64, &mut [u8]) -> Result<(), E>,
    next_data: impl Fn(u64) -> u64,
) -> Result<Option<Box<[Range<u64>]>>, E> {
    if len < HOLE_SIZE {
        return Ok(None);
    }
    let mut data: Vec<Range<u64>> = Vec::new();
    let (mut probe, mut whole) = ([0; PROBE_SIZE], Vec::new());
    let mut start = 0;
    while start < len {
        let end = len.min(start.saturating_add(HOLE_SIZE));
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
    Ok((data.first() != Some(&(0..len))).then(|| data.into()))
}
