//! The `.Z` format of `compress`: LZW codes, least significant bit first, with no checksum and no
//! end mark.
//!
//! Codes are written eight at a time, so a group has as many bytes as a code has bits. When the
//! width changes or the table is cleared, the rest of the group is padding.

use super::{CHUNK, Raw, Sink, ensure};
use crate::num::fit;
use std::io::{self, BufRead};

const MIN_WIDTH: usize = 9;
const MAX_WIDTH: usize = 16;
const LITERALS: usize = 256;
/// Empties the table, if the header has [`BLOCK_MODE`].
const CLEAR: usize = 256;
const BLOCK_MODE: u8 = 0x80;

/// The header's last byte gives the greatest width, and the first code must be a literal.
pub fn recognises(head: &[u8]) -> bool {
    let [0x1F, 0x9D, flags, codes @ ..] = head else { return false };
    (MIN_WIDTH..=MAX_WIDTH).contains(&usize::from(flags & !BLOCK_MODE))
        && codes.get(1).is_none_or(|byte| byte & 1 == 0)
}

/// The string of an earlier code, and one more byte.
#[derive(Clone, Copy)]
struct Entry {
    prefix: u16,
    len: u16,
    first: u8,
    last: u8,
}

struct Table {
    entries: Vec<Entry>,
    /// How many entries an empty table has, and how many a full one.
    least: usize,
    most: usize,
    previous: Option<usize>,
}

impl Table {
    fn new(least: usize, most: usize) -> Self {
        let literal = |byte| Entry { prefix: 0, len: 1, first: byte, last: byte };
        let entries = (0..=u8::MAX).cycle().take(least).map(literal).collect();
        Self { entries, least, most, previous: None }
    }

    fn clear(&mut self) {
        self.entries.truncate(self.least);
        self.previous = None;
    }

    /// Appends the string of `code`, which may be the very entry that it adds to the table.
    fn expand(&mut self, code: usize, output: &mut Vec<u8>) -> io::Result<()> {
        if let Some(previous) = self.previous.replace(code)
            && self.entries.len() < self.most
        {
            let before = self.entries[previous];
            let last = self.entries.get(code).unwrap_or(&before).first;
            self.entries.push(Entry { prefix: fit(previous), len: before.len + 1, last, ..before });
        }
        ensure(code < self.entries.len(), "an LZW code")?;
        let (start, mut entry) = (output.len(), self.entries[code]);
        output.resize(start + usize::from(entry.len), 0);
        for byte in output[start..].iter_mut().rev() {
            *byte = entry.last;
            entry = self.entries[usize::from(entry.prefix)];
        }
        Ok(())
    }
}

pub fn decode(raw: &mut Raw, sink: &mut Sink) -> io::Result<()> {
    let [_, _, flags] = raw.array()?;
    let (clears, max_width) = (flags & BLOCK_MODE != 0, usize::from(flags & !BLOCK_MODE));
    let mut table = Table::new(LITERALS + usize::from(clears), 1 << max_width);
    let (mut width, mut output) = (MIN_WIDTH, Vec::new());
    loop {
        let (group, mut padded) = (raw.peek(width)?, [0; MAX_WIDTH]);
        let len = group.len();
        if len == 0 {
            return sink.send(output);
        }
        padded[..len].copy_from_slice(group);
        raw.consume(len);
        let mut bits = u128::from_le_bytes(padded);
        for _ in 0..len * 8 / width {
            let code = fit(bits & ((1 << width) - 1));
            bits >>= width;
            if clears && code == CLEAR {
                table.clear();
                width = MIN_WIDTH;
                break;
            }
            table.expand(code, &mut output)?;
            // A table of nine bits that is full is followed by codes of ten all the same.
            if table.entries.len() == 1 << width && width < max_width.max(MIN_WIDTH + 1) {
                width += 1;
                break;
            }
        }
        if output.len() >= CHUNK {
            sink.send(std::mem::take(&mut output))?;
        }
    }
}
