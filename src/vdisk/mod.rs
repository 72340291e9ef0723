//! The forms in which a file holds a disk. Each format's structures, reader and writer are in one
//! module, and both its reader and its writer are devices.

pub(crate) mod android;
mod disk;
pub(crate) mod qcow2;
mod stream;
pub(crate) mod vhd;
mod vhdx;

pub(crate) use disk::{Container, Disk, Form};
pub(crate) use stream::{Skimmed, Unwrapping};

use crate::block::Shared;
use crate::{DiskProblem, OptionError, OptionName};
use std::sync::Arc;
use uuid::Uuid;

const SECTOR: u64 = 512;

/// What a file takes from the disk that it holds.
#[derive(Clone, Copy)]
pub(crate) struct Identity {
    /// What the file's own identifier is derived from, such as the UUID of its filesystem.
    pub id: Uuid,
    /// The size of a sector, as its partition table has it.
    pub sector: u64,
}

impl Identity {
    /// For a disk with the usual sectors.
    pub(crate) fn of(id: Uuid) -> Self {
        Self { id, sector: SECTOR }
    }
}

/// The form in which an image is stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Byte for byte.
    #[default]
    Raw,
    /// Android's sparse format, for `fastboot` and `simg2img`.
    AndroidSparse,
    /// QEMU's qcow2, version 3. Only clusters that hold content or metadata are stored.
    Qcow2,
    /// A fixed VHD in whole MiB, as Azure and Hyper-V take it.
    Vhd,
    /// A dynamic VHDX, as Hyper-V's generation 2 takes it. Only blocks that hold content or metadata
    /// are stored.
    Vhdx,
}

impl std::fmt::Display for Format {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Raw => "raw",
            Self::AndroidSparse => "android-sparse",
            Self::Qcow2 => "qcow2",
            Self::Vhd => "vhd",
            Self::Vhdx => "vhdx",
        })
    }
}

impl Format {
    /// Refuses a disk that is too large for this format.
    pub(crate) fn check_size(self, size: u64) -> Result<(), OptionError> {
        let expected = match self {
            Self::Vhd if size > vhd::MAX_SIZE => "qcow2 or raw, since a VHD holds 2040 GiB at most",
            Self::Vhdx if size > vhdx::MAX_SIZE => {
                "qcow2 or raw, since a VHDX holds 64 TiB at most"
            }
            _ => return Ok(()),
        };
        Err(OptionError::invalid(OptionName::Format, self, expected))
    }

    /// The least length, from `size` on, that a disk can have in this format, if it came in `old`.
    pub(crate) fn padded(self, size: u64, old: &Container) -> u64 {
        /// The block that `fastboot` expects.
        const ANDROID_BLOCK: u64 = 4096;
        size.next_multiple_of(match (self, old) {
            (Self::Vhd, Container::Vhd(footer)) if footer.size() == size => 1,
            (Self::Vhd, _) => vhd::UNIT,
            (Self::AndroidSparse, _) if !size.is_multiple_of(SECTOR) => ANDROID_BLOCK,
            (Self::Vhdx, Container::Vhdx(old)) => old.sector_size(),
            (Self::AndroidSparse | Self::Qcow2 | Self::Vhdx, _) => SECTOR,
            (Self::Raw, _) => 1,
        })
    }

    /// The bytes of the file that holds `disk`. It keeps the identity of `old`, if that is of this
    /// format.
    pub(crate) fn pack<'a>(
        self,
        disk: Shared<'a>,
        Identity { id, sector }: Identity,
        old: &Container,
        how: qcow2::Packing<'_>,
    ) -> crate::Result<Shared<'a>> {
        Ok(match (self, old) {
            (Self::Raw, _) => disk,
            (Self::AndroidSparse, _) => Arc::new(android::Packed::new(disk)?),
            (Self::Qcow2, _) => Arc::new(qcow2::Packed::new(disk, how)?),
            (Self::Vhd, Container::Vhd(old)) => Arc::new(vhd::pack(disk, id, Some(old))),
            (Self::Vhd, _) => Arc::new(vhd::pack(disk, id, None)),
            (Self::Vhdx, Container::Vhdx(old)) => Arc::new(vhdx::pack(disk, id, sector, Some(old))),
            (Self::Vhdx, _) => Arc::new(vhdx::pack(disk, id, sector, None)),
        })
    }
}

/// How many bytes from the start of a file are enough to recognise a disk or a filesystem.
pub(crate) const HEAD_BYTES: usize = 2048;

/// The offset and bytes of the signature of each format whose offsets are not the disk's, and `qemu-img`'s name for
/// that format.
const VIRTUAL: &[(usize, &[u8], &str)] = &[
    (0, b"QFI\xfb\0\0\0\x01", "qcow"),
    (0, qcow2::MAGIC, "qcow2"),
    (0, b"KDMV", "vmdk"),
    (0, vhdx::MAGIC, "vhdx"),
    (0, vhd::MAGIC, "vpc"),
    (64, b"\x7f\x10\xda\xbe", "vdi"),
];

/// Fails if a file that starts with `head` is a virtual disk that must be converted to be read.
pub(crate) fn refuse_unread(head: &[u8]) -> Result<(), DiskProblem> {
    if is_read_whole(head) { Ok(()) } else { refuse_virtual(head) }
}

/// Whether a file that starts with `head` is a virtual disk that is read, and so is needed whole.
pub(crate) fn is_read_whole(head: &[u8]) -> bool {
    android::recognises(head) || qcow2::recognises(head) || head.starts_with(vhdx::MAGIC)
}

/// Fails if a file that starts with `head` is a virtual disk, where only a raw one will do.
pub(crate) fn refuse_virtual(head: &[u8]) -> Result<(), DiskProblem> {
    let has = |at: usize, magic: &[u8]| head.get(at..).is_some_and(|rest| rest.starts_with(magic));
    match VIRTUAL.iter().find(|&&(at, magic, _)| has(at, magic)) {
        Some(&(.., format)) => Err(DiskProblem::VirtualDisk(format)),
        None => Ok(()),
    }
}
