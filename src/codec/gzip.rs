//! One member of a gzip file.
//!
//! Inflating is the serial part of a build, so its thread does as little else as it can. `flate2`
//! reads the header and inflates. Its own reader would also zero each chunk first, and takes four
//! times as long over the CRC as `crc32fast` does on a processor with AVX-512.

use super::{CHUNK, Raw, Sink, ensure};
use crate::util::fit;
use flate2::bufread::GzDecoder;
use flate2::{Decompress, FlushDecompress, Status};
use std::io::{self, BufRead, Read};

pub(crate) fn member(raw: &mut Raw, sink: &mut Sink) -> io::Result<()> {
    skip_header(raw)?;
    let (mut inflater, mut crc) = (Decompress::new(false), crc32fast::Hasher::new());
    loop {
        let mut chunk = Vec::with_capacity(CHUNK);
        // The bytes before an error are still sent, so that the parser can name the damaged member.
        let has_ended = inflate(&mut inflater, raw, &mut chunk);
        crc.update(&chunk);
        sink.send(chunk)?;
        if has_ended? {
            break;
        }
    }
    let [stored_crc, stored_len] = [raw.array()?, raw.array()?].map(u32::from_le_bytes);
    ensure(stored_crc == crc.finalize(), "a gzip checksum")?;
    ensure(u64::from(stored_len) == inflater.total_out() % (1 << 32), "a gzip length")
}

fn skip_header(raw: &mut Raw) -> io::Result<()> {
    let mut decoder = GzDecoder::new(raw);
    if decoder.header().is_some() {
        return Ok(());
    }
    // The decoder tells what is wrong only when it is read.
    decoder.read_exact(&mut [0]).and(ensure(false, "a gzip header"))
}

/// Fills `chunk` to its capacity, or to the end of the stream. The result says whether that is reached.
fn inflate(inflater: &mut Decompress, raw: &mut Raw, chunk: &mut Vec<u8>) -> io::Result<bool> {
    while chunk.len() < chunk.capacity() {
        let (read_before, len_before) = (inflater.total_in(), chunk.len());
        let status = inflater.decompress_vec(raw.fill_buf()?, chunk, FlushDecompress::None);
        let read = inflater.total_in() - read_before;
        raw.consume(fit(read));
        match status.map_err(|_| super::invalid("the deflate stream"))? {
            Status::StreamEnd => return Ok(true),
            _ if read == 0 && chunk.len() == len_before => {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            Status::Ok | Status::BufError => {}
        }
    }
    Ok(false)
}
