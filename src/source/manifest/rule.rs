//! Reads one `[[entry]]`.

use super::change::{self, Change};
use super::value;
use crate::document::Fields;
use crate::{Content, Device, Error, Kind, OptionError, Result};
use std::path::{Path, PathBuf};

const KEYS: [&str; 11] = [
    "path",
    "type",
    "remove",
    "recursive",
    "optional",
    "content",
    "source",
    "size",
    "target",
    "major",
    "minor",
];
const TYPES: [&str; 8] = ["file", "dir", "symlink", "hardlink", "char", "block", "fifo", "socket"];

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
}

#[derive(Clone, Debug)]
pub enum Action {
    Change,
    Remove,
    Add(Kind),
    AddFile { data: FileData, size: Option<u64> },
    HardLink(String),
}

#[derive(Clone, Debug)]
pub enum FileData {
    Bytes(Vec<u8>),
    Host(PathBuf),
    Generated(Content),
}

impl Fields<'_, '_> {
    fn device(&mut self) -> Result<Device> {
        let mut number = |key| self.need(key)?.integer("a whole number");
        Ok(Device { major: number("major")?, minor: number("minor")? })
    }

    fn file(&mut self) -> Result<Action> {
        let data = match (self.take("content"), self.take("source")) {
            (Some(_), Some(source)) => {
                return Err(source.expected("left out when there is `content`"));
            }
            (Some(content), None) => FileData::Bytes(value::bytes(&content)?),
            (None, Some(source)) => FileData::Host(source.string()?.into()),
            (None, None) => FileData::Bytes(Vec::new()),
        };
        let size = self.take("size").map(|size| size.size());
        Ok(Action::AddFile { data, size: size.transpose()? })
    }

    fn action(&mut self) -> Result<Action> {
        if self.switch("remove")? {
            return Ok(Action::Remove);
        }
        let Some(kind) = self.take("type") else { return Ok(Action::Change) };
        Ok(match kind.string()? {
            "file" => self.file()?,
            "dir" => Action::Add(Kind::Directory),
            "symlink" => Action::Add(Kind::Symlink(value::bytes(&self.need("target")?)?.into())),
            "hardlink" => Action::HardLink(self.need("target")?.string()?.into()),
            "char" => Action::Add(Kind::CharDevice(self.device()?)),
            "block" => Action::Add(Kind::BlockDevice(self.device()?)),
            "fifo" => Action::Add(Kind::Fifo),
            "socket" => Action::Add(Kind::Socket),
            other => return Err(kind.error(OptionError::unknown("type", other, TYPES))),
        })
    }
}

impl Rule {
    pub fn keys() -> impl Iterator<Item = &'static str> + Clone {
        KEYS.into_iter().chain(change::KEYS)
    }

    /// The file of the host that it takes content from.
    pub fn source(&self) -> Option<&Path> {
        match &self.action {
            Action::AddFile { data: FileData::Host(path), .. } => Some(path),
            _ => None,
        }
    }

    pub fn parse(mut fields: Fields<'_, '_>) -> Result<Self> {
        let entry = fields.table;
        let path = fields.need("path")?;
        if path.string()?.is_empty() {
            return Err(path.expected("a path; the root is \"/\""));
        }
        let action = fields.action()?;
        let finds = matches!(action, Action::Change | Action::Remove);
        let optional = finds && fields.switch("optional")?;
        let (mut changes, mut recursive) = (Vec::new(), false);
        if !matches!(action, Action::Remove) {
            recursive = fields.switch("recursive")?;
            for field in change::KEYS.iter().filter_map(|key| fields.take(key)) {
                Change::parse(&field, &mut changes)?;
            }
        }
        match (fields.left.first(), &action) {
            (Some(field), Action::Remove) => {
                Err(field.expected("left out of an entry that removes"))
            }
            (Some(field), Action::Change) => Err(field.expected("given with a `type`")),
            (Some(field), _) => Err(field.expected("left out of an entry of this type")),
            (None, Action::Change) if changes.is_empty() => Err(entry
                .error(Error::syntax("this entry does nothing; give it a `type` or an attribute"))),
            (None, _) => Ok(Self {
                offset: path.offset(),
                path: path.string()?.into(),
                action,
                changes,
                recursive,
                optional,
            }),
        }
    }
}
