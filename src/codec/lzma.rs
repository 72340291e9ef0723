//! The two containers of a bare LZMA stream: `.lzma`, also known as LZMA_Alone, and lzip.

use super::detect::LzmaParameters;
use super::{Raw, Sink, ensure};
use crate::util::fit;
use lzma_rust2::LzmaReader;
use std::io;

impl LzmaParameters {
    /// Decodes the stream that these parameters describe. `inspect` sees all of its output.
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

/// Decodes a `.lzma` stream: a header of 13 bytes, and then the data, with no checksum.
pub(crate) fn alone(raw: &mut Raw, window: u32, sink: &mut Sink) -> io::Result<()> {
    LzmaParameters::of_header(raw.array()?).decode(raw, window, sink, |_| {})
}

/// Decodes one lzip member: a header, an LZMA stream with an end marker, and a trailer with the
/// CRC-32 and the sizes.
pub(crate) fn lzip(raw: &mut Raw, window: u32, sink: &mut Sink) -> io::Result<()> {
    let start = raw.position();
    let [_, _, _, _, version, coded] = raw.array()?;
    // The dictionary size is coded as a power of two, minus some sixteenths of that power.
    let (power, sixteenths) = (coded & 0x1F, u32::from(coded >> 5));
    ensure((12..=29).contains(&power), "the dictionary size of an lzip member")?;
    let dictionary = (1 << (power - 4)) * (16 - sixteenths);
    let (mut crc, mut len) = (crc32fast::Hasher::new(), 0);
    let parameters = LzmaParameters {
        properties: LzmaParameters::USUAL_PROPERTIES,
        dictionary,
        len: LzmaParameters::UNKNOWN_LEN,
    };
    parameters.decode(raw, window, sink, |bytes| {
        crc.update(bytes);
        len += bytes.len() as u64;
    })?;
    ensure(u32::from_le_bytes(raw.array()?) == crc.finalize(), "the checksum of an lzip member")?;
    ensure(u64::from_le_bytes(raw.array()?) == len, "the data size of an lzip member")?;
    if version > 0 {
        let member_size = u64::from_le_bytes(raw.array()?);
        ensure(member_size == raw.position() - start, "the size of an lzip member")?;
    }
    Ok(())
}
