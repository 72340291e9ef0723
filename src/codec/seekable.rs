//! Zstandard's seekable format: ordinary frames, and then a skippable frame that lists them. A
//! decoder that does not know of the list passes over it.
//!
//! ```text
//! frame | frame | ... | magic, length | entry | entry | ... | count, descriptor, magic
//! ```

use super::piece::{Listed, MAX_LISTED, Packed, Plain, Stored};
use crate::block::{BlockDevice, BlockDeviceExt};
use crate::diag::cancel;
use crate::diag::error::input::MAX_WINDOW;
use crate::util::{Le32, assert_layout, fit};
use crate::{Error, Result};
use std::io::{self, Read};
use zerocopy::{FromBytes, Immutable, IntoBytes};
use zstd::zstd_safe::zstd_sys::ZSTD_EndDirective::{ZSTD_e_continue, ZSTD_e_end};
use zstd::zstd_safe::{self, CCtx, CParameter, InBuffer, OutBuffer, ResetDirective};

const SKIPPABLE_MAGIC: u32 = 0x184D_2A5E;
const MAGIC: u32 = 0x8F92_EAB1;
/// The format's limit on the frames of a table.
const MAX_FRAMES: usize = 1 << 27;
/// The flag of the descriptor that says that each entry ends with a checksum.
const HAS_CHECKSUMS: u8 = 0x80;
const RESERVED: u8 = 0x7C;
/// Up to this level a frame takes a moment, and is compressed in one call, which saves a copy.
const LAST_QUICK_LEVEL: u8 = 8;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Footer {
    frames: Le32,
    descriptor: u8,
    magic: Le32,
}

assert_layout!(Footer, 9, magic = 5);

/// The table of a file that is being written. Its frames have their own checksums.
#[derive(Default)]
pub(super) struct Table(Vec<[Le32; 2]>);

impl Table {
    pub(super) fn add(&mut self, frame: &Packed) -> io::Result<()> {
        if self.0.len() == MAX_FRAMES {
            return Err(io::Error::other("it has too many frames for zstd's seek table; use xz"));
        }
        self.0.push([frame.bytes.len() as u64, frame.len].map(|len| Le32::new(fit(len))));
        Ok(())
    }

    pub(super) fn finish(&self) -> Vec<u8> {
        let footer =
            Footer { frames: Le32::new(fit(self.0.len())), descriptor: 0, magic: MAGIC.into() };
        let len = self.0.as_bytes().len() + size_of::<Footer>();
        let header = [SKIPPABLE_MAGIC, fit(len)].map(Le32::new);
        [header.as_bytes(), self.0.as_bytes(), footer.as_bytes()].concat()
    }
}

/// A frame is its own window, which makes up for what the cuts between frames lose.
pub(super) fn frame_len(level: u8) -> u64 {
    match level {
        ..=LAST_QUICK_LEVEL => 4 << 20,
        20.. => 64 << 20,
        _ => 16 << 20,
    }
}

/// About how many bytes one thread needs.
pub(super) fn memory(level: u8) -> u64 {
    12 * frame_len(level)
}

/// `context` is kept from one frame to the next, and has no effect on the bytes.
pub(super) fn frame(
    plain: &Plain<'_>,
    level: u8,
    context: &mut Option<CCtx<'static>>,
    buffer: &mut Vec<u8>,
) -> Result<Packed> {
    let failed = |code| Error::write("memory", io::Error::other(zstd_safe::get_error_name(code)));
    let context = context.get_or_insert_with(CCtx::create);
    context.reset(ResetDirective::SessionAndParameters).map_err(failed)?;
    for parameter in [
        CParameter::CompressionLevel(level.into()),
        CParameter::WindowLog(frame_len(level).ilog2()),
        CParameter::ChecksumFlag(true),
    ] {
        context.set_parameter(parameter).map_err(failed)?;
    }
    context.set_pledged_src_size(Some(plain.len())).map_err(failed)?;
    let mut bytes = Vec::with_capacity(zstd_safe::compress_bound(fit(plain.len())));
    let (mut output, mut left) = (OutBuffer::around(&mut bytes), plain.len());
    let step = if level <= LAST_QUICK_LEVEL { fit(frame_len(level)) } else { 256 << 10 };
    plain.each_part(step, buffer, |part| {
        left -= part.len() as u64;
        let (mut input, directive) =
            (InBuffer::around(part), if left == 0 { ZSTD_e_end } else { ZSTD_e_continue });
        loop {
            let unflushed =
                context.compress_stream2(&mut output, &mut input, directive).map_err(failed)?;
            if input.pos() == part.len() && (left > 0 || unflushed == 0) {
                return Ok(());
            }
            cancel::check()?;
        }
    })?;
    Ok(Packed { bytes, len: plain.len(), ..Packed::default() })
}

/// The frames of a file, unless it does not end with a table that covers all the rest of it.
pub(super) fn list(file: &dyn BlockDevice) -> Option<Vec<Listed>> {
    let footer_at = file.size().checked_sub(size_of::<Footer>() as u64)?;
    let Footer { frames, descriptor, magic } = file.structure_at(footer_at)?;
    if magic != MAGIC || descriptor & RESERVED != 0 || u64::from(frames.get()) > MAX_LISTED {
        return None;
    }
    let words = if descriptor & HAS_CHECKSUMS == 0 { 2 } else { 3 };
    let table_len = 8 + 4 * words as u64 * u64::from(frames.get());
    let table_at = footer_at.checked_sub(table_len)?;
    let mut table = vec![Le32::ZERO; fit(table_len / 4)];
    file.read_at(table_at, table.as_mut_bytes()).ok()?;
    let (header, entries) = table.split_first_chunk()?;
    let mut at = 0;
    let frames = Vec::from_iter(entries.chunks_exact(words).map(|entry| {
        let start = at;
        at += u64::from(entry[0].get());
        Listed { stored: start..at, len: entry[1].get().into(), check: 0 }
    }));
    let expected = [SKIPPABLE_MAGIC, fit(file.size() - table_at - 8)].map(Le32::new);
    (*header == expected && at == table_at).then_some(frames)
}

/// The length that a frame expands to, if the header that it starts with gives that.
pub(super) fn stated_len(head: &[u8]) -> Option<u64> {
    zstd_safe::get_frame_content_size(head).ok()?
}

pub(super) fn reader<'a>(
    file: &'a dyn BlockDevice,
    frame: &Listed,
) -> io::Result<impl Read + use<'a>> {
    let mut decoder = zstd::Decoder::with_buffer(Stored::buffered(file, frame.stored.clone()))?;
    decoder.window_log_max(MAX_WINDOW.ilog2()).map(|()| decoder)
}
