//! Turns a problem and its remedies into a message, in the words of one front end.
//!
//! A message has the form `problem; first remedy, or second remedy`. The library's own words are
//! here, and name the fields that a program sets. The command and the mke2fs front end each have a
//! [`Vocabulary`] that names their flags.

use super::remedy::{OptionName, Remedy, Setting};
use crate::util::{Escaped, HumanSize};
use std::fmt;

/// How a front end names options and words remedies.
pub(crate) trait Vocabulary {
    fn option(&self, name: OptionName) -> &'static str;

    fn setting(&self, setting: Setting) -> &'static str;

    /// Returns `None` for a remedy that this front end has no way to apply.
    fn remedy(&self, remedy: &Remedy) -> Option<Phrase>;
}

/// An error that is a problem with remedies.
pub(crate) trait Explain {
    /// What is wrong and where, without the remedies.
    fn problem_in(&self, words: &dyn Vocabulary) -> String;

    fn ways_out(&self) -> Vec<Remedy>;

    /// The whole message.
    fn message_in(&self, words: &dyn Vocabulary) -> String {
        let problem = self.problem_in(words);
        match alternatives(&self.ways_out(), words) {
            advice if advice.is_empty() => problem,
            advice => format!("{problem}; {advice}"),
        }
    }
}

/// One remedy in words.
pub(crate) struct Phrase {
    /// The opening words, which are said once for a run of phrases that share them: "use a larger
    /// A, B or C". It is empty in a phrase that stands alone.
    lead: &'static str,
    rest: String,
}

impl Phrase {
    pub(crate) fn new(lead: &'static str, rest: impl ToString) -> Self {
        Self { lead, rest: rest.to_string() }
    }

    pub(crate) fn alone(text: impl ToString) -> Self {
        Self::new("", text)
    }
}

/// Joins the remedies that a front end can apply into one clause.
pub(crate) fn alternatives(remedies: &[Remedy], words: &dyn Vocabulary) -> String {
    let phrases: Vec<_> = remedies.iter().filter_map(|remedy| words.remedy(remedy)).collect();
    let mut clauses = Vec::new();
    let mut follows_use = false;
    for run in phrases.chunk_by(|a, b| !a.lead.is_empty() && a.lead == b.lead) {
        let mut clause = String::from(run[0].lead);
        for (index, phrase) in run.iter().enumerate() {
            clause += match index {
                0 if phrase.lead.is_empty() => "",
                0 => " ",
                _ if index + 1 == run.len() => " or ",
                _ => ", ",
            };
            clause += &phrase.rest;
        }
        // "use A, or use B" reads better as "use A, or B".
        let object = clause.strip_prefix("use ");
        clauses.push(object.filter(|_| follows_use).unwrap_or(&clause).to_owned());
        follows_use = object.is_some();
    }
    clauses.join(", or ")
}

/// Joins numbers with "or".
pub(crate) fn either(numbers: &[u64]) -> String {
    Vec::from_iter(numbers.iter().map(u64::to_string)).join(" or ")
}

/// The words of `Display`, for the author of a program.
pub(crate) struct Library;

impl Vocabulary for Library {
    fn option(&self, name: OptionName) -> &'static str {
        name.field()
    }

    fn setting(&self, setting: Setting) -> &'static str {
        match setting {
            Setting::Given(name) => name.field(),
            Setting::LargeDescriptors => "an Options::descriptor_size above 32",
            Setting::SmallDescriptors => "an Options::descriptor_size of 32",
            Setting::SmallInodes => "an Options::inode_size of 128",
            Setting::LargeJournal => "an Options::journal_size of 2 GiB or more",
            Setting::DefaultJournalMode => "a journal mode in Options::default_mount_options",
            Setting::ProjectQuota => "project quota in Options::quota_types",
            Setting::Revision0 => "Options::revision_0",
            Setting::CreatorNotLinux => "an Options::creator_os other than Linux",
            Setting::CreatorHurd => "an Options::creator_os of Hurd",
            Setting::ForFiles | Setting::Files => setting.key(),
        }
    }

    fn remedy(&self, remedy: &Remedy) -> Option<Phrase> {
        let text = match remedy {
            Remedy::Increase(name) => return Some(Phrase::new("use a larger", name.field())),
            Remedy::Decrease(name) => return Some(Phrase::new("use a smaller", name.field())),
            Remedy::EnableFeature(feature) => format!("add {feature} to Options::features"),
            Remedy::DisableFeature(feature) => format!("remove {feature} from Options::features"),
            Remedy::UseMetaBg => "replace resize_inode with meta_bg in Options::features".into(),
            Remedy::DropJournal(bytes) => format!(
                "save the journal's {} by removing has_journal from Options::features",
                HumanSize(*bytes)
            ),
            Remedy::SetTo(name, value) => format!("set {} to {value}", name.field()),
            Remedy::SetAtLeast(name, value) => format!("set {} to {value} or more", name.field()),
            Remedy::Unset(name) => format!("leave {} at its default", name.field()),
            Remedy::SetOutsideManifest(name) => format!("use {}", name.field()),
            Remedy::Resize(bytes) => {
                format!("set Options::size to Size::Exact({bytes}), Size::Min or Size::Auto")
            }
            Remedy::AskForFreeSpace => "set Options::free to add room to the content".into(),
            Remedy::MoreInodes(count) => {
                format!("set Options::inodes to Inodes::Count({count}) or more, or to Inodes::Auto")
            }
            Remedy::ClampTimes => {
                "set Options::source_date_epoch to an earlier time to clamp it".into()
            }
            Remedy::SetTimeInManifest => "set Attributes::mtime".into(),
            Remedy::ChangeInManifest => "change it in the Tree".into(),
            Remedy::Exclude => "add it to SourceOptions::exclude".into(),
            Remedy::DropXattr(name) => {
                format!("add {} to SourceOptions::drop_xattrs", Escaped(name))
            }
            Remedy::ChoosePlatform => "choose one image with SourceOptions::platform".into(),
            Remedy::MoveTemporaryFile => "move it with SourceOptions::spool_folder".into(),
            Remedy::Overwrite => "set WriteOptions::overwrite to overwrite it".into(),
            Remedy::ExtractOver => "set ExtractOptions::overwrite to extract over its files".into(),
            Remedy::PlaceJournal => {
                "set WriteOptions::journal, or WriteOptions::journal_written_separately".into()
            }
            Remedy::ChoosePartition => "choose one with Location::Partition".into(),
            Remedy::ChooseSourcePartition => "choose one with Source::Image".into(),
            Remedy::FillPartition => "fill one partition with Destination::Within".into(),
            Remedy::Compress => "set WriteOptions::compress".into(),
            Remedy::StartAt(starts) => format!("use Location::Offset with {}", either(starts)),
            Remedy::NameBackingFile => {
                "add its path to OpenOptions::backing or SourceOptions::backing".into()
            }
            Remedy::WriteOverlay => "leave it as it is with WriteOptions::overlay".into(),
            Remedy::DropExtras => "set WriteOptions::overwrite to drop them".into(),
            Remedy::Other(advice) => advice.to_string(),
        };
        Some(Phrase::alone(text))
    }
}

impl fmt::Display for Remedy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&alternatives(std::slice::from_ref(self), &Library))
    }
}

/// Gives an error that implements [`Explain`] its `Display`, and its public `remedies`.
macro_rules! explained {
    ($error:ty) => {
        impl std::fmt::Display for $error {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(&self.message_in(&$crate::diag::error::wording::Library))
            }
        }

        impl $error {
            /// What is wrong and where: the message without its remedies.
            pub fn problem(&self) -> String {
                self.problem_in(&$crate::diag::error::wording::Library)
            }

            /// The ways to get past it, any one of which may do. There may be none.
            pub fn remedies(&self) -> Vec<$crate::Remedy> {
                self.ways_out()
            }
        }
    };
}
pub(super) use explained;
