//! Reads one `[[entry]]`.

use super::change::{self, Change};
use super::template::Template;
use crate::document::{Field, Fields};
use crate::source::pattern::has_wildcards;
use crate::{Content, Device, Error, Kind, OptionError, Result};
use std::path::{Path, PathBuf};

/// The keys of an entry, apart from those that change attributes.
const KEYS: [&str; 13] = [
    "path",
    "type",
    "remove",
    "recursive",
    "optional",
    "literal",
    "content",
    "template",
    "source",
    "size",
    "target",
    "major",
    "minor",
];
const TYPES: [&str; 8] = ["file", "dir", "symlink", "hardlink", "char", "block", "fifo", "socket"];
/// The longest `path`, in bytes. It equals the most text that braces may expand to.
const MAX_PATH: usize = 8 << 20;
/// The longest `target`, in bytes. A symlink's target must fit in one block, and no block is
/// larger.
const MAX_TARGET: usize = 64 << 10;

/// One parsed `[[entry]]`.
#[derive(Clone, Debug)]
pub(crate) struct Rule {
    /// The offset of the entry's `path` key in its file.
    pub offset: usize,
    pub path: String,
    pub action: Action,
    pub changes: Vec<Change>,
    /// Whether the changes also apply to everything below a directory.
    pub recursive: bool,
    /// Whether the rule may match nothing.
    pub optional: bool,
    /// Whether the path is meant as written, even if it holds wildcards.
    pub literal: bool,
}

/// What a rule does to the tree before its attribute changes are applied.
#[derive(Clone, Debug)]
pub(crate) enum Action {
    /// Nothing: the rule only changes attributes.
    Change,
    /// Changes what an existing node holds. Its attributes and hard links stay.
    Rewrite(Box<Rewrite>),
    Remove,
    /// Adds anything but a regular file or a hard link.
    Add(Kind),
    AddFile {
        data: FileData,
        size: Option<u64>,
    },
    /// Adds a hard link to this path.
    HardLink(String),
}

/// New data for an existing node. A value of `None` stays as it is.
#[derive(Clone, Debug)]
pub(crate) enum Rewrite {
    File { data: FileData, size: Option<u64> },
    Symlink(Box<[u8]>),
    Device { major: Option<u32>, minor: Option<u32> },
}

/// Where a regular file's content comes from.
#[derive(Clone, Debug)]
pub(crate) enum FileData {
    /// None of `content`, `template` and `source` was given.
    Unsaid,
    Bytes(Vec<u8>),
    Template(Box<Template>),
    Host(PathBuf),
    /// Content that a fixture's recipe has generated.
    Generated(Content),
}

impl Fields<'_, '_> {
    fn device(&mut self) -> Result<Device> {
        let mut number = |key| self.need(key)?.integer("a whole number");
        Ok(Device { major: number("major")?, minor: number("minor")? })
    }

    /// Takes the keys `content`, `template`, `source` and `size`.
    fn file(&mut self) -> Result<(FileData, Option<u64>)> {
        let mut given =
            ["content", "template", "source"].into_iter().filter_map(|it| self.take(it));
        let data = match (given.next(), given.next()) {
            (Some(first), Some(second)) => {
                return Err(second.expected(&format!("left out when there is `{}`", first.key())));
            }
            (Some(field), None) => match field.key() {
                "content" => FileData::Bytes(change::bytes(&field)?),
                "template" => FileData::Template(Template::parse(&field)?.into()),
                _ => FileData::Host(field.string()?.into()),
            },
            (None, _) => FileData::Unsaid,
        };
        let size = self.take("size").map(|size| size.size());
        Ok((data, size.transpose()?))
    }

    /// What an entry without a `type` does to the data of a node, if anything.
    fn rewrite(&mut self) -> Result<Option<Rewrite>> {
        match self.file()? {
            (FileData::Unsaid, None) => {}
            (data, size) => return Ok(Some(Rewrite::File { data, size })),
        }
        if let Some(target) = self.optional("target", target)? {
            return Ok(Some(Rewrite::Symlink(target)));
        }
        let mut number = |key| self.optional(key, |field| field.integer("a whole number"));
        let (major, minor) = (number("major")?, number("minor")?);
        Ok(major.or(minor).map(|_| Rewrite::Device { major, minor }))
    }

    fn action(&mut self) -> Result<Action> {
        if self.switch("remove")? {
            return Ok(Action::Remove);
        }
        let Some(kind) = self.take("type") else {
            return Ok(self.rewrite()?.map_or(Action::Change, |what| Action::Rewrite(what.into())));
        };
        Ok(match kind.string()? {
            "file" => self.file().map(|(data, size)| Action::AddFile { data, size })?,
            "dir" => Action::Add(Kind::Directory),
            "symlink" => Action::Add(Kind::Symlink(target(&self.need("target")?)?)),
            "hardlink" => Action::HardLink(path_text(&self.need("target")?)?.into()),
            "char" => Action::Add(Kind::CharDevice(self.device()?)),
            "block" => Action::Add(Kind::BlockDevice(self.device()?)),
            "fifo" => Action::Add(Kind::Fifo),
            "socket" => Action::Add(Kind::Socket),
            other => return Err(kind.error(OptionError::unknown("type", other, TYPES))),
        })
    }
}

fn target(field: &Field<'_>) -> Result<Box<[u8]>> {
    let target = change::bytes(field)?;
    if target.len() > MAX_TARGET {
        return Err(field.expected("at most 64 KiB long"));
    }
    Ok(target.into())
}

fn path_text<'f>(field: &'f Field<'_>) -> Result<&'f str> {
    match field.string()? {
        "" => Err(field.expected("a path; the root is \"/\"")),
        text if text.len() > MAX_PATH => Err(field.expected("at most 8 MiB long")),
        text => Ok(text),
    }
}

impl Action {
    /// Whether the action works on entries that the tree already has, and adds none.
    pub(crate) fn finds(&self) -> bool {
        matches!(self, Self::Change | Self::Rewrite(_) | Self::Remove)
    }
}

impl Rule {
    /// Whether the rule's path may be a glob. It is still taken literally if it exists as written.
    pub(crate) fn is_glob(&self) -> bool {
        self.action.finds() && !self.literal && has_wildcards(&self.path)
    }

    /// The least memory that the parsed rule takes.
    pub(crate) fn memory(&self) -> u64 {
        let content = match &self.action {
            Action::AddFile { data: FileData::Bytes(bytes), .. } => bytes.len(),
            _ => 0,
        };
        (size_of::<Self>() + self.path.len() + size_of_val(&self.changes[..]) + content) as u64
    }

    /// Every key that an entry may have.
    pub(crate) fn keys() -> impl Iterator<Item = &'static str> + Clone {
        KEYS.into_iter().chain(change::KEYS)
    }

    /// Where the rule takes content from, if it gives any.
    pub(crate) fn data(&self) -> Option<&FileData> {
        match &self.action {
            Action::AddFile { data, .. } => Some(data),
            Action::Rewrite(rewrite) => match &**rewrite {
                Rewrite::File { data, .. } => Some(data),
                _ => None,
            },
            _ => None,
        }
    }

    /// The host file that the rule takes content from, if any.
    pub(crate) fn source(&self) -> Option<&Path> {
        if let FileData::Host(path) = self.data()? { Some(path) } else { None }
    }

    pub(crate) fn parse(mut fields: Fields<'_, '_>) -> Result<Self> {
        let entry = fields.table;
        let path = fields.need("path")?;
        let text = path_text(&path)?;
        let action = fields.action()?;
        let optional = action.finds() && fields.switch("optional")?;
        let literal = fields.switch("literal")?;
        let (mut changes, mut recursive) = (Vec::new(), false);
        if !matches!(action, Action::Remove) {
            recursive = fields.switch("recursive")?;
            for field in change::KEYS.iter().filter_map(|key| fields.take(key)) {
                Change::parse(&field, &mut changes)?;
            }
        }
        changes.shrink_to_fit();
        match (fields.left.first(), &action) {
            (Some(field), Action::Remove) => {
                Err(field.expected("left out of an entry that removes"))
            }
            (Some(field), Action::Rewrite(_)) => {
                Err(field.expected("left out, since the other keys are for another type of entry"))
            }
            (Some(field), _) => Err(field.expected("left out of an entry of this type")),
            (None, Action::Change) if changes.is_empty() => Err(entry
                .error(Error::syntax("this entry does nothing; give it a `type` or an attribute"))),
            (None, _) => Ok(Self {
                offset: path.offset(),
                path: text.into(),
                action,
                changes,
                recursive,
                optional,
                literal,
            }),
        }
    }
}
