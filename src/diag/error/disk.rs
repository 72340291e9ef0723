//! What can be wrong with the disk image around a filesystem.

use super::remedy::Remedy;
use super::wording::{Explain, Vocabulary, explained};

/// Why a filesystem or a partition cannot be reached in a disk image.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DiskProblem {
    /// It is a virtual disk, which must be converted. This is `qemu-img`'s name for its format.
    VirtualDisk(&'static str),
    /// This part of it is damaged.
    Damaged(&'static str),
    /// It is an Android sparse image that ends too soon.
    Cut,
    /// A partition was asked for, and it has no partition table.
    NoTable,
    /// What was asked for picks no partition that will do, or several.
    #[non_exhaustive]
    Choice {
        /// What is wrong with the choice.
        reason: String,
        /// Each partition, in words.
        partitions: Vec<String>,
        /// How to choose again, if there is anything to choose.
        remedy: Option<Remedy>,
    },
    /// A partition cannot change its size, for this reason.
    FixedSize(&'static str),
}

impl Explain for DiskProblem {
    fn problem_in(&self, _: &dyn Vocabulary) -> String {
        match self {
            Self::VirtualDisk(format) => format!("it is a virtual disk in the {format} format"),
            Self::Damaged(part) => format!("{part} is damaged"),
            Self::Cut => "the Android sparse image is cut short".into(),
            Self::NoTable => "it has no partition table, neither GPT nor MBR".into(),
            Self::Choice { reason, partitions, .. } => match &partitions[..] {
                [] => format!("{reason}, since its table is empty"),
                [only] => format!("{reason}: its only partition is {only}"),
                all => format!("{reason}: its partitions are {}", all.join(", ")),
            },
            Self::FixedSize(reason) => format!("the partition cannot be resized: {reason}"),
        }
    }

    fn ways_out(&self) -> Vec<Remedy> {
        match self {
            Self::VirtualDisk(format) => {
                let command = format!("`qemu-img convert -f {format} -O raw FILE disk.img`");
                vec![Remedy::Other(format!("convert it with {command}").into())]
            }
            Self::Damaged(_) | Self::Cut => vec![Remedy::other("fetch or make the image again")],
            Self::NoTable | Self::FixedSize(_) => Vec::new(),
            Self::Choice { remedy, .. } => remedy.iter().cloned().collect(),
        }
    }
}

explained!(DiskProblem);

impl std::error::Error for DiskProblem {}
