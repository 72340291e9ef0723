//! Makes parts of an image in parallel, and hands them over in order.

use super::Image;
use super::batches::{self, BATCH};
use crate::tree::host_file::Reader;
use crate::util::num::fit;
use crate::util::ranges::inside;
use crate::{Progress, Result};
use rayon::prelude::*;
use std::ops::Range;

/// The bytes that are made in one round, while those of the round before are being written.
const ROUND: u64 = 4 * BATCH;

#[derive(Default)]
struct Round {
    batches: Vec<Range<u64>>,
    bytes: Vec<u8>,
}

impl Round {
    fn parts(&mut self) -> Vec<(u64, &mut [u8])> {
        let mut rest = &mut self.bytes[..];
        let part = |batch: &Range<u64>| {
            Some((batch.start, rest.split_off_mut(..fit::<usize, _>(batch.end - batch.start))?))
        };
        self.batches.iter().filter_map(part).collect()
    }
}

/// Gives `take` the offset and the bytes of each batch of `ranges`.
pub(crate) fn for_each(
    image: &dyn Image,
    ranges: impl Iterator<Item = Range<u64>> + Clone,
    progress: Option<&Progress>,
    mut take: impl FnMut(u64, &[u8]) -> Result<()>,
) -> Result<()> {
    let unwatched = Progress::default();
    let progress = progress.unwrap_or(&unwatched);
    progress.expect(ranges.clone());
    let late = image.late();
    let is_late = |batch: &Range<u64>| inside(batch.clone(), &late).next().is_some();
    let mut batches = ranges.flat_map(batches::cut).peekable();
    let (mut ready, mut next) = (Round::default(), Round::default());
    while batches.peek().is_some() || !ready.batches.is_empty() {
        let mut len = 0;
        next.batches.clear();
        // A late batch starts a round, so that all before it have been filled.
        while let Some(batch) =
            batches.next_if(|it| len == 0 || (len + it.end - it.start <= ROUND && !is_late(it)))
        {
            len += batch.end - batch.start;
            next.batches.push(batch);
        }
        next.bytes.resize(fit(len), 0);
        let mut made = Ok(());
        rayon::in_place_scope(|scope| {
            scope.spawn(|_| {
                let fill = |reader: &mut Reader, (offset, bytes)| image.fill(reader, offset, bytes);
                made = next.parts().into_par_iter().try_for_each_init(Reader::default, fill);
            });
            ready.parts().into_iter().try_for_each(|(offset, bytes)| {
                take(offset, bytes).map(|()| progress.advance(bytes.len() as u64))
            })
        })?;
        made?;
        std::mem::swap(&mut ready, &mut next);
    }
    image.finish()
}
