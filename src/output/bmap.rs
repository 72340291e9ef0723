//! The block map that `bmaptool` copies by. It lists what must read as zeros too, which a map made
//! from a file's holes would miss.

use super::{Image, batches};
use crate::Result;
use crate::num::fit;
use crate::text::hex;
use rayon::prelude::*;
use sha2::{Digest, Sha256};
use std::ops::Range;

const LEAST_BLOCK: u64 = 4096;
/// Ranges are hashed in parallel, so long ones are cut.
const LONGEST_RANGE: usize = 32 << 20;

pub fn text<I: Image>(image: &I) -> Result<String> {
    let block = image.block_size().max(LEAST_BLOCK);
    let mut mapped: Vec<Range<u64>> = Vec::new();
    for span in image.spans() {
        let range = span.range.start / block * block
            ..span.range.end.next_multiple_of(block).min(image.len());
        match mapped.last_mut() {
            Some(last) if last.end >= range.start => last.end = range.end,
            _ => mapped.push(range),
        }
    }
    let cut = |range: Range<u64>| {
        range
            .clone()
            .step_by(LONGEST_RANGE)
            .map(move |at| at..range.end.min(at + LONGEST_RANGE as u64))
    };
    let mapped: Vec<_> = mapped.into_iter().flat_map(cut).collect();
    let line = |(worker, buffer): &mut (I::Worker, Vec<u8>), range: &Range<u64>| {
        let mut digest = Sha256::new();
        for batch in batches::cut(range.clone()) {
            buffer.resize(fit(batch.end - batch.start), 0);
            image.fill(worker, batch.start, buffer)?;
            digest.update(&buffer);
        }
        let (first, last) = (range.start / block, (range.end - 1) / block);
        Ok(format!("    <Range chksum=\"{}\">{first}-{last}</Range>\n", hex(&digest.finalize())))
    };
    let ranges: String =
        mapped.par_iter().map_init(Default::default, line).collect::<Result<_>>()?;
    let (len, blocks) = (image.len(), image.len().div_ceil(block));
    let count: u64 = mapped.iter().map(|range| (range.end - range.start).div_ceil(block)).sum();
    let document = |checksum: &str| {
        format!(
            "<?xml version=\"1.0\" ?>\n<bmap version=\"2.0\">\n  <ImageSize>{len}</ImageSize>\n  \
             <BlockSize>{block}</BlockSize>\n  <BlocksCount>{blocks}</BlocksCount>\n  \
             <MappedBlocksCount>{count}</MappedBlocksCount>\n  <ChecksumType>sha256</ChecksumType>\n  \
             <BmapFileChecksum>{checksum}</BmapFileChecksum>\n  <BlockMap>\n{ranges}  </BlockMap>\n</bmap>\n"
        )
    };
    // The file's own checksum is taken with zeros in its place.
    Ok(document(&hex(&Sha256::digest(document(&"0".repeat(64))))))
}
