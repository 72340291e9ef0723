//! Words the library's errors in the flags of `ext4img build` and `ext4img plan`.

use crate::diag::error::{Phrase, Setting, Vocabulary, either};
use crate::ext::options::definitions;
use crate::util::text::{Escaped, HumanSize};
use crate::{OptionName, Remedy};

pub(crate) struct CommandWords;

impl Vocabulary for CommandWords {
    /// An option goes by its key, since it may have come from a flag or from a manifest.
    fn option(&self, name: OptionName) -> &'static str {
        match name {
            OptionName::JournalOutput => OptionName::ExternalJournal.key(),
            OptionName::DiskSize => OptionName::Size.key(),
            name => name.key(),
        }
    }

    fn setting(&self, setting: Setting) -> &'static str {
        setting.key()
    }

    fn remedy(&self, remedy: &Remedy) -> Option<Phrase> {
        let text = match remedy {
            Remedy::EnableFeature(name) => return Some(Phrase::new("use", format!("-O {name}"))),
            Remedy::DisableFeature(name) => return Some(Phrase::new("use", format!("-O ^{name}"))),
            Remedy::Increase(name) => return Some(Phrase::new("use a larger", flag(*name))),
            Remedy::Decrease(name) => return Some(Phrase::new("use a smaller", flag(*name))),
            Remedy::UseMetaBg => "use -O meta_bg,^resize_inode".into(),
            Remedy::DropJournal(bytes) => {
                format!("save the journal's {} with -O ^has_journal", HumanSize(*bytes))
            }
            Remedy::SetTo(name, value) => format!("use {} {value}", flag(*name)),
            Remedy::SetAtLeast(name, value) => format!("use {} {value} or larger", flag(*name)),
            Remedy::Unset(name) => format!("leave out {}", flag(*name)),
            Remedy::SetOutsideManifest(name) => format!("give {} to the command", flag(*name)),
            Remedy::Resize(bytes) => format!("use --size {bytes}, min or auto"),
            Remedy::AskForFreeSpace => "use --free, which adds room to the content".into(),
            Remedy::MoreInodes(count) => format!("use -N {count} or more, or leave out -N and -i"),
            Remedy::ClampTimes => "set SOURCE_DATE_EPOCH to an earlier time to clamp it".into(),
            Remedy::SetTimeInManifest => "with `mtime = 0` in an entry of a --manifest".into(),
            Remedy::ChangeInManifest => "in an entry of a --manifest".into(),
            Remedy::Exclude => "--exclude it".into(),
            Remedy::DropXattr(name) => format!("use --drop-xattr {}", shell_word(name)),
            Remedy::ChoosePlatform => "choose one image with --platform".into(),
            Remedy::MoveTemporaryFile => "move it with TMPDIR".into(),
            Remedy::Overwrite => "use --force to overwrite it".into(),
            Remedy::ExtractOver => "use --force to extract over its files".into(),
            Remedy::PlaceJournal => "use --external-journal".into(),
            Remedy::ChoosePartition => "choose one with --partition".into(),
            Remedy::ChooseSourcePartition => {
                "choose one by giving disk:FILE:N as the source".into()
            }
            Remedy::FillPartition => {
                "use build's --partition or --offset to fill a partition".into()
            }
            Remedy::StartAt(starts) => format!("use --offset {}", either(starts)),
            Remedy::Other(advice) => advice.to_string(),
        };
        Some(Phrase::alone(text))
    }
}

/// The flag that sets an option: the short one, if there is one.
fn flag(name: OptionName) -> String {
    let key = CommandWords.option(name);
    let short =
        definitions().find(|definition| definition.key == key).and_then(|found| found.short);
    short.map_or_else(|| format!("--{key}"), |letter| format!("-{letter}"))
}

/// A name as it can be pasted into a shell.
fn shell_word(name: &[u8]) -> String {
    match name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(byte)) {
        true => Escaped(name).to_string(),
        false => format!("'{}'", Escaped(name)),
    }
}
