//! Android's sparse format, which `fastboot` flashes: chunks of bytes, of a repeated word, or of
//! blocks to leave alone.

use super::{Image, Span, SpanKind, WriteOptions, batches, ordered};
use crate::ext::format::android_sparse::{self as sparse, ChunkHeader, FileHeader};
use crate::util::bytes::{Le16, Le32};
use crate::util::num::fit;
use crate::{Error, OptionError, Result};
use std::io::{self, Write};
use std::path::Path;
use zerocopy::IntoBytes;

/// Some readers keep a chunk's length in 32 bits.
const LONGEST_CHUNK: u64 = 1 << 30;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u16)]
enum Kind {
    Raw = sparse::RAW,
    Fill = sparse::FILL,
    Skip = sparse::SKIP,
}

/// The kind and length of each chunk. Each raw chunk holds one batch of the image.
fn chunks(image: &dyn Image) -> Vec<(Kind, u64)> {
    let long = |kind, len: u64| {
        (0..len.div_ceil(LONGEST_CHUNK))
            .map(move |n| (kind, LONGEST_CHUNK.min(len - n * LONGEST_CHUNK)))
    };
    let (mut chunks, mut reached) = (Vec::new(), 0);
    for span in image.spans() {
        chunks.extend(long(Kind::Skip, span.range.start - reached));
        reached = span.range.end;
        match span.kind {
            SpanKind::Zeros => chunks.extend(long(Kind::Fill, span.range.end - span.range.start)),
            SpanKind::Bytes => chunks
                .extend(batches::cut(span.range).map(|batch| (Kind::Raw, batch.end - batch.start))),
        }
    }
    chunks.extend(long(Kind::Skip, image.len() - reached));
    chunks
}

pub(crate) fn write(
    image: &dyn Image,
    to: &mut dyn Write,
    name: &Path,
    options: &WriteOptions,
) -> Result<()> {
    let (failed, block) = (|cause| Error::write(name, cause), image.block_size());
    let blocks =
        u32::try_from(image.len() / block).ok().filter(|_| image.len().is_multiple_of(block));
    let expected = "a whole number of blocks, and fewer than 2^32, for android-sparse";
    let blocks = blocks.ok_or_else(|| OptionError::value("size", image.len(), expected))?;
    let chunks = chunks(image);
    let header = FileHeader {
        magic: sparse::MAGIC.into(),
        version: [sparse::VERSION.into(), Le16::ZERO],
        own_size: Le16::new(fit(size_of::<FileHeader>())),
        chunk_header_size: Le16::new(fit(size_of::<ChunkHeader>())),
        block_size: Le32::new(fit(block)),
        blocks: blocks.into(),
        chunks: Le32::new(fit(chunks.len())),
        checksum: Le32::ZERO,
    };
    to.write_all(header.as_bytes()).map_err(failed)?;

    let mut chunks = chunks.into_iter();
    let mut through_next_raw = |bytes: &[u8]| -> io::Result<()> {
        for (kind, len) in chunks.by_ref() {
            let payload: &[u8] = match kind {
                Kind::Raw => bytes,
                Kind::Fill => &[0; 4],
                Kind::Skip => &[],
            };
            let size = Le32::new(fit(size_of::<ChunkHeader>() + payload.len()));
            let header = ChunkHeader {
                kind: (kind as u16).into(),
                reserved: Le16::ZERO,
                blocks: Le32::new(fit(len / block)),
                size,
            };
            to.write_all(header.as_bytes())?;
            to.write_all(payload)?;
            if kind == Kind::Raw {
                break;
            }
        }
        Ok(())
    };
    let spans = image.spans();
    let raw = Span::of_kind(&spans, SpanKind::Bytes);
    ordered::for_each(image, raw, options.progress.as_deref(), |_, bytes| {
        through_next_raw(bytes).map_err(failed)
    })?;
    through_next_raw(&[]).map_err(failed)
}
