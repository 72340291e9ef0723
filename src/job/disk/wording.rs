//! Errors and warnings about a partition. Each gets its line of the manifest, and advice that names
//! the keys there, since the job's options reach only the root.

use super::DiskJob;
use crate::diag::error::{Explain, Phrase, Setting, Vocabulary};
use crate::partition::arrange::{Item, Misfit};
use crate::tree::path::mounted_at;
use crate::util::{Escaped, HumanSize};
use crate::{Error, OptionName, Remedy, SyntaxProblem, Warning};

/// Options as the keys of a `[partition.filesystem]` table.
struct Keys;

impl Vocabulary for Keys {
    fn option(&self, name: OptionName) -> &'static str {
        name.key()
    }

    fn setting(&self, setting: Setting) -> &'static str {
        setting.key()
    }

    fn remedy(&self, remedy: &Remedy) -> Option<Phrase> {
        advice(remedy).map(Phrase::alone)
    }
}

/// The words for a remedy that changes an option of the filesystem.
fn advice(remedy: &Remedy) -> Option<String> {
    let key = |name: &OptionName| name.key().replace('-', "_");
    let change = match remedy {
        Remedy::EnableFeature(feature) => format!("add {feature} to `features`"),
        Remedy::DisableFeature(feature) => format!("add ^{feature} to `features`"),
        Remedy::UseMetaBg => "add meta_bg,^resize_inode to `features`".into(),
        Remedy::DropJournal(bytes) => {
            format!("save the journal's {} with ^has_journal in `features`", HumanSize(*bytes))
        }
        Remedy::Increase(name) => format!("use a larger `{}`", key(name)),
        Remedy::Decrease(name) => format!("use a smaller `{}`", key(name)),
        Remedy::SetTo(name, value) => format!("set {} = {value}", key(name)),
        Remedy::SetAtLeast(name, value) => format!("set {} = {value} or more", key(name)),
        Remedy::Unset(name) => format!("leave out `{}`", key(name)),
        Remedy::Resize(bytes) => format!("set size = {bytes}"),
        Remedy::MoreInodes(count) => format!("set inodes = {count} or more"),
        _ => return None,
    };
    Some(change + " in its [partition.filesystem]")
}

fn in_keys(remedy: Remedy) -> Remedy {
    advice(&remedy).map_or(remedy, |words| Remedy::Other(words.into()))
}

fn figure(bytes: u64) -> String {
    format!("{bytes} bytes ({})", HumanSize(bytes))
}

impl DiskJob {
    /// What a message calls a partition.
    pub(super) fn noun(&self, index: usize) -> String {
        let partitions = &self.spec.partitions;
        match (
            partitions[index].name.as_str(),
            self.frame(&[]).numbers(partitions.len()).nth(index),
        ) {
            ("", Some(number)) => format!("partition {number}"),
            (name, _) => format!("partition `{}`", Escaped(name.as_bytes())),
        }
    }

    /// A path of a partition, as it is in the job's tree.
    fn mounted(&self, index: usize, path: &[u8]) -> Vec<u8> {
        mounted_at(self.spec.partitions[index].mount().unwrap_or_default().as_bytes(), path)
    }

    pub(super) fn locate(&self, index: usize, mut warning: Warning) -> Warning {
        warning.path = warning.path.map(|path| self.mounted(index, &path));
        self.spec.partitions[index].line.locate(warning)
    }

    /// Says which partition an error is about, unless it has its line.
    pub(super) fn blame(&self, index: usize, error: Error) -> Error {
        let error = match error {
            Error::Cancelled | Error::Line { .. } => return error,
            Error::Entry { path, limit } => {
                Error::Entry { path: self.mounted(index, &path), limit }
            }
            error => error,
        };
        let remedies = error.remedies();
        let error = match remedies.iter().any(|remedy| advice(remedy).is_some()) {
            true => SyntaxProblem::Other.says_with(
                error.problem_in(&Keys),
                Vec::from_iter(remedies.into_iter().map(in_keys)),
            ),
            false => error,
        };
        self.spec.partitions[index].line.error(error.inside(self.noun(index)))
    }

    /// Words an [`Error::TooSmall`] that counts a whole partition.
    pub(super) fn too_small(&self, index: usize, error: Error) -> Error {
        let Error::TooSmall { size, needed, keeps_free, .. } = error else { return error };
        let message = format!(
            "{} is too small for {}: {}it needs {}",
            HumanSize(size),
            self.noun(index),
            if keeps_free { "with the free space asked for, " } else { "" },
            figure(needed)
        );
        let resize = Remedy::Other(format!("set size = {needed}, or leave `size` out").into());
        let others = error.remedies().into_iter().filter(|it| !matches!(it, Remedy::Resize(_)));
        let remedies = Vec::from_iter([resize].into_iter().chain(others.map(in_keys)));
        let line = &self.spec.partitions[index].length.1;
        line.error(SyntaxProblem::Key("size".into()).says_with(message, remedies))
    }

    pub(super) fn disk_too_small(&self, size: u64, needed: u64) -> Error {
        let Some((_, Some(line))) = &self.size else {
            return Error::TooSmall { size, needed, journal: 0, keeps_free: false };
        };
        let (size, figure) = (HumanSize(size), figure(needed));
        let message = format!("{size} is too small: the disk needs {figure}; set size = {needed}");
        line.error(SyntaxProblem::Key("size".into()).says(message))
    }

    pub(super) fn misfit(&self, item: Item, misfit: Misfit) -> Error {
        let noun = |item| match item {
            Item::Partition(index) => self.noun(index),
            Item::Blob(index) => {
                format!("the blob {}", Escaped::path(&self.spec.blobs[index].source.0))
            }
        };
        let (line, or_none) = match item {
            Item::Partition(index) => match &self.spec.partitions[index].offset {
                Some((_, line)) => (line, ", or leave `offset` out"),
                None => (&self.spec.partitions[index].line, ""),
            },
            Item::Blob(index) => (&self.spec.blobs[index].offset.1, ""),
        };
        let problem = match misfit {
            Misfit::Overlap(other, end) => {
                let other = other.map_or("the partition table".into(), noun);
                format!("overlaps {other}; set offset = {end} or more{or_none}")
            }
            Misfit::OutOfOrder(end) => {
                format!(
                    "is logical, and must follow the one before it; set offset = {end} or more{or_none}"
                )
            }
            Misfit::AmongLogical => "lies among the logical partitions; move it before them".into(),
            Misfit::TooFar(most) => format!(
                "ends after the {} that an MBR can count; make it smaller, or set table = \"gpt\"",
                figure(most)
            ),
        };
        line.error(SyntaxProblem::Key("offset".into()).says(format!("{} {problem}", noun(item))))
    }
}
