//! Words the library's errors in the flags of mke2fs.

use crate::cli::vocabulary::CommandWords;
use crate::diag::error::{Phrase, Setting, Vocabulary};
use crate::{OptionName, Remedy};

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
            | Remedy::ExtractOver
            | Remedy::FillPartition
            | Remedy::StartAt(_)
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
