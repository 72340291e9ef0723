//! Reads one `[[entry]]`.

use super::change::{self, Change};
use super::value;
use crate::document::{Field, Fields};
use crate::source::pattern::has_wildcards;
use crate::{Content, Device, Error, Kind, OptionError, Result};
use std::path::{Path, PathBuf};

const KEYS: [&str; 12] = [
    "path",
    "type",
    "remove",
    "recursive",
    "optional",
    "literal",
    "content",
    "source",
    "size",
    "target",
    "major",
    "minor",
];
const TYPES: [&str; 8] = ["file", "dir", "symlink", "hardlink", "char", "block", "fifo", "socket"];
/// The longest `path`, in bytes: as much as braces may make.
const MAX_PATH: usize = 8 << 20;
/// The longest `target`, in bytes. A symlink has one block, and no block is larger.
const MAX_TARGET: usize = 64 << 10;

#[derive(Clone, Debug)]
pub struct Rule {
    /// Where it stands in its file.
    pub offset: usize,
    pub path: String,
    pub action: Action,
    pub changes: Vec<Change>,
    /// The changes reach everything below a directory too.
    pub recursive: bool,
    /// Matching nothing is no mistake.
    pub optional: bool,
    /// The path is meant as written, whatever characters it holds.
    pub literal: bool,
}

#[derive(Clone, Debug)]
pub enum Action {
    Change,
    /// Changes what a node holds, and leaves its attributes and its other names.
    Rewrite(Box<Rewrite>),
    Remove,
    Add(Kind),
    AddFile {
        data: FileData,
        size: Option<u64>,
    },
    HardLink(String),
}

#[derive(Clone, Debug)]
pub enum Rewrite {
    File { data: FileData, size: Option<u64> },
    Symlink(Box<[u8]>),
    Device { major: Option<u32>, minor: Option<u32> },
}

#[derive(Clone, Debug)]
pub enum FileData {
    /// Neither `content` nor `source` was given.
    Unsaid,
    Bytes(Vec<u8>),
    Host(PathBuf),
    Generated(Content),
}

impl Fields<'_, '_> {
    fn device(&mut self) -> Result<Device> {
        let mut number = |key| self.need(key)?.integer("a whole number");
        Ok(Device { major: number("major")?, minor: number("minor")? })
    }

    fn file(&mut self) -> Result<(FileData, Option<u64>)> {
        let data = match (self.take("content"), self.take("source")) {
            (Some(_), Some(source)) => {
                return Err(source.expected("left out when there is `content`"));
            }
            (Some(content), None) => FileData::Bytes(value::bytes(&content)?),
            (None, Some(source)) => FileData::Host(source.string()?.into()),
            (None, None) => FileData::Unsaid,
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
    let target = value::bytes(field)?;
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
    /// Whether it works on what the tree has, and adds nothing.
    pub fn finds(&self) -> bool {
        matches!(self, Self::Change | Self::Rewrite(_) | Self::Remove)
    }
}

impl Rule {
    /// Whether its path is a pattern, unless it exists as written.
    pub fn is_glob(&self) -> bool {
        self.action.finds() && !self.literal && has_wildcards(&self.path)
    }

    pub fn keys() -> impl Iterator<Item = &'static str> + Clone {
        KEYS.into_iter().chain(change::KEYS)
    }

    /// The file of the host that it takes content from.
    pub fn source(&self) -> Option<&Path> {
        match &self.action {
            Action::AddFile { data: FileData::Host(path), .. } => Some(path),
            Action::Rewrite(rewrite) => match &**rewrite {
                Rewrite::File { data: FileData::Host(path), .. } => Some(path),
                _ => None,
            },
            _ => None,
        }
    }

    pub fn parse(mut fields: Fields<'_, '_>) -> Result<Self> {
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
