//! Compressed clusters: their two codecs, and the part of a new file that holds them. They follow
//! each other there byte by byte, whatever the clusters of the file.

use super::{SECTOR, Shape};
use crate::block::file::Slice;
use crate::block::spool::{Spool, Writer};
use crate::block::{BlockDevice, BlockDeviceExt, Shared, batches};
use crate::codec::inflate;
use crate::util::{fit, inside, is_zero, merged, outside, overlap, widened};
use crate::{Codec, Compression, Progress, Result};
use flate2::{Compress, FlushCompress, Status};
use rayon::prelude::*;
use std::io::Write;
use std::ops::Range;
use std::path::Path;

/// QEMU inflates with a window of 4 KiB.
const WINDOW_BITS: u8 = 12;

/// Fills a whole cluster, and says whether that worked. Other bytes may follow in `packed`.
pub(super) fn inflate(codec: Codec, mut packed: &[u8], mut cluster: &mut [u8]) -> bool {
    if codec != Codec::Zstd {
        // As in QEMU, nothing matters once the cluster is full.
        inflate::inflate(&mut packed, |piece| cluster.write_all(piece)).ok();
        return cluster.is_empty();
    }
    while !cluster.is_empty() {
        let Ok(len) = zstd::zstd_safe::find_frame_compressed_size(packed) else { return false };
        let Ok(filled) = zstd::zstd_safe::decompress(cluster, &packed[..len]) else { return false };
        (packed, cluster) = (&packed[len..], &mut cluster[filled..]);
    }
    true
}

enum Deflater {
    Zlib(Compress),
    Zstd(zstd::zstd_safe::CCtx<'static>, i32),
}

impl Deflater {
    fn new(compression: Compression) -> Self {
        let level = compression.effective_level();
        match compression.codec() {
            Codec::Zstd => Self::Zstd(zstd::zstd_safe::CCtx::create(), level.into()),
            _ => {
                let level = flate2::Compression::new(level.into());
                Self::Zlib(Compress::new_with_window_bits(level, false, WINDOW_BITS))
            }
        }
    }

    /// There is nothing if that would be no shorter than the cluster.
    fn deflate(&mut self, cluster: &[u8]) -> Option<Vec<u8>> {
        // Neither codec is given too little room, so that no failure leaves anything in its state.
        let mut packed = Vec::with_capacity(2 * cluster.len());
        let is_whole = match self {
            Self::Zlib(deflater) => {
                deflater.reset();
                let outcome = deflater.compress_vec(cluster, &mut packed, FlushCompress::Finish);
                matches!(outcome, Ok(Status::StreamEnd))
            }
            Self::Zstd(context, level) => context.compress(&mut packed, cluster, *level).is_ok(),
        };
        (is_whole && packed.len() < cluster.len()).then_some(packed)
    }
}

/// One compressed cluster.
#[derive(Clone, Copy)]
pub(super) struct Piece {
    /// Where it starts in the disk.
    pub offset: u64,
    /// Where its bytes are now, in the old file or else in the temporary one.
    pub from: u64,
    pub is_old: bool,
    pub len: u32,
    /// Where they go in the area.
    pub at: u64,
}

impl Piece {
    pub(super) fn place(&self) -> Range<u64> {
        self.at..self.at + u64::from(self.len)
    }

    /// How many sectors it touches after its first.
    pub(super) fn further_sectors(&self) -> u64 {
        (self.place().end - 1) / SECTOR - self.at / SECTOR
    }
}

/// The compressed clusters of a new file.
#[derive(Default)]
pub(super) struct Area {
    /// In the order of the disk.
    pub pieces: Vec<Piece>,
    /// How many of them touch each cluster of the area.
    pub refcounts: Vec<u16>,
    pub old_file: Option<Shared<'static>>,
    spooled: Option<Slice>,
}

impl Area {
    /// Compresses the clusters in `ranges` into a temporary file. Returns those that are zeros, and
    /// those that did not get shorter.
    pub(super) fn add(
        &mut self,
        (disk, ranges): (&dyn BlockDevice, &[Range<u64>]),
        (cluster, compression): (u64, Compression),
        scratch: Option<&Path>,
        progress: Option<&Progress>,
    ) -> Result<[Vec<Range<u64>>; 2]> {
        let spool = Spool::new(scratch.map(Into::into)).reserve(u64::MAX)?;
        let (mut writer, mut from, mut zeros, mut plain) = (Writer::default(), 0, vec![], vec![]);
        let mut take = |start: u64, bytes: &[u8]| {
            let clusters = bytes.par_chunks(fit(cluster)).with_min_len(fit((256 << 10) / cluster));
            let deflate =
                |deflater: &mut Deflater, it: &[u8]| (!is_zero(it)).then(|| deflater.deflate(it));
            let all: Vec<_> = clusters.map_init(|| Deflater::new(compression), deflate).collect();
            for (offset, packed) in (start..).step_by(fit(cluster)).zip(all) {
                match packed {
                    None => zeros.push(offset..offset + cluster),
                    Some(None) => plain.push(offset..offset + cluster),
                    Some(Some(packed)) => {
                        writer.write(&spool, from, &packed)?;
                        let len = fit(packed.len());
                        self.pieces.push(Piece { offset, from, is_old: false, len, at: 0 });
                        from += u64::from(len);
                    }
                }
            }
            Ok(())
        };
        let late = merged(disk.hints().late.into_iter().map(|range| widened(range, cluster)));
        let early = ranges.iter().flat_map(|range| outside(range.clone(), &late));
        let order =
            Vec::from_iter(early.chain(ranges.iter().flat_map(|it| inside(it.clone(), &late))));
        batches::in_order(disk, order.into_iter(), progress, &mut take)?;
        writer.flush()?;
        self.spooled = Some(spool);
        Ok([merged(zeros), merged(plain)])
    }

    /// Gives every piece its place, and returns the length of the area.
    pub(super) fn arrange(&mut self, shape: &Shape) -> u64 {
        let (cluster, mut end) = (shape.cluster(), 0);
        let most_sectors = 1 << (62 - shape.offset_bits());
        self.pieces.sort_unstable_by_key(|piece| piece.offset);
        for piece in &mut self.pieces {
            piece.at = end;
            // From the start of a cluster, neither its entry nor a refcount can overflow.
            if piece.further_sectors() >= most_sectors || self.refcounts.last() == Some(&u16::MAX) {
                piece.at = end.next_multiple_of(cluster);
            }
            end = piece.place().end;
            self.refcounts.resize(fit(end.div_ceil(cluster)), 0);
            self.refcounts[fit(piece.at / cluster)..].iter_mut().for_each(|count| *count += 1);
        }
        end
    }

    pub(super) fn piece_at(&self, offset: u64) -> Option<&Piece> {
        self.pieces.binary_search_by_key(&offset, |it| it.offset).ok().map(|at| &self.pieces[at])
    }

    /// Pieces that follow each other here as they do in their file are read at once.
    pub(super) fn fill(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        buf.fill(0);
        let pieces = &self.pieces[self.pieces.partition_point(|it| it.place().end <= offset)..];
        let pieces = &pieces[..pieces.partition_point(|it| it.at < offset + buf.len() as u64)];
        let follows = |a: &Piece, b: &Piece| {
            a.is_old == b.is_old && b.at == a.place().end && b.from == a.from + u64::from(a.len)
        };
        for run in pieces.chunk_by(follows) {
            let (first, end) = (run[0], run[run.len() - 1].place().end);
            let Some((part, skip)) = overlap(buf, offset, first.at..end) else { continue };
            match (&self.old_file, &self.spooled) {
                (Some(file), _) if first.is_old => file.fill(first.from + skip, part)?,
                (_, Some(spool)) => spool.read_unchanged(first.from + skip, part)?,
                _ => unreachable!("a piece has its file"),
            }
        }
        Ok(())
    }
}
