//! What an xz file or a seekable zstd file holds, read by its index.
//!
//! A piece is inflated when it is first needed, and only once, in whatever order it is read. Its
//! pages that are not zeros are kept: the first in memory, and the rest in a temporary file.

use super::detect::{Compression, HEAD_BYTES, compression_of};
use super::piece::Listed;
use super::{seekable, xz};
use crate::block::inflated::on_idle_cores;
use crate::block::spool::{Spool, Writer};
use crate::block::{BlockDevice, BlockDeviceExt, Shared, Span};
use crate::diag::cancel;
use crate::util::{fit, is_zero, lock, overlap};
use crate::{DiskProblem, Error, Result};
use std::collections::HashSet;
use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

/// A file with a longer piece is read as a stream, which can stop early. `xz -9` cuts at 192 MiB.
const LONGEST_PIECE: u64 = 256 << 20;
/// Zeros are holes in units of this many bytes.
const PAGE: u64 = 4096;
/// A piece is inflated and stored in steps of this many bytes.
const STEP: u64 = 1 << 20;
const MEMORY: usize = 32 << 20;
/// A piece that shrinks to less than one byte in this many may be only zeros.
const ZEROS_RATIO: u64 = 256;
const MOST_KINDS_OF_ZEROS: usize = 64;

/// A range of the content that is no hole, and where its bytes are kept.
struct Run {
    range: Range<u64>,
    store: Shared<'static>,
    at: u64,
}

struct Piece {
    start: u64,
    listed: Listed,
    /// Its runs in order, once it has been inflated.
    runs: Mutex<Option<Arc<[Run]>>>,
}

impl Piece {
    fn end(&self) -> u64 {
        self.start + self.listed.len
    }
}

pub(crate) struct Indexed {
    file: Shared<'static>,
    is_xz: bool,
    pieces: Vec<Piece>,
    spool: Spool,
    in_memory: AtomicUsize,
    /// The lengths and stored bytes of pieces that were only zeros. Their like is not inflated again.
    zeros: Mutex<HashSet<(u64, Vec<u8>)>>,
}

impl Indexed {
    /// There is none unless the file has an index of several pieces that agrees with their headers.
    pub(crate) fn open(file: Shared<'static>, spool_folder: Option<&Path>) -> Option<Self> {
        let (is_xz, listed) = match compression_of(&file.head(HEAD_BYTES))? {
            Compression::Xz => (true, xz::list(&*file)?),
            Compression::Zstd => (false, seekable::list(&*file)?),
            _ => return None,
        };
        let stated_len = if is_xz { xz::stated_len } else { seekable::stated_len };
        let (mut pieces, mut start) = (Vec::with_capacity(listed.len()), 0);
        for listed in listed {
            let (len, mut head) = (listed.len, [0; 32]);
            file.fill(listed.stored.start, &mut head).ok()?;
            if len > LONGEST_PIECE || stated_len(&head).is_some_and(|stated| stated != len) {
                return None;
            }
            pieces.push(Piece { start, listed, runs: Mutex::default() });
            start += len;
        }
        let (spool, (in_memory, zeros)) =
            (Spool::new(spool_folder.map(Into::into)), Default::default());
        (pieces.len() > 1).then_some(Self { file, is_xz, pieces, spool, in_memory, zeros })
    }

    /// Inflates every piece on all cores, which checks it. Those from `kept` on are not stored.
    pub(crate) fn check_all(&self, kept: u64) -> Result<()> {
        let check = |piece: &Piece| match piece.start < kept {
            true => self.runs(piece).map(drop),
            false => self.inflate(piece, false).map(drop),
        };
        let outcome = on_idle_cores(self.pieces.iter().collect(), |piece| Ok(check(piece)?));
        outcome.map_err(Error::of_device)
    }

    fn pieces_from(&self, offset: u64) -> &[Piece] {
        &self.pieces[self.pieces.partition_point(|piece| piece.end() <= offset)..]
    }

    fn runs(&self, piece: &Piece) -> Result<Arc<[Run]>> {
        match &mut *lock(&piece.runs) {
            Some(runs) => Ok(runs.clone()),
            none => Ok(none.insert(self.inflate(piece, true)?.into()).clone()),
        }
    }

    /// Gives no runs unless it `stores` them.
    fn inflate(&self, piece: &Piece, stores: bool) -> Result<Vec<Run>> {
        let Listed { stored, len, .. } = &piece.listed;
        let mut likeness = None;
        if stored.end - stored.start < len / ZEROS_RATIO {
            let (_, bytes) = likeness.insert((*len, vec![0; fit(stored.end - stored.start)]));
            self.file.fill(stored.start, bytes)?;
        }
        if likeness.as_ref().is_some_and(|it| lock(&self.zeros).contains(it)) {
            return Ok(Vec::new());
        }
        let damaged = || Error::from(DiskProblem::Damaged("its compressed data"));
        let failed = |cause: io::Error| match cause.downcast() {
            Ok(error) => error,
            Err(_) => self.file.finish().err().unwrap_or_else(damaged),
        };
        let mut reader: Box<dyn Read> = match self.is_xz {
            true => Box::new(xz::reader(&*self.file, &piece.listed)),
            false => Box::new(seekable::reader(&*self.file, &piece.listed).map_err(failed)?),
        };
        let (mut runs, mut buf, mut at, mut is_blank) = (Vec::new(), Vec::new(), piece.start, true);
        while at < piece.end() {
            cancel::check()?;
            let step = super::grown_to(&mut buf, fit((STEP - at % STEP).min(piece.end() - at)));
            reader.read_exact(step).map_err(failed)?;
            if !is_zero(step) {
                is_blank = false;
                runs.extend(if stores { self.store(at, step)? } else { Vec::new() });
            }
            at += step.len() as u64;
        }
        // The checksum follows the last byte.
        if reader.read(&mut [0]).map_err(failed)? > 0 {
            return Err(damaged());
        }
        let mut zeros = lock(&self.zeros);
        let has_room = zeros.len() < MOST_KINDS_OF_ZEROS;
        zeros.extend(likeness.filter(|_| is_blank && has_room));
        Ok(runs)
    }

    /// Keeps the pages of `bytes` that are not zeros. They are the content from `start` on.
    fn store(&self, start: u64, bytes: &[u8]) -> Result<Vec<Run>> {
        let (mut ranges, mut packed) = (Vec::<(Range<u64>, u64)>::new(), Vec::new());
        let (first, rest) = bytes.split_at(bytes.len().min(fit(PAGE - start % PAGE)));
        let mut end = start;
        for page in [first].into_iter().chain(rest.chunks(fit(PAGE))) {
            let at = end;
            end += page.len() as u64;
            match ranges.last_mut() {
                _ if is_zero(page) => continue,
                Some((last, _)) if last.end == at => last.end = end,
                _ => ranges.push((at..end, packed.size())),
            }
            packed.extend(page);
        }
        let take = |used: usize| Some(used + packed.len()).filter(|&sum| sum <= MEMORY);
        let store: Shared<'static> =
            if self.in_memory.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take).is_ok() {
                packed.shrink_to_fit();
                Arc::new(packed)
            } else {
                let (slice, mut writer) = (self.spool.reserve(packed.size())?, Writer::default());
                writer.write(&slice, 0, &packed).and_then(|()| writer.flush())?;
                Arc::new(slice)
            };
        Ok(ranges.into_iter().map(|(range, at)| Run { range, store: store.clone(), at }).collect())
    }
}

fn runs_from(runs: &[Run], offset: u64) -> &[Run] {
    &runs[runs.partition_point(|run| run.range.end <= offset)..]
}

impl BlockDevice for Indexed {
    fn size(&self) -> u64 {
        self.pieces.last().map_or(0, Piece::end)
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.check_range(offset, buf)?;
        buf.fill(0);
        let end = offset + buf.len() as u64;
        for piece in self.pieces_from(offset).iter().take_while(|piece| piece.start < end) {
            for run in runs_from(&self.runs(piece)?, offset) {
                let Some((part, skip)) = overlap(buf, offset, run.range.clone()) else { break };
                run.store.read_at(run.at + skip, part)?;
            }
        }
        Ok(())
    }

    fn span_at(&self, offset: u64) -> Span {
        let piece = &self.pieces_from(offset)[0];
        // Whatever is wrong here is reported when it is read.
        let Ok(runs) = self.runs(piece) else { return Span::data(offset..piece.end()) };
        match runs_from(&runs, offset).first() {
            Some(run) if run.range.start <= offset => Span::data(offset..run.range.end),
            next => Span::unused(offset..next.map_or(piece.end(), |run| run.range.start)),
        }
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.file.check_unchanged()
    }
}
