//! Reads one frame of a zstd stream. Its checksum would take a twelfth of the decoder's time, so it is
//! left to the thread that reads the output.

use super::{Message, Raw, Sink};
use std::io::{self, Read};

/// Skippable frames have others.
const MAGIC: [u8; 4] = [0x28, 0xB5, 0x2F, 0xFD];
/// `Content_Checksum_flag`, in the byte after the magic number.
const HAS_CHECKSUM: u8 = 1 << 2;

pub(super) fn decode(raw: &mut Raw, window: u32, sink: &mut Sink) -> io::Result<()> {
    let mut head = raw.array::<5>()?;
    let has_checksum = head.starts_with(&MAGIC) && head[4] & HAS_CHECKSUM != 0;
    if has_checksum {
        // The decoder then neither computes the checksum nor consumes it.
        head[4] &= !HAS_CHECKSUM;
        sink.tell(Message::StartXxh64)?;
    }
    let mut decoder = zstd::Decoder::with_buffer(head.as_slice().chain(&mut *raw))?.single_frame();
    decoder.window_log_max(window.ilog2())?;
    sink.copy(decoder)?;
    if has_checksum {
        sink.tell(Message::CheckXxh64(u32::from_le_bytes(raw.array()?)))?;
    }
    Ok(())
}
