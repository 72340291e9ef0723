//! The `.Z` format of `compress`: LZW codes, least significant bit first, with no checksum and no
//! end mark.
//!
//! Codes are written eight at a time, so a group has as many bytes as a code has bits. When the
//! width changes or the table is cleared, the rest of the group is padding.

use super::detect::lzw::{BLOCK_MODE, MAX_WIDTH, MIN_WIDTH};
use super::{CHUNK, Raw, Sink, ensure};
use crate::util::fit;
use std::io::{self, BufRead};

const LITERALS: usize = 256;
/// The code that empties the table, if the header has [`BLOCK_MODE`].
const CLEAR: usize = 256;

/// The string that a code stands for: the string of the code `prefix`, followed by the byte `last`.
#[derive(Clone, Copy)]
struct Entry {
    prefix: u16,
    len: u16,
    first: u8,
    last: u8,
}

/// The LZW dictionary, indexed by code.
struct Table {
    entries: Vec<Entry>,
    /// How many entries the table has when it is empty, and how many when it is full.
    least: usize,
    most: usize,
    /// The code before the current one, unless the table was just cleared.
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

    /// Appends the string of `code` to `output`, and adds the next entry to the table. `code` may
    /// be that very entry.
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

/// Decodes a `.Z` stream, which extends to the end of the input.
pub(crate) fn decode(raw: &mut Raw, sink: &mut Sink) -> io::Result<()> {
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
            // Even if the header limits codes to nine bits, a full table makes them ten bits wide.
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
