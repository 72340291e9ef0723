//! lzop's container of LZO1X blocks. Its numbers are big-endian.
//!
//! ```text
//! | magic | header | checksum | block ... | 0 |
//! block: | length | packed length | checksums of the data | of the packed data | packed data |
//! ```

use super::detect::LZOP_MAGIC;
use super::{Raw, Sink, ensure, grown_to, read_block};
use crate::util::fit;
use std::io;

const MAX_BLOCK: u32 = 64 << 20;

/// The bits of the header's flags.
mod flag {
    pub(crate) const DATA_ADLER32: u32 = 0x1;
    pub(crate) const PACKED_ADLER32: u32 = 0x2;
    pub(crate) const EXTRA_FIELD: u32 = 0x40;
    pub(crate) const DATA_CRC32: u32 = 0x100;
    pub(crate) const PACKED_CRC32: u32 = 0x200;
    pub(crate) const FILTER: u32 = 0x800;
    pub(crate) const HEADER_CRC32: u32 = 0x1000;
}

#[derive(Clone, Copy)]
enum Checksum {
    Adler32,
    Crc32,
}

impl Checksum {
    fn of(self, bytes: &[u8]) -> u32 {
        match self {
            Self::Adler32 => zlib_rs::adler32::adler32(1, bytes),
            Self::Crc32 => crc32fast::hash(bytes),
        }
    }
}

fn word(raw: &mut Raw) -> io::Result<u32> {
    raw.array().map(u32::from_be_bytes)
}

/// Reads the fields of a header, and keeps their bytes for the checksum that follows them.
struct Fields<'a> {
    raw: &'a mut Raw,
    seen: Vec<u8>,
}

impl Fields<'_> {
    fn skip(&mut self, len: u32) -> io::Result<()> {
        let mut bytes = Vec::new();
        read_block(self.raw, len, &mut bytes).map(|()| self.seen.extend(bytes))
    }

    fn number<const N: usize>(&mut self) -> io::Result<u32> {
        let bytes: [u8; N] = self.raw.array()?;
        self.seen.extend(bytes);
        Ok(bytes.iter().fold(0, |number, &byte| number << 8 | u32::from(byte)))
    }

    /// Reads a checksum, and compares it with that of the fields read since the last one.
    fn confirm(&mut self, checksum: Checksum) -> io::Result<()> {
        let found = checksum.of(&std::mem::take(&mut self.seen));
        ensure(word(self.raw)? == found, "the checksum of an lzop header")
    }
}

struct Header {
    flags: u32,
    /// With `--filter=N`, each byte is stored as its difference from the one N places before it.
    delta_distance: usize,
}

impl Header {
    fn read(raw: &mut Raw) -> io::Result<Self> {
        raw.array::<{ LZOP_MAGIC.len() }>()?;
        let mut fields = Fields { raw, seen: Vec::new() };
        // Version 0.94 added the version needed to extract, the level, and the time's high half.
        let extended = fields.number::<2>()? >= 0x0940;
        fields.skip(if extended { 4 } else { 2 })?;
        let method = fields.number::<1>()?;
        fields.skip(extended.into())?;
        let flags = fields.number::<4>()?;
        let filter = if flags & flag::FILTER != 0 { fields.number::<4>()? } else { 0 };
        // The mode, time and name of the file that was compressed.
        fields.skip(if extended { 12 } else { 8 })?;
        let name_len = fields.number::<1>()?;
        fields.skip(name_len)?;
        let checksum =
            if flags & flag::HEADER_CRC32 != 0 { Checksum::Crc32 } else { Checksum::Adler32 };
        fields.confirm(checksum)?;
        ensure((1..=3).contains(&method) && filter <= 16, "the method in an lzop header")?;
        if flags & flag::EXTRA_FIELD != 0 {
            let len = fields.number::<4>()?;
            ensure(len <= MAX_BLOCK, "the length of an lzop header")?;
            fields.skip(len)?;
            fields.confirm(checksum)?;
        }
        Ok(Self { flags, delta_distance: fit(filter) })
    }

    /// Reads the checksums of a block. `adler32` and `crc32` are the flags that say whether each is
    /// present.
    fn checksums(&self, raw: &mut Raw, adler32: u32, crc32: u32) -> io::Result<Expected> {
        let kinds = [(adler32, Checksum::Adler32), (crc32, Checksum::Crc32)];
        let present = kinds.into_iter().filter(|(flag, _)| self.flags & flag != 0);
        present.map(|(_, kind)| Ok((kind, word(raw)?))).collect::<io::Result<_>>().map(Expected)
    }
}

/// The checksums that a block must have.
#[derive(Default)]
struct Expected(Vec<(Checksum, u32)>);

impl Expected {
    fn confirm(&self, bytes: &[u8]) -> io::Result<()> {
        let agree = self.0.iter().all(|&(kind, sum)| kind.of(bytes) == sum);
        ensure(agree, "the checksum of an lzop block")
    }
}

/// Decodes one lzop file, from its magic number to the zero length that ends it.
pub(crate) fn decode(raw: &mut Raw, sink: &mut Sink) -> io::Result<()> {
    let header = Header::read(raw)?;
    let (mut packed, mut buffer) = (Vec::new(), Vec::new());
    while let len @ 1.. = word(raw)? {
        let packed_len = word(raw)?;
        ensure(len <= MAX_BLOCK && packed_len <= len, "the length of an lzop block")?;
        let of_data = header.checksums(raw, flag::DATA_ADLER32, flag::DATA_CRC32)?;
        // A block that did not shrink is stored as it is, without a second set of checksums.
        let block = if packed_len == len {
            read_block(raw, len, &mut packed)?;
            &mut packed[..]
        } else {
            let of_packed = header.checksums(raw, flag::PACKED_ADLER32, flag::PACKED_CRC32)?;
            read_block(raw, packed_len, &mut packed)?;
            of_packed.confirm(&packed)?;
            let block = grown_to(&mut buffer, fit(len));
            let filled = lzokay::decompress::decompress(&packed, block).ok();
            ensure(filled == Some(block.len()), "an lzop block")?;
            block
        };
        if header.delta_distance > 0 {
            for at in header.delta_distance..block.len() {
                block[at] = block[at].wrapping_add(block[at - header.delta_distance]);
            }
        }
        of_data.confirm(block)?;
        sink.write(block)?;
    }
    Ok(())
}
