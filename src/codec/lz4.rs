//! The two containers of lz4 blocks. `lz4_flex` decodes the blocks. Its own reader of frames is not
//! used, because it takes a frame that is cut between blocks for a whole one.

use super::detect::{Compression, HEAD_BYTES, cpio, tar};
use super::{Raw, Sink, ensure, grown_to, invalid, read_block};
use crate::util::fit;
use std::hash::Hasher;
use std::io;
use twox_hash::XxHash32;

/// How far back a linked block may refer.
const HISTORY: usize = 64 << 10;
/// The greatest compression ratio of lz4: no byte of a block decodes to more than this many.
const MAX_RATIO: usize = 255;

/// The bits of a frame descriptor's `FLG` byte.
mod flag {
    pub(crate) const VERSION_AND_RESERVED: u8 = 0xC2;
    pub(crate) const VERSION_1: u8 = 0x40;
    pub(crate) const INDEPENDENT_BLOCKS: u8 = 0x20;
    pub(crate) const BLOCK_CHECKSUMS: u8 = 0x10;
    pub(crate) const CONTENT_SIZE: u8 = 0x08;
    pub(crate) const CONTENT_CHECKSUM: u8 = 0x04;
    pub(crate) const DICTIONARY: u8 = 0x01;
}

/// The header of a frame, which the lz4 specification calls the frame descriptor.
struct Descriptor {
    flags: u8,
    max_block: u32,
    content_size: Option<u64>,
}

impl Descriptor {
    fn read(raw: &mut Raw) -> io::Result<Self> {
        let [_, _, _, _, flags, sizes] = raw.array()?;
        let known = flags & flag::VERSION_AND_RESERVED == flag::VERSION_1;
        ensure(known && matches!(sizes, 0x40 | 0x50 | 0x60 | 0x70), "an lz4 frame's header")?;
        if flags & flag::DICTIONARY != 0 {
            return Err(io::Error::other("it needs an lz4 dictionary; decompress it first"));
        }
        let content_size = (flags & flag::CONTENT_SIZE != 0).then(|| raw.array()).transpose()?;
        let mut hasher = XxHash32::with_seed(0);
        hasher.write(&[flags, sizes]);
        content_size.iter().for_each(|size: &[u8; 8]| hasher.write(size));
        let expected = [hasher.finish_32().to_le_bytes()[1]];
        ensure(raw.array()? == expected, "the checksum of an lz4 frame's header")?;
        Ok(Self {
            flags,
            max_block: 1 << (8 + 2 * (sizes >> 4)),
            content_size: content_size.map(u64::from_le_bytes),
        })
    }

    fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}

fn word(raw: &mut Raw) -> io::Result<u32> {
    raw.array().map(u32::from_le_bytes)
}

/// Decompresses the block `packed` into `buffer`. `history` is the earlier output that it may refer
/// to, and `max_len` the most that it may decode to.
fn expand<'a>(
    packed: &[u8],
    history: &[u8],
    max_len: u32,
    buffer: &'a mut Vec<u8>,
) -> io::Result<&'a [u8]> {
    let output = grown_to(buffer, packed.len().saturating_mul(MAX_RATIO).min(fit(max_len)));
    let len = match history {
        [] => lz4_flex::block::decompress_into(packed, output),
        _ => lz4_flex::block::decompress_into_with_dict(packed, output, history),
    };
    Ok(&output[..len.map_err(|_| invalid("an lz4 block"))?])
}

/// Decodes one frame: a descriptor, blocks that each start with their length, a length of zero as
/// the end mark, and an optional checksum.
pub(crate) fn frame(raw: &mut Raw, sink: &mut Sink) -> io::Result<()> {
    const UNCOMPRESSED: u32 = 1 << 31;
    let descriptor = Descriptor::read(raw)?;
    let (mut packed, mut buffer, mut history) = (Vec::new(), Vec::new(), Vec::new());
    let (mut hasher, mut total) = (XxHash32::with_seed(0), 0);
    while let header @ 1.. = word(raw)? {
        let len = header & !UNCOMPRESSED;
        ensure(len <= descriptor.max_block, "the length of an lz4 block")?;
        read_block(raw, len, &mut packed)?;
        if descriptor.has(flag::BLOCK_CHECKSUMS) {
            ensure(word(raw)? == XxHash32::oneshot(0, &packed), "the checksum of an lz4 block")?;
        }
        let block = match header & UNCOMPRESSED {
            0 => expand(&packed, &history, descriptor.max_block, &mut buffer)?,
            _ => &packed,
        };
        if !descriptor.has(flag::INDEPENDENT_BLOCKS) {
            history.extend(&block[block.len().saturating_sub(HISTORY)..]);
            if history.len() >= 2 * HISTORY {
                history.drain(..history.len() - HISTORY);
            }
        }
        hasher.write(block);
        total += block.len() as u64;
        sink.write(block)?;
    }
    if descriptor.has(flag::CONTENT_CHECKSUM) {
        ensure(word(raw)? == hasher.finish_32(), "the checksum of an lz4 frame")?;
    }
    ensure(descriptor.content_size.is_none_or(|size| size == total), "the size of an lz4 frame")
}

/// Decodes the legacy format, which `lz4 -l` writes for the kernel. Every block but the last
/// decodes to 8 MiB. There is no checksum and no end mark, so the stream ends at the first bytes
/// that cannot be a block.
pub(crate) fn legacy(raw: &mut Raw, sink: &mut Sink) -> io::Result<()> {
    const BLOCK: u32 = 8 << 20;
    const MAX_PACKED: u32 = BLOCK + BLOCK / 255 + 16;
    word(raw)?;
    let (mut packed, mut buffer) = (Vec::new(), Vec::new());
    let (mut total, mut may_be_last) = (0u32, false);
    loop {
        let head = raw.peek(HEAD_BYTES)?;
        let Some((&len, after)) = head.split_first_chunk() else { return Ok(()) };
        let len = u32::from_le_bytes(len);
        if len == total && after.is_empty() {
            // The kernel's build appends the size of the content.
            return word(raw).map(drop);
        }
        let starts_another =
            || Compression::of(head).is_some() || tar::recognises(head) || cpio::recognises(head);
        if !(1..=MAX_PACKED).contains(&len) || may_be_last && starts_another() {
            return Ok(());
        }
        word(raw)?;
        read_block(raw, len, &mut packed)?;
        let block = expand(&packed, &[], BLOCK, &mut buffer)?;
        total = total.wrapping_add(fit(block.len()));
        may_be_last = block.len() < fit(BLOCK);
        sink.write(block)?;
    }
}
