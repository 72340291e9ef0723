//! Puts an image in the format of a hypervisor.

use super::Shared;
use super::assembly::Assembly;
use super::qcow2::Qcow2;
use crate::ext::format::vhd;
use crate::util::derived;
use crate::{Format, OptionError, OptionName};
use std::sync::Arc;
use uuid::Uuid;
use zerocopy::IntoBytes;

/// Refuses a disk that is too large for a format.
pub(crate) fn check_size(format: Format, len: u64) -> Result<(), OptionError> {
    if format == Format::Vhd && len > vhd::MAX_SIZE {
        let expected = "qcow2 or raw, since a VHD holds 2040 GiB at most";
        return Err(OptionError::invalid(OptionName::Format, format, expected));
    }
    Ok(())
}

/// The bytes of the file that holds `disk`, whose filesystem has this UUID. The Android sparse
/// format is left to the output, because it has no fixed offsets.
pub(crate) fn stored_as(format: Format, disk: Shared<'_>, filesystem: Uuid) -> Shared<'_> {
    match format {
        Format::Raw | Format::AndroidSparse => disk,
        Format::Qcow2 => Arc::new(Qcow2::new(disk)),
        Format::Vhd => {
            let len = disk.len().next_multiple_of(vhd::UNIT);
            let id = derived::uuid(&[b"ext4img vhd", filesystem.as_bytes()]);
            let footer = vhd::Footer::new(len, id).as_bytes().to_vec();
            let file = Assembly::new(len + footer.len() as u64);
            Arc::new(file.with(0, disk).with(len, Arc::new(footer)))
        }
    }
}
