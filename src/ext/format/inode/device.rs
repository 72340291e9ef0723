//! Device numbers, which an inode keeps in `i_block`.

use crate::util::bytes::Le32;

/// A major device number has the 12 bits that `MINORBITS` leaves.
pub(crate) const MAX_DEVICE_MAJOR: u32 = (1 << 12) - 1;
/// `MINORMASK`: a minor device number has 20 bits.
pub(crate) const MAX_DEVICE_MINOR: u32 = (1 << 20) - 1;

/// The first two words of a device's `i_block`. If both numbers fit in 8 bits, the first word holds
/// them as `old_encode_dev` gives them. Otherwise the second word holds them as `new_encode_dev`
/// does.
pub(crate) fn encode_device(major: u32, minor: u32) -> [Le32; 2] {
    let words = if major < 256 && minor < 256 {
        [major << 8 | minor, 0]
    } else {
        [0, (minor & 0xFF) | major << 8 | (minor >> 8) << 20]
    };
    words.map(Le32::new)
}

/// The major and minor numbers that [`encode_device`] stored.
pub(crate) fn decode_device(words: [Le32; 2]) -> (u32, u32) {
    match words.map(Le32::get) {
        [0, wide] => (wide >> 8 & 0xFFF, (wide & 0xFF) | (wide >> 20) << 8),
        [narrow, _] => (narrow >> 8 & 0xFF, narrow & 0xFF),
    }
}
