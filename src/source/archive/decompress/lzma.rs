//! The two containers of a bare LZMA stream: `.lzma`, also known as LZMA_Alone, and lzip.

use super::{Raw, Sink, ensure};
use crate::num::fit;
use lzma_rust2::LzmaReader;
use std::io;

const UNKNOWN_LEN: u64 = u64::MAX;
/// lc=3, lp=0 and pb=2: the default of every `.lzma` writer, and all that lzip allows.
const USUAL_PROPERTIES: u8 = 0x5D;
const MIN_DICTIONARY: u32 = 4096;

struct Parameters {
    /// `(pb * 5 + lp) * 9 + lc`.
    properties: u8,
    dictionary: u32,
    len: u64,
}

impl Parameters {
    fn of_header([properties, d0, d1, d2, d3, len @ ..]: [u8; 13]) -> Self {
        let dictionary = u32::from_le_bytes([d0, d1, d2, d3]);
        Self { properties, dictionary, len: u64::from_le_bytes(len) }
    }

    fn decode(
        &self,
        raw: &mut Raw,
        window: u32,
        sink: &mut Sink,
        inspect: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        let needed: u32 = fit(self.len.min(self.dictionary.into()));
        if needed > window {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        let mut decoder = LzmaReader::new_with_props(raw, self.len, self.properties, needed, None)?;
        // A stream of known length may have an end marker too, which must be taken with it.
        decoder.set_relaxed_end_condition(false);
        sink.copy_inspected(&mut decoder, inspect)?;
        let (raw, unused) = decoder.into_parts();
        raw.unread(unused.len());
        Ok(())
    }
}

/// `.lzma` has no magic number, so each field must be one that a writer would choose. The range
/// coder's first byte, which follows them, is always zero.
pub fn recognises(head: &[u8]) -> bool {
    const MAX_PROPERTIES: u8 = (4 * 5 + 4) * 9 + 8;
    let Some((&header, [0, ..])) = head.split_first_chunk() else { return false };
    let Parameters { properties, dictionary, len } = Parameters::of_header(header);
    if properties > MAX_PROPERTIES || dictionary < MIN_DICTIONARY {
        return false;
    }
    let round = matches!(dictionary >> dictionary.trailing_zeros(), 1 | 3)
        || dictionary.is_multiple_of(1 << 20);
    len == UNKNOWN_LEN || (1..1 << 40).contains(&len) && (round || properties == USUAL_PROPERTIES)
}

pub fn alone(raw: &mut Raw, window: u32, sink: &mut Sink) -> io::Result<()> {
    Parameters::of_header(raw.array()?).decode(raw, window, sink, |_| {})
}

/// One member: a header, a stream with an end marker, and then its CRC-32 and sizes.
pub fn lzip(raw: &mut Raw, window: u32, sink: &mut Sink) -> io::Result<()> {
    let start = raw.position();
    let [_, _, _, _, version, coded] = raw.array()?;
    // A power of two, less some sixteenths of it.
    let (power, sixteenths) = (coded & 0x1F, u32::from(coded >> 5));
    ensure((12..=29).contains(&power), "the dictionary size of an lzip member")?;
    let dictionary = (1 << (power - 4)) * (16 - sixteenths);
    let (mut crc, mut len) = (flate2::Crc::new(), 0);
    let parameters = Parameters { properties: USUAL_PROPERTIES, dictionary, len: UNKNOWN_LEN };
    parameters.decode(raw, window, sink, |bytes| {
        crc.update(bytes);
        len += bytes.len() as u64;
    })?;
    ensure(u32::from_le_bytes(raw.array()?) == crc.sum(), "the checksum of an lzip member")?;
    ensure(u64::from_le_bytes(raw.array()?) == len, "the data size of an lzip member")?;
    if version > 0 {
        let member_size = u64::from_le_bytes(raw.array()?);
        ensure(member_size == raw.position() - start, "the size of an lzip member")?;
    }
    Ok(())
}
