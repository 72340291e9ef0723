//! Compresses a device or a stream in pieces, on all cores.
//!
//! Only the input decides where the pieces are cut, so the bytes are the same at any number of
//! threads. A long hole is made of pieces of zeros, each length of which is compressed once.

use super::compression::{Codec, Compression};
use super::piece::{Packed, Plain};
use super::{gzip, seekable, xz};
use crate::block::{BlockDevice, BlockDeviceExt, SpanKind};
use crate::diag::cancel;
use crate::util::{fit, inside, lock, widened};
use crate::{Error, Progress, Result};
use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};

/// Pieces start on multiples of this.
const GRAIN: u64 = 64 << 10;
/// A shorter hole is compressed with the data around it.
const LEAST_HOLE: u64 = 1 << 20;
const LONGEST_ZEROS: u64 = 8 << 20;
/// At the highest levels, fewer threads are started than would take more memory than this.
const MEMORY: u64 = if usize::BITS < 64 { 1 << 30 } else { 4 << 30 };

/// Writes all of a device. `name` is the name of the output in messages.
pub(crate) fn device(
    image: &dyn BlockDevice,
    compression: Compression,
    (to, name): (&mut dyn Write, &Path),
    progress: Option<&Progress>,
) -> Result<()> {
    let (data, late, size) = (image.ranges(SpanKind::Data), image.hints().late, image.size());
    let unwatched = Progress::default();
    let progress = progress.unwrap_or(&unwatched);
    progress.expect(data.iter().cloned());
    let mut runs: Vec<Range<u64>> = Vec::new();
    for Range { start, end } in data.iter().map(|range| widened(range.clone(), GRAIN)) {
        let start = runs.pop_if(|last| start < last.end + LEAST_HOLE).map_or(start, |it| it.start);
        runs.push(start..end.min(size));
    }
    let step = piece_len(compression);
    Queue::run(compression, (to, name), progress, |queue| {
        let mut reached = 0;
        for run in runs {
            queue.push_zeros(run.start - std::mem::replace(&mut reached, run.end))?;
            for start in run.clone().step_by(fit(step)) {
                let range = start..run.end.min(start + step);
                // What follows from the rest is read after the rest, which is then read only once.
                if late.iter().any(|late| range.contains(&late.start)) {
                    queue.drain(0)?;
                }
                let weight = inside(range.clone(), &data).map(|it| it.end - it.start).sum();
                queue.push(Source::Device(Plain { device: image, range }), weight)?;
            }
        }
        queue.push_zeros(size - reached)
    })?;
    image.finish()
}

/// Compresses what `fill` writes.
pub(crate) fn stream<T>(
    compression: Compression,
    (to, name): (&mut dyn Write, &Path),
    fill: impl FnOnce(&mut dyn Write) -> Result<T>,
) -> Result<T> {
    Queue::run(compression, (to, name), &Progress::default(), |queue| {
        let mut cutter = Cutter { queue, piece: Vec::new(), failure: None };
        let filled = fill(&mut cutter);
        let (outcome, last) = (cutter.failure.map_or(filled, Err)?, cutter.piece);
        if !last.is_empty() {
            queue.push(Source::Bytes(last), 0)?;
        }
        Ok(outcome)
    })
}

fn piece_len(compression: Compression) -> u64 {
    match compression.codec() {
        Codec::Gzip => gzip::PIECE,
        Codec::Xz => xz::block_len(compression.effective_level()),
        Codec::Zstd => seekable::frame_len(compression.effective_level()),
    }
}

fn threads(compression: Compression) -> usize {
    let each = match compression.codec() {
        Codec::Gzip => gzip::PIECE,
        Codec::Xz => xz::memory(compression.effective_level()),
        Codec::Zstd => seekable::memory(compression.effective_level()),
    };
    rayon::current_num_threads().min(fit(MEMORY / each)).max(1)
}

enum Source<'a> {
    Device(Plain<'a>),
    Bytes(Vec<u8>),
}

/// What one thread keeps from piece to piece.
#[derive(Default)]
struct Worker {
    buffer: Vec<u8>,
    zstd: Option<zstd::zstd_safe::CCtx<'static>>,
}

impl Worker {
    fn pack(&mut self, source: &Source<'_>, codec: Codec, level: u8) -> Result<Packed> {
        let plain = &match source {
            Source::Device(plain) => plain.clone(),
            Source::Bytes(bytes) => Plain { device: bytes, range: 0..bytes.size() },
        };
        match codec {
            Codec::Gzip => gzip::piece(plain, level, &mut self.buffer),
            Codec::Xz => xz::block(plain, level, &mut self.buffer),
            Codec::Zstd => seekable::frame(plain, level, &mut self.zstd, &mut self.buffer),
        }
    }
}

/// What ends the file, as far as the pieces so far decide it.
enum Trailer {
    Gzip(gzip::Trailer),
    Xz(xz::Index),
    Zstd(seekable::Table),
}

/// The file that is being written.
struct Container<'a> {
    to: BufWriter<&'a mut dyn Write>,
    name: &'a Path,
    trailer: Trailer,
}

impl<'a> Container<'a> {
    fn start(codec: Codec, (to, name): (&'a mut dyn Write, &'a Path)) -> Result<Self> {
        let (header, trailer) = match codec {
            Codec::Gzip => (gzip::HEADER.into(), Trailer::Gzip(Default::default())),
            Codec::Xz => (xz::header(), Trailer::Xz(Default::default())),
            Codec::Zstd => (Vec::new(), Trailer::Zstd(Default::default())),
        };
        let mut file = Self { to: BufWriter::with_capacity(128 << 10, to), name, trailer };
        file.write(&header).map(|()| file)
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        cancel::check()?;
        self.to.write_all(bytes).map_err(|cause| Error::write(self.name, cause))
    }

    fn add(&mut self, piece: &Packed) -> Result<()> {
        match &mut self.trailer {
            Trailer::Gzip(trailer) => trailer.add(piece),
            Trailer::Xz(index) => index.add(piece),
            Trailer::Zstd(table) => table.add(piece).map_err(|it| Error::write(self.name, it))?,
        }
        self.write(&piece.bytes)
    }

    fn finish(mut self) -> Result<()> {
        self.write(&match &self.trailer {
            Trailer::Gzip(trailer) => trailer.finish(),
            Trailer::Xz(index) => index.finish(),
            Trailer::Zstd(table) => table.finish(),
        })?;
        self.to.flush().map_err(|cause| Error::write(self.name, cause))
    }
}

enum Pending {
    /// A piece that a thread has or will take, and what it counts for in the progress.
    Piece(Receiver<Result<Packed>>, u64),
    Zeros(u64),
}

/// Hands pieces to the threads, and writes them in order.
struct Queue<'a, 'd> {
    compression: Compression,
    file: Container<'a>,
    progress: &'a Progress,
    tasks: Sender<(Source<'d>, SyncSender<Result<Packed>>)>,
    threads: usize,
    pending: VecDeque<Pending>,
    /// How many of those are pieces.
    pieces: usize,
    zeros: HashMap<u64, Packed>,
}

impl<'a, 'd> Queue<'a, 'd> {
    fn run<T>(
        compression: Compression,
        output: (&'a mut dyn Write, &'a Path),
        progress: &'a Progress,
        feed: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let (codec, level) = (compression.codec(), compression.effective_level());
        let file = Container::start(codec, output)?;
        let (tasks, waiting) = channel::<(Source<'d>, SyncSender<_>)>();
        let waiting = Mutex::new(waiting);
        let serve = || {
            let mut worker = Worker::default();
            // An answer is refused once the write has failed, and then no more are needed.
            std::iter::from_fn(|| lock(&waiting).recv().ok())
                .all(|(source, answer)| answer.send(worker.pack(&source, codec, level)).is_ok());
        };
        std::thread::scope(|scope| {
            let start = |_: &usize| {
                std::thread::Builder::new().spawn_scoped(scope, cancel::inherit(serve)).is_ok()
            };
            let threads = (0..threads(compression)).filter(start).count();
            let (pending, pieces, zeros) = Default::default();
            let mut queue =
                Self { compression, file, progress, tasks, threads, pending, pieces, zeros };
            let outcome = feed(&mut queue)?;
            queue.drain(0)?;
            queue.file.finish().map(|()| outcome)
        })
    }

    fn push(&mut self, source: Source<'d>, weight: u64) -> Result<()> {
        let (answer, result) = sync_channel(1);
        if self.threads == 0 {
            let (codec, level) = (self.compression.codec(), self.compression.effective_level());
            answer.send(Worker::default().pack(&source, codec, level)).ok();
        } else {
            self.tasks.send((source, answer)).ok();
        }
        self.pending.push_back(Pending::Piece(result, weight));
        self.pieces += 1;
        // The spare pieces keep the other threads busy while one has a slow piece.
        self.drain(self.threads + self.threads.div_ceil(2) + 1)
    }

    fn push_zeros(&mut self, len: u64) -> Result<()> {
        self.pending.push_back(Pending::Zeros(len));
        if self.pieces == 0 { self.drain(0) } else { Ok(()) }
    }

    /// Writes until only this many pieces are pending.
    fn drain(&mut self, most: usize) -> Result<()> {
        while self.pieces > most || matches!(self.pending.front(), Some(Pending::Zeros(_))) {
            match self.pending.pop_front().expect("something is pending") {
                Pending::Piece(result, weight) => {
                    self.pieces -= 1;
                    self.file
                        .add(&result.recv().expect("a thread that compresses has panicked")?)?;
                    self.progress.advance(weight);
                }
                Pending::Zeros(len) => self.write_zeros(len)?,
            }
        }
        Ok(())
    }

    fn write_zeros(&mut self, mut left: u64) -> Result<()> {
        let codec = self.compression.codec();
        // These levels are the quickest at which zeros take no more room than at any other.
        let level = if codec == Codec::Gzip { 6 } else { 2 };
        let longest = piece_len(self.compression).min(LONGEST_ZEROS);
        while left > 0 {
            let len = if left < GRAIN { left } else { longest.min(1 << left.ilog2()) };
            self.file.add(match self.zeros.entry(len) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(place) => {
                    let nothing = Vec::new();
                    let zeros = Source::Device(Plain { device: &nothing, range: 0..len });
                    place.insert(Worker::default().pack(&zeros, codec, level)?)
                }
            })?;
            left -= len;
        }
        Ok(())
    }
}

/// Cuts a stream into pieces.
struct Cutter<'q, 'a, 'd> {
    queue: &'q mut Queue<'a, 'd>,
    piece: Vec<u8>,
    /// Why a write has failed.
    failure: Option<Error>,
}

impl Write for Cutter<'_, '_, '_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let whole: usize = fit(piece_len(self.queue.compression));
        let len = bytes.len().min(whole - self.piece.len());
        self.piece.reserve_exact(whole - self.piece.len());
        self.piece.extend(&bytes[..len]);
        if self.piece.len() == whole && self.failure.is_none() {
            self.failure = self.queue.push(Source::Bytes(std::mem::take(&mut self.piece)), 0).err();
        }
        if self.failure.is_some() { Err(io::ErrorKind::Other.into()) } else { Ok(len) }
    }

    /// Only the end of the stream cuts a short piece.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
