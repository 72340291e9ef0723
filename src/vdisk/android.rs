//! Android's sparse format, which `fastboot` flashes. The names are those of libsparse.
//!
//! ```text
//! | FileHeader | ChunkHeader, blocks | ChunkHeader, word | ChunkHeader | ...
//!              | RAW                 | FILL              | SKIP        |
//! ```

use crate::block::{BlockDevice, BlockDeviceExt, Hints, Shared, Span, SpanKind, batches};
use crate::util::{Le16, Le32, assert_layout, fit, inside, merged, overlap, shifted};
use crate::{DiskProblem, OptionError};
use std::io;
use std::ops::Range;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// `SPARSE_HEADER_MAGIC`.
const MAGIC: u32 = 0xED26_FF3A;
/// `SPARSE_HEADER_MAJOR_VER`.
const VERSION: u16 = 1;
/// `CHUNK_TYPE_RAW`: the bytes of the blocks follow.
const RAW: u16 = 0xCAC1;
/// `CHUNK_TYPE_FILL`: four bytes follow, which repeat through the blocks.
const FILL: u16 = 0xCAC2;
/// `CHUNK_TYPE_DONT_CARE`: the blocks are left alone, and expand to zeros.
const SKIP: u16 = 0xCAC3;
/// `CHUNK_TYPE_CRC32`: a checksum of the blocks so far follows. The chunk has no blocks.
const CHECKSUM: u16 = 0xCAC4;

/// `sparse_header_t`.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct FileHeader {
    /// `magic`: [`MAGIC`].
    magic: Le32,
    /// `major_version` and `minor_version`.
    version: [Le16; 2],
    /// `file_hdr_sz`.
    own_size: Le16,
    /// `chunk_hdr_sz`.
    chunk_header_size: Le16,
    /// `blk_sz`: a multiple of 4.
    block_size: Le32,
    /// `total_blks`: the length of the expanded image.
    blocks: Le32,
    /// `total_chunks`.
    chunks: Le32,
    /// `image_checksum`: a CRC-32 of the expanded image, or zero for none.
    checksum: Le32,
}

/// `chunk_header_t`.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct ChunkHeader {
    /// `chunk_type`.
    kind: Le16,
    /// `reserved1`.
    reserved: Le16,
    /// `chunk_sz`: how many blocks the chunk expands to.
    blocks: Le32,
    /// `total_sz`: the length of the chunk in the sparse file, this header included.
    size: Le32,
}

assert_layout!(FileHeader, 28);
assert_layout!(ChunkHeader, 12);

/// Whether a file that starts with `head` is in this format.
pub(crate) fn recognises(head: &[u8]) -> bool {
    head.starts_with(&MAGIC.to_le_bytes())
}

const WORD: u64 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Body {
    /// The bytes are at this offset of the sparse file.
    Stored(u64),
    Repeated([u8; 4]),
    Skipped,
}

/// The disk in a sparse file, which is read in place.
pub(crate) struct Unpacked {
    file: Shared<'static>,
    pub block_size: u64,
    /// The range of the disk that each chunk holds, in order.
    chunks: Vec<(Range<u64>, Body)>,
}

impl Unpacked {
    /// Reads the headers of all chunks.
    pub(crate) fn new(file: Shared<'static>) -> Result<Self, DiskProblem> {
        let header: FileHeader = file.structure_at(0).ok_or(DiskProblem::Cut)?;
        let (block, skip) = (u64::from(header.block_size), u64::from(header.chunk_header_size));
        let mut at = u64::from(header.own_size);
        if header.version[0] != VERSION
            || at < size_of::<FileHeader>() as u64
            || skip < size_of::<ChunkHeader>() as u64
            || block == 0
            || !block.is_multiple_of(WORD)
        {
            return Err(DiskProblem::Damaged("the header of the Android sparse image"));
        }
        let total = u64::from(header.blocks) * block;
        let (mut chunks, mut end) = (Vec::new(), 0);
        for _ in 0..header.chunks.get() {
            let chunk: ChunkHeader = file.structure_at(at).ok_or(DiskProblem::Cut)?;
            let (bytes, size) = (u64::from(chunk.blocks) * block, u64::from(chunk.size));
            let body = match (chunk.kind.get(), size.checked_sub(skip)) {
                _ if bytes > total - end => None,
                (RAW, Some(stored)) if stored == bytes => Some(Body::Stored(at + skip)),
                (FILL, Some(WORD)) => {
                    Some(Body::Repeated(file.structure_at(at + skip).ok_or(DiskProblem::Cut)?))
                }
                (SKIP, Some(0)) => Some(Body::Skipped),
                (CHECKSUM, Some(WORD)) if bytes == 0 => Some(Body::Skipped),
                _ => None,
            };
            let body = body.ok_or(DiskProblem::Damaged("a chunk of the Android sparse image"))?;
            if bytes > 0 {
                chunks.push((end..end + bytes, body));
            }
            (at, end) = (at + size, end + bytes);
        }
        if at > file.size() || end < total {
            Err(DiskProblem::Cut)
        } else {
            Ok(Self { file, block_size: block, chunks })
        }
    }

    /// The chunks that end after `offset`.
    fn after(&self, offset: u64) -> &[(Range<u64>, Body)] {
        &self.chunks[self.chunks.partition_point(|(range, _)| range.end <= offset)..]
    }
}

impl BlockDevice for Unpacked {
    fn size(&self) -> u64 {
        self.chunks.last().map_or(0, |(range, _)| range.end)
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.check_range(offset, buf)?;
        for (range, body) in self.after(offset) {
            let Some((part, skip)) = overlap(buf, offset, range.clone()) else { break };
            match *body {
                Body::Stored(at) => self.file.read_at(at + skip, part)?,
                Body::Skipped | Body::Repeated([0, 0, 0, 0]) => part.fill(0),
                Body::Repeated(word) => {
                    let bytes = word.iter().cycle().skip(fit(skip % WORD));
                    part.iter_mut().zip(bytes).for_each(|(byte, value)| *byte = *value);
                }
            }
        }
        Ok(())
    }

    fn span_at(&self, offset: u64) -> Span {
        match &self.after(offset)[0] {
            (range, Body::Skipped) => Span::unused(offset..range.end),
            (range, Body::Repeated([0, 0, 0, 0])) => Span::zeros(offset..range.end),
            (range, _) => Span::data(offset..range.end),
        }
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.file.check_unchanged()
    }
}

/// Some readers keep a chunk's length in 32 bits.
const LONGEST_CHUNK: u64 = 1 << 30;
const CHUNK_HEADER: u64 = size_of::<ChunkHeader>() as u64;

/// The sparse file of a disk.
pub(crate) struct Packed<'a> {
    disk: Shared<'a>,
    header: FileHeader,
    /// Each chunk's range of the file, and the span of the disk that it holds.
    chunks: Vec<(Range<u64>, Span)>,
}

impl<'a> Packed<'a> {
    pub(crate) fn new(disk: Shared<'a>) -> Result<Self, OptionError> {
        let (size, block) = (disk.size(), disk.hints().block_size);
        let blocks = u32::try_from(size / block).ok().filter(|_| size.is_multiple_of(block));
        let expected = "a whole number of blocks, and fewer than 2^32, for android-sparse";
        let blocks = blocks.ok_or_else(|| OptionError::value("size", size, expected))?;
        let mut spans = Vec::new();
        for kind in [SpanKind::Zeros, SpanKind::Unused] {
            for Range { start, end } in disk.ranges(kind) {
                let starts = (start..end).step_by(fit(LONGEST_CHUNK));
                spans
                    .extend(starts.map(|at| Span { range: at..end.min(at + LONGEST_CHUNK), kind }));
            }
        }
        spans
            .extend(disk.ranges(SpanKind::Data).into_iter().flat_map(batches::cut).map(Span::data));
        spans.sort_by_key(|span| span.range.start);
        let mut end = size_of::<FileHeader>() as u64;
        let chunks = Vec::from_iter(spans.into_iter().map(|span| {
            let start = end;
            end += CHUNK_HEADER
                + match span.kind {
                    SpanKind::Data => span.range.end - span.range.start,
                    SpanKind::Zeros => WORD,
                    SpanKind::Unused => 0,
                };
            (start..end, span)
        }));
        let header = FileHeader {
            magic: MAGIC.into(),
            version: [VERSION.into(), Le16::ZERO],
            own_size: Le16::new(fit(size_of::<FileHeader>())),
            chunk_header_size: Le16::new(fit(CHUNK_HEADER)),
            block_size: Le32::new(fit(block)),
            blocks: blocks.into(),
            chunks: Le32::new(fit(chunks.len())),
            checksum: Le32::ZERO,
        };
        Ok(Self { disk, header, chunks })
    }

    fn chunk_header(&self, place: &Range<u64>, Span { range, kind }: &Span) -> ChunkHeader {
        let kind = match kind {
            SpanKind::Data => RAW,
            SpanKind::Zeros => FILL,
            SpanKind::Unused => SKIP,
        };
        ChunkHeader {
            kind: kind.into(),
            reserved: Le16::ZERO,
            blocks: Le32::new(fit((range.end - range.start) / u64::from(self.header.block_size))),
            size: Le32::new(fit(place.end - place.start)),
        }
    }
}

impl BlockDevice for Packed<'_> {
    fn size(&self) -> u64 {
        self.chunks.last().map_or(size_of::<FileHeader>() as u64, |(place, _)| place.end)
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.check_range(offset, buf)?;
        let put = |buf: &mut [u8], at: u64, bytes: &[u8]| {
            if let Some((part, skip)) = overlap(buf, offset, at..at + bytes.len() as u64) {
                part.copy_from_slice(&bytes[fit(skip)..][..part.len()]);
            }
        };
        put(buf, 0, self.header.as_bytes());
        let end = offset + buf.len() as u64;
        let chunks = &self.chunks[self.chunks.partition_point(|(place, _)| place.end <= offset)..];
        for (place, span) in chunks.iter().take_while(|(place, _)| place.start < end) {
            put(buf, place.start, self.chunk_header(place, span).as_bytes());
            match overlap(buf, offset, place.start + CHUNK_HEADER..place.end) {
                Some((part, skip)) if span.kind == SpanKind::Data => {
                    self.disk.read_at(span.range.start + skip, part)?;
                }
                Some((word, _)) => word.fill(0),
                None => {}
            }
        }
        Ok(())
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.disk.check_unchanged()
    }

    fn hints(&self) -> Hints {
        let late = self.disk.hints().late;
        let stored = self.chunks.iter().filter(|(_, span)| span.kind == SpanKind::Data);
        let late = stored.flat_map(|(place, Span { range, .. })| {
            let parts = inside(range.clone(), &late);
            let parts = parts.map(|part| part.start - range.start..part.end - range.start);
            parts.map(|part| shifted(part, place.start + CHUNK_HEADER))
        });
        Hints { late: merged(late), ..Hints::default() }
    }
}
