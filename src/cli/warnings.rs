//! The library's warnings and remedies in the words of the command's flags, as text and as JSON.

use crate::diag::error::{Phrase, Setting, Vocabulary, either};
use crate::ext::options::definitions;
use crate::util::{Escaped, HumanSize, Json, hex, object};
use crate::{
    Codec, Concern, DiskConcern, JobConcern, OptionConcern, OptionName, Remedy, SourceConcern,
    Warning,
};
use std::fmt::Display;
use std::io::Write;

pub(crate) fn warn(message: impl Display) {
    // A warning that cannot be shown is no reason to stop.
    writeln!(std::io::stderr(), "ext4img: warning: {message}").ok();
}

/// A warning as the command words it.
pub(crate) fn message(warning: &Warning) -> String {
    match (&warning.concern, remedy(warning)) {
        (Concern::Job(JobConcern::HostPattern(..)), _) => {
            warning.to_string().replacen("a pattern to exclude", "--exclude", 1)
        }
        (_, Some(remedy)) => format!("{warning}; {remedy}"),
        (_, None) => warning.to_string(),
    }
}

/// Sets `key` to a name, escaped as for a terminal. If that changed it, `key_hex` gets its bytes.
pub(crate) fn set_name(object: &mut Json, key: &str, name: &[u8]) {
    let text = Escaped(name).to_string();
    let exact = text.as_bytes() == name;
    object.set(key.to_owned(), text);
    if !exact {
        object.set(format!("{key}_hex"), hex(name));
    }
}

fn json(warning: &Warning) -> Json {
    let (kind, message, count) = (warning.concern.kind(), message(warning), warning.count);
    let mut object =
        object! { "kind": kind, "message": message, "count": count, "path": Json::Null };
    if let Some(path) = &warning.path {
        set_name(&mut object, "path", path);
    }
    object
}

/// The remedy for a warning, where it involves a flag of `build`, `plan` and `verify`.
fn remedy(warning: &Warning) -> Option<String> {
    Some(match &warning.concern {
        Concern::Source(SourceConcern::PrivateRoot) => {
            "`chmod 755` the source, or give it to --add, which keeps the root's mode".into()
        }
        Concern::Source(
            SourceConcern::ForeignXattr(name) | SourceConcern::MisplacedXattr(name),
        ) => {
            let quote = if name.ends_with(b"*") { "'" } else { "" };
            format!("--drop-xattr {quote}{}{quote} says that this is meant", Escaped(name))
        }
        Concern::Source(SourceConcern::FurtherXattrs | SourceConcern::XattrsInFat) => {
            "--drop-xattr says that this is meant".into()
        }
        Concern::Source(SourceConcern::UnmappedOwner) => {
            "map more ids, build outside the namespace, or give --owner".into()
        }
        Concern::Source(SourceConcern::ChangedOwner) => {
            format!("to keep the owners, use --add {}", Escaped::path(warning.file.as_ref()?))
        }
        Concern::Option(OptionConcern::NoOnlineGrowth) => {
            "grow it while it is unmounted, or add -O ^sparse_super2".into()
        }
        Concern::Option(OptionConcern::SmallerThanVerity(_)) => "use -b 4096".into(),
        Concern::Disk(DiskConcern::SmallerThanSector(_, sector)) => format!("use -b {sector}"),
        Concern::Disk(DiskConcern::SmallVhd { can_grow: true }) => "use --size 20M or more".into(),
        Concern::Disk(DiskConcern::StaleHashTree { is_found: true, .. }) => {
            "make it anew with `ext4img edit --dm-verity`".into()
        }
        Concern::Disk(DiskConcern::StaleHashTree { is_found: false, .. }) => {
            "make it anew with `veritysetup format`".into()
        }
        Concern::Job(JobConcern::FewInodes(..)) => "for more files, add --free-inodes N".into(),
        Concern::Job(JobConcern::MisleadingName(_, is, ending)) => {
            let written = Codec::ALL.into_iter().find(|codec| codec.to_string() == *is);
            match (Codec::ALL.into_iter().find(|codec| codec.extension() == *ending), written) {
                (Some(codec), _) if is != "qcow2" => format!("use --compress {codec}"),
                (_, Some(codec)) => format!("end its name with .{}", codec.extension()),
                _ if matches!(*ending, "qcow2" | "vhd" | "vhdx") => {
                    format!("use --format {ending}")
                }
                _ => "convert it, or pipe `-o -` into a compressor".into(),
            }
        }
        Concern::Job(JobConcern::Overwrites(_)) => "--force says that this is meant".into(),
        _ => return None,
    })
}

/// The warnings of one run.
#[derive(Default)]
pub(crate) struct Notices(Vec<Warning>);

impl Notices {
    pub(crate) fn print(&self) {
        self.0.iter().map(message).for_each(warn);
    }

    /// The value of the `warnings` key of `--json`.
    pub(crate) fn json(&self) -> Json {
        self.0.iter().map(json).collect()
    }

    /// With `--strict`, fails if there are any.
    pub(crate) fn unless_strict(self, strict: bool) -> crate::Result<Self> {
        if strict && !self.0.is_empty() {
            Err(crate::Error::Strict { warnings: self.0 })
        } else {
            Ok(self)
        }
    }
}

impl<'a> FromIterator<&'a Warning> for Notices {
    fn from_iter<I: IntoIterator<Item = &'a Warning>>(warnings: I) -> Self {
        Self(warnings.into_iter().cloned().collect())
    }
}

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
            Remedy::Compress => "use --compress".into(),
            Remedy::NameBackingFile => "give its path with --backing FILE".into(),
            Remedy::WriteOverlay => "leave it as it is with --overlay and -o".into(),
            Remedy::DropExtras => "use --force to drop them".into(),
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
