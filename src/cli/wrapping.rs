//! The flags for what is put around a filesystem.

use super::filesystem::{Hex, parse_hex};
use super::warnings::CommandWords;
use crate::diag::error::Explain;
use crate::{Compression, DmVerity, Format, Location, PartitionType, Source, Uuid};
use clap::{Args, ValueEnum};
use std::path::PathBuf;

pub(crate) const HEADING: &str = "Around the filesystem";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum FormatName {
    Raw,
    AndroidSparse,
    Qcow2,
    Vhd,
    Vhdx,
}

impl From<FormatName> for Format {
    fn from(name: FormatName) -> Self {
        match name {
            FormatName::Raw => Self::Raw,
            FormatName::AndroidSparse => Self::AndroidSparse,
            FormatName::Qcow2 => Self::Qcow2,
            FormatName::Vhd => Self::Vhd,
            FormatName::Vhdx => Self::Vhdx,
        }
    }
}

#[derive(Args)]
pub(crate) struct CompressArgs {
    /// Compress the output with gzip, xz or zstd, as in zstd or xz:9
    ///
    /// The levels are 1 to 9 for gzip, 0 to 9 for xz and 1 to 22 for zstd, and the defaults are 6, 6
    /// and 3. All cores are used, no raw image is made on the way, and unused ranges take almost no
    /// time. The bytes are the same at any number of threads, but only within one release.
    ///
    /// xz is in blocks and zstd is in the seekable format, so ext4img reads such a file without
    /// expanding all of it. gzip is one member. The stock tools read all three.
    ///
    /// With --format qcow2, gzip or zstd compresses each cluster, as `qemu-img convert -c` does.
    ///
    /// A device or a partition cannot be compressed. The files that are written with the image stay
    /// plain, and --bmap describes the image as it expands, which is what bmaptool expects.
    #[arg(long, value_name = "CODEC[:LEVEL]", value_parser = parse_compression)]
    #[arg(help_heading = HEADING)]
    pub compress: Option<Compression>,
}

#[derive(Args)]
#[command(group = clap::ArgGroup::new("sealed").multiple(true))]
pub(crate) struct VerityArgs {
    /// Seal it with a dm-verity hash tree, and print the root hash
    ///
    /// It appends the superblock and tree of `veritysetup format`, with SHA-256 over blocks of 4
    /// KiB. Open it with `veritysetup open IMAGE NAME IMAGE ROOT_HASH --hash-offset OFFSET`. The
    /// kernel does not mount a filesystem with smaller blocks through it. An external journal is
    /// refused, since the tree would not cover it.
    ///
    /// The tree comes on top of --size, which is rounded up to 4 KiB. An image that fills a device
    /// or a partition leaves room for it. It covers unused blocks too, so --bmap, an Android sparse
    /// image and a write in place all put zeros there. For an image over 512 MiB, a 128th of its
    /// size waits in a temporary file beside the output or in TMPDIR.
    #[arg(long, group = "sealed", help_heading = HEADING)]
    dm_verity: bool,
    /// The same, with the tree in this file; - is standard output
    ///
    /// With disk:FILE:PARTITION, build writes the tree in place into that partition, as beside a root
    /// that --partition fills. If the two have a pair of discoverable types, such as root-arm64 and
    /// root-arm64-verity, they get the halves of the root hash as their UUIDs. They keep UUIDs that
    /// were not the halves of the root hash of an earlier tree there.
    #[arg(long, value_name = "FILE", group = "sealed", help_heading = HEADING)]
    #[arg(value_parser = crate::cli::filesystem::output_or_partition())]
    pub dm_verity_file: Option<PathBuf>,
    /// The tree's salt, or - for none [default: derived from the filesystem's UUID]
    #[arg(long, value_name = "HEX", value_parser = parse_hex, requires = "sealed")]
    #[arg(help_heading = HEADING, hide_short_help = true)]
    dm_verity_salt: Option<Hex>,
    /// The tree's UUID [default: derived from the filesystem's]
    #[arg(long, value_name = "UUID", requires = "sealed")]
    #[arg(help_heading = HEADING, hide_short_help = true)]
    dm_verity_uuid: Option<Uuid>,
}

impl VerityArgs {
    fn within(&self) -> Option<(PathBuf, Location)> {
        match Source::parse(self.dm_verity_file.as_ref()?) {
            Source::Image(disk, location) => Some((disk, location)),
            _ => None,
        }
    }

    pub(crate) fn partition(&self) -> Option<Location> {
        self.within().map(|(_, location)| location)
    }

    pub(crate) fn asked(&self) -> Option<DmVerity> {
        (self.dm_verity || self.dm_verity_file.is_some()).then(|| DmVerity {
            file: self.within().map(|(disk, _)| disk).or(self.dm_verity_file.clone()),
            salt: self.dm_verity_salt.clone().map(|Hex(bytes)| bytes),
            uuid: self.dm_verity_uuid,
        })
    }
}

pub(crate) fn parse_partition_type(text: &str) -> Result<PartitionType, String> {
    text.parse().map_err(|error: crate::OptionError| error.message_in(&CommandWords))
}

pub(crate) fn parse_compression(text: &str) -> Result<Compression, String> {
    text.parse().map_err(|error: crate::OptionError| error.message_in(&CommandWords))
}
