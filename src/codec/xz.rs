//! The xz container, for writing blocks and for reading them by the index.
//!
//! ```text
//! stream header | block | block | ... | index | stream footer | zeros | stream header | ...
//! ```
//!
//! The footer gives the length of the index, and the index gives both lengths of every block. So a
//! file is listed from its end.

use super::piece::{Listed, MAX_LISTED, Packed, Plain, Stored};
use crate::block::{BlockDevice, BlockDeviceExt};
use crate::diag::error::input::MAX_WINDOW;
use crate::util::fit;
use crate::{Error, Result};
use lzma_rust2::{Lzma2Options, Lzma2Writer, XzReader};
use std::io::{self, Read, Write};

const MAGIC: &[u8; 6] = b"\xFD7zXZ\0";
const FOOTER_MAGIC: &[u8; 2] = b"YZ";
/// The length of a stream's header, and of its footer.
const EDGE: u64 = 12;
/// The check that is written. Unlike CRC-64, every decoder knows it, the kernel's included.
const CRC32: u8 = 1;
const LZMA2: u8 = 0x21;
/// The flags of a block's header that say which of its sizes follow.
const HAS_STORED_SIZE: u8 = 0x40;
const HAS_PLAIN_SIZE: u8 = 0x80;
/// The length of the header of a block that is written, which has room for any sizes.
const BLOCK_HEADER: usize = 20;

fn push_number(to: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        to.push(number.to_le_bytes()[0] | 0x80);
        number >>= 7;
    }
    to.push(fit(number));
}

fn take_number(from: &mut &[u8]) -> Option<u64> {
    let len = from.iter().take(9).position(|byte| byte & 0x80 == 0)? + 1;
    let bytes = from.split_off(..len)?;
    Some(bytes.iter().rev().fold(0, |number, byte| number << 7 | u64::from(byte & 0x7F)))
}

fn with_crc(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

fn header_with(check: u8) -> Vec<u8> {
    [MAGIC, &with_crc(vec![0, check])[..]].concat()
}

fn footer_with(check: u8, index_len: u64) -> Vec<u8> {
    let fields = [&fit::<u32, _>(index_len / 4 - 1).to_le_bytes()[..], &[0, check]].concat();
    [&crc32fast::hash(&fields).to_le_bytes()[..], &fields, FOOTER_MAGIC].concat()
}

pub(super) fn header() -> Vec<u8> {
    header_with(CRC32)
}

/// The index of a stream that is being written.
#[derive(Default)]
pub(super) struct Index {
    count: u64,
    records: Vec<u8>,
}

impl Index {
    pub(super) fn add(&mut self, block: &Packed) {
        self.record(block.bytes.len() as u64 - u64::from(block.padding), block.len);
    }

    fn record(&mut self, unpadded: u64, len: u64) {
        self.count += 1;
        push_number(&mut self.records, unpadded);
        push_number(&mut self.records, len);
    }

    /// The index and the footer.
    pub(super) fn finish(&self) -> Vec<u8> {
        self.finish_with(CRC32)
    }

    fn finish_with(&self, check: u8) -> Vec<u8> {
        let mut index = vec![0];
        push_number(&mut index, self.count);
        index.extend(&self.records);
        index.resize(index.len().next_multiple_of(4), 0);
        let mut index = with_crc(index);
        index.extend(footer_with(check, index.len() as u64));
        index
    }
}

fn options(level: u8) -> Lzma2Options {
    let mut options = Lzma2Options::with_preset(level.into());
    // Each thread takes twelve times its dictionary, and the stock 8 MiB gain little in a short block.
    if level <= 6 {
        options.lzma_options.dict_size = options.lzma_options.dict_size.min(4 << 20);
    }
    options
}

pub(super) fn block_len(level: u8) -> u64 {
    (2 * u64::from(options(level).lzma_options.dict_size)).max(4 << 20)
}

/// About how many bytes one thread needs.
pub(super) fn memory(level: u8) -> u64 {
    u64::from(options(level).lzma_options.get_memory_usage()) << 10
}

pub(super) fn block(plain: &Plain<'_>, level: u8, buffer: &mut Vec<u8>) -> Result<Packed> {
    let (mut options, mut crc) = (options(level), crc32fast::Hasher::new());
    let dictionary = &mut options.lzma_options.dict_size;
    *dictionary = (*dictionary).min(fit(plain.len().next_power_of_two().max(4096)));
    let dictionary_code = fit(2 * (dictionary.ilog2() - 12));
    let failed = |cause| Error::write("memory", cause);
    let mut writer = Lzma2Writer::new(vec![0; BLOCK_HEADER], options);
    plain.each_part(256 << 10, buffer, |part| {
        crc.update(part);
        writer.write_all(part).map_err(failed)
    })?;
    let mut bytes = writer.finish().map_err(failed)?;

    let mut header = vec![fit(BLOCK_HEADER / 4 - 1), HAS_STORED_SIZE | HAS_PLAIN_SIZE];
    push_number(&mut header, (bytes.len() - BLOCK_HEADER) as u64);
    push_number(&mut header, plain.len());
    header.extend([LZMA2, 1, dictionary_code]);
    header.resize(BLOCK_HEADER - 4, 0);
    bytes[..BLOCK_HEADER].copy_from_slice(&with_crc(header));
    let (padding, crc32) = (bytes.len().next_multiple_of(4) - bytes.len(), crc.finalize());
    bytes.resize(bytes.len() + padding, 0);
    bytes.extend(crc32.to_le_bytes());
    Ok(Packed { bytes, len: plain.len(), crc32, padding: fit(padding) })
}

/// The blocks of a file, unless it is anything but whole streams with sound indexes.
pub(super) fn list(file: &dyn BlockDevice) -> Option<Vec<Listed>> {
    /// The most streams, and the most words of zeros between them.
    const MAX_STEPS: usize = 1 << 18;
    let (mut end, mut blocks) = (file.size(), Vec::new());
    for _ in 0..MAX_STEPS {
        if end == 0 {
            blocks.reverse();
            return Some(blocks);
        }
        let footer: [u8; 12] = file.structure_at(end.checked_sub(EDGE)?)?;
        end = if footer.ends_with(&[0; 4]) {
            end - 4
        } else {
            stream(file, end, footer, &mut blocks)?
        };
    }
    None
}

/// Adds the blocks of the stream that ends at `end`, last first, and gives its start.
fn stream(
    file: &dyn BlockDevice,
    end: u64,
    footer: [u8; 12],
    blocks: &mut Vec<Listed>,
) -> Option<u64> {
    let [_, _, _, _, a, b, c, d, _, check, ..] = footer;
    let index_len = 4 * (u64::from(u32::from_le_bytes([a, b, c, d])) + 1);
    if footer[..] != footer_with(check, index_len) || index_len > 16 * MAX_LISTED {
        return None;
    }
    let (mut at, mut index) = (end.checked_sub(EDGE + index_len)?, vec![0; fit(index_len)]);
    file.read_at(at, &mut index).ok()?;
    let (index, crc) = index.split_last_chunk()?;
    let mut records = index.strip_prefix(&[0])?;
    let count = take_number(&mut records)?;
    if crc32fast::hash(index).to_le_bytes() != *crc || count > MAX_LISTED - blocks.len() as u64 {
        return None;
    }
    let record = |_| Some((take_number(&mut records)?, take_number(&mut records)?));
    for (unpadded, len) in (0..count).map(record).collect::<Option<Vec<_>>>()?.into_iter().rev() {
        let start = at.checked_sub(unpadded.next_multiple_of(4))?;
        blocks.push(Listed { stored: start..std::mem::replace(&mut at, start), len, check });
    }
    let start = at.checked_sub(EDGE)?;
    (file.structure_at::<[u8; 12]>(start)?[..] == header_with(check)).then_some(start)
}

/// The length that a block expands to, if the header that it starts with gives that.
pub(super) fn stated_len(head: &[u8]) -> Option<u64> {
    let ([_, flags], mut sizes) = head.split_first_chunk().map(|(two, rest)| (*two, rest))?;
    if flags & HAS_STORED_SIZE != 0 {
        take_number(&mut sizes)?;
    }
    take_number(&mut sizes).filter(|_| flags & HAS_PLAIN_SIZE != 0)
}

/// Decodes one block, as a stream that has no other.
pub(super) fn reader<'a>(file: &'a dyn BlockDevice, block: &Listed) -> impl Read + use<'a> {
    let mut index = Index::default();
    index.record(block.stored.end - block.stored.start, block.len);
    let [header, rest] = [header_with(block.check), index.finish_with(block.check)];
    let stream = io::Cursor::new(header).chain(Stored::buffered(file, block.stored.clone()));
    decoder(stream.chain(io::Cursor::new(rest)), MAX_WINDOW)
}

/// Decodes one stream, and keeps at most `window` bytes of history.
pub(super) fn decoder<R: Read>(stream: R, window: u32) -> XzReader<R> {
    const TABLES_KIB: u32 = 1024;
    XzReader::new_mem_limit(stream, false, window / 1024 + TABLES_KIB)
}
