//! What the front end says, in mke2fs's words: errors, and the lines of its report that scripts
//! look for.

pub(crate) use crate::cli::warnings::warn;

use crate::cli::failure::Failure;
use crate::cli::warnings::CommandWords;
use crate::diag::error::{Explain, Phrase, Setting, Vocabulary, alternatives};
use crate::util::HumanSize;
use crate::{Error, Layout, Limit, OptionName, Remedy, Summary};
use std::fmt::{Display, Write};

pub(crate) fn fail(message: impl Display) -> Failure {
    Failure::Failed(message.to_string())
}

pub(crate) fn invalid(name: &str, value: impl Display, expected: impl Display) -> Failure {
    fail(format!("{name} cannot be `{}`; give {expected}", value.to_string().escape_debug()))
}

/// An error of the library, with its options and remedies in mke2fs's flags.
pub(crate) fn reword(error: impl Into<Error>) -> Failure {
    match error.into() {
        // mke2fs takes a size in KiB, and the inodes and the journal depend on the size.
        Error::TooSmall { size, needed, .. } => fail(format!(
            "{} is too small: with these inodes and this journal the filesystem needs {}k; \
             give a larger size",
            HumanSize(size),
            needed.div_ceil(1024),
        )),
        // `-E no_copy_xattrs` drops every xattr of the source, and none that `-E root_selinux` gave,
        // so it is only a last resort.
        ref error @ Error::Entry {
            limit: Limit::Xattr { remedies: lifts @ [_, ..], .. }, ..
        } => fail(format!(
            "{}; {}",
            error.problem_in(&Mke2fsWords),
            alternatives(lifts, &Mke2fsWords)
        )),
        error => fail(error.message_in(&Mke2fsWords)),
    }
}

pub(crate) struct Mke2fsWords;

impl Vocabulary for Mke2fsWords {
    fn option(&self, name: OptionName) -> &'static str {
        flag(name).unwrap_or(name.key())
    }

    fn setting(&self, setting: Setting) -> &'static str {
        match setting {
            Setting::Given(name) => self.option(name),
            Setting::LargeDescriptors => "-E desc_size",
            Setting::SmallDescriptors => "-E desc_size=32",
            Setting::SmallInodes => "-I 128",
            Setting::CreatorNotLinux => "-o other than linux",
            Setting::CreatorHurd => "-o hurd",
            Setting::Files => "-d",
            Setting::LargeJournal
            | Setting::DefaultJournalMode
            | Setting::ProjectQuota
            | Setting::ForFiles
            | Setting::Revision0 => setting.key(),
        }
    }

    fn remedy(&self, remedy: &Remedy) -> Option<Phrase> {
        let text = match remedy {
            // The command took these from mke2fs.
            Remedy::EnableFeature(_)
            | Remedy::DisableFeature(_)
            | Remedy::UseMetaBg
            | Remedy::DropJournal(_)
            | Remedy::ClampTimes
            | Remedy::Other(_) => return CommandWords.remedy(remedy),
            Remedy::Increase(name) => return Some(Phrase::new("use a larger", flag(*name)?)),
            Remedy::Decrease(name) => return Some(Phrase::new("use a smaller", flag(*name)?)),
            Remedy::SetTo(name, value) => format!("use {} {value}", flag(*name)?),
            Remedy::SetAtLeast(name, value) => format!("use {} {value} or larger", flag(*name)?),
            Remedy::Unset(name) => format!("leave out {}", flag(*name)?),
            Remedy::Resize(_) => "give a larger size".into(),
            Remedy::MoreInodes(_) => "use a larger -N or a smaller -i".into(),
            Remedy::Exclude => "remove it from the source".into(),
            Remedy::DropXattr(_) => "use -E no_copy_xattrs".into(),
            Remedy::MoveTemporaryFile => "move it with TMPDIR".into(),
            Remedy::Overwrite => "use -F to overwrite it".into(),
            // mke2fs has no manifests or container images, and writes one file at a time.
            Remedy::SetOutsideManifest(_)
            | Remedy::AskForFreeSpace
            | Remedy::SetTimeInManifest
            | Remedy::ChangeInManifest
            | Remedy::ChoosePlatform
            | Remedy::ChoosePartition
            | Remedy::ChooseSourcePartition
            | Remedy::NameBackingFile
            | Remedy::WriteOverlay
            | Remedy::DropExtras
            | Remedy::ExtractOver
            | Remedy::FillPartition
            | Remedy::StartAt(_)
            | Remedy::Compress
            | Remedy::PlaceJournal => return None,
        };
        Some(Phrase::alone(text))
    }
}

/// What sets an option in mke2fs, if anything does.
fn flag(name: OptionName) -> Option<&'static str> {
    Some(match name {
        OptionName::Backups => "-E num_backup_sb",
        OptionName::BlockSize => "-b",
        OptionName::BlocksPerGroup => "-g",
        OptionName::CasefoldStrict => "-E encoding_flags=strict",
        OptionName::ClusterSize => "-C",
        OptionName::Date => "E2FSPROGS_FAKE_TIME",
        OptionName::DefaultMountOptions => "default_mntopts in mke2fs.conf",
        OptionName::DescriptorSize => "-E desc_size",
        OptionName::FastCommitSize => "-J fast_commit_size",
        OptionName::GroupsPerFlex => "-G",
        OptionName::InodeSize => "-I",
        OptionName::JournalLocation => "-J location",
        OptionName::JournalSize => "-J size",
        OptionName::MmpInterval => "-E mmp_update_interval",
        OptionName::OrphanFileSize => "-E orphan_file_size",
        OptionName::PackedMetadata => "-E packed_meta_blocks",
        OptionName::QuotaTypes => "-E quotatype",
        _ => return None,
    })
}

/// The width to which the list of backups is filled.
const COLUMNS: usize = 72;

/// The counts, the UUID, and the blocks to give to `e2fsck -b`.
pub(crate) fn of(layout: &Layout<'_>) -> String {
    let Summary { blocks, block_size, inodes, uuid, groups, .. } = *layout.summary();
    let kibibytes = block_size >> 10;
    let mut text =
        format!("Creating filesystem with {blocks} {kibibytes}k blocks and {inodes} inodes\n");
    if groups == 1 {
        return text;
    }
    if !uuid.is_nil() {
        writeln!(text, "Filesystem UUID: {uuid}").ok();
    }
    text += "Superblock backups stored on blocks: ";
    let mut room = 0;
    for (index, block) in backups(layout).enumerate() {
        let number = block.to_string();
        let width = number.len() + ", ".len();
        if index > 0 {
            text += ", ";
        }
        if width > room {
            text += "\n\t";
            room = COLUMNS;
        }
        room -= width;
        text += &number;
    }
    text + "\n"
}

fn backups(layout: &Layout<'_>) -> impl Iterator<Item = u64> {
    let geometries = layout.filesystem.iter().map(|filesystem| &filesystem.geometry);
    geometries.flat_map(|geometry| {
        geometry.backup_groups().map(|group| geometry.blocks_of(group).start.0)
    })
}
