//! A filesystem of either family as a job sees it: its options, and its layout.

use super::artifact::Filesystem;
use super::base::Base;
use crate::block::Shared;
use crate::document::Line;
use crate::partition::signatures;
use crate::util::fit;
use crate::{
    Error, FsType, Layout, OptionError, OptionName, Options, Result, Size, SyntaxProblem, Tree,
    Warning, fat,
};
use std::sync::Arc;
use uuid::Uuid;

/// The keys of the options that FAT has too.
const FAT_KEYS: [&str; 6] = ["fs-type", "size", "free", "label", "uuid", "cluster-size"];

/// The options of a filesystem, once its family is known.
#[derive(Clone)]
pub(super) enum Family {
    Ext(Box<Options>),
    Fat(fat::Settings),
}

/// What a filesystem takes from the place that it is made for.
#[derive(Clone, Copy)]
pub(super) struct Setting {
    /// Its family, unless its options say.
    pub usual: FsType,
    pub prefers_fat32: bool,
    pub sector: u64,
}

impl Family {
    /// Checks the options. `keys` are those that were given for them, each with its line if it
    /// stands in a manifest.
    pub(super) fn new(
        options: Options,
        keys: impl IntoIterator<Item = (String, Option<Line>)>,
        setting: Setting,
    ) -> Result<Self> {
        let width = match options.fs_type.unwrap_or(setting.usual) {
            FsType::Ext => return Ok(options.check().map(|()| Self::Ext(options.into()))?),
            FsType::Fat => None,
            FsType::Fat12 => Some(fat::Width::Fat12),
            FsType::Fat16 => Some(fat::Width::Fat16),
            FsType::Fat32 => Some(fat::Width::Fat32),
        };
        let mut keys = keys.into_iter().map(|(key, line)| (key.replace('_', "-"), line));
        if let Some((key, line)) = keys.find(|(key, _)| !FAT_KEYS.contains(&key.as_str())) {
            let message = format!("FAT has no option `{key}`; leave it out");
            return Err(match line {
                Some(line) => line.error(SyntaxProblem::Key(key).says(message)),
                None => OptionError::unsuitable(OptionName::FsType, message).into(),
            });
        }
        let settings = options.for_fat(width).map_err(Error::from)?;
        let (prefers_fat32, sector_size) = (setting.prefers_fat32, fit(setting.sector));
        let settings = fat::Settings { prefers_fat32, sector_size, ..settings };
        settings.check().map(|()| Self::Fat(settings))
    }

    /// What `signatures` calls it.
    pub(super) fn noun(&self) -> &'static str {
        match self {
            Self::Ext(_) => signatures::EXT,
            Self::Fat(_) => signatures::FAT,
        }
    }

    pub(super) fn size(&self) -> Size {
        match self {
            Self::Ext(options) => options.size,
            Self::Fat(settings) => settings.size,
        }
    }

    /// Whether its UUID is given, and whether one that is derived covers the content of its files.
    pub(super) fn uuid_rule(&self) -> (bool, bool) {
        match self {
            Self::Ext(options) => (options.uuid.is_some(), options.uuid_covers_content),
            Self::Fat(settings) => (settings.serial.is_some(), settings.covers_content),
        }
    }

    /// Plans it with this size. Only ext can have a base.
    pub(super) fn plan<'t>(
        &self,
        tree: &'t Tree,
        size: Size,
        base: Option<&Base>,
    ) -> Result<Box<dyn Volume + 't>> {
        Ok(match self.clone() {
            Self::Ext(mut options) => {
                options.size = size;
                Box::new(match base {
                    Some(base) => base.plan(tree, &options)?,
                    None => crate::plan(tree, &options)?,
                })
            }
            Self::Fat(settings) => Box::new(fat::plan(tree, &fat::Settings { size, ..settings })?),
        })
    }
}

/// A planned filesystem.
pub(super) trait Volume {
    fn filesystem(&self) -> Filesystem;

    /// What the identifiers around it are derived from.
    fn id(&self) -> Uuid;

    /// Gives it a UUID from this.
    fn set_id(&mut self, id: Uuid);

    /// Its bytes, for a volume that starts at this byte of its disk.
    fn device_at(&self, offset: u64) -> Shared<'_>;

    /// Those of its tree, and then its own.
    fn own_warnings(&self) -> Vec<Warning>;

    /// Its external journal.
    fn journal(&self) -> Option<&Layout<'static>> {
        None
    }
}

impl Volume for Layout<'_> {
    fn filesystem(&self) -> Filesystem {
        let label = self.superblock.label.split(|&byte| byte == 0).next().unwrap_or_default();
        let label = String::from_utf8_lossy(label).into();
        Filesystem::Ext { summary: self.summary().clone(), label }
    }

    fn id(&self) -> Uuid {
        self.summary().uuid
    }

    fn set_id(&mut self, id: Uuid) {
        self.set_uuid(id);
    }

    fn device_at(&self, _: u64) -> Shared<'_> {
        Arc::new(self.device())
    }

    fn own_warnings(&self) -> Vec<Warning> {
        self.warnings()
    }

    fn journal(&self) -> Option<&Layout<'static>> {
        self.external_journal()
    }
}

impl Volume for fat::Layout<'_> {
    fn filesystem(&self) -> Filesystem {
        Filesystem::Fat(self.summary().clone())
    }

    fn id(&self) -> Uuid {
        self.identity()
    }

    fn set_id(&mut self, id: Uuid) {
        self.set_identity(id);
    }

    fn device_at(&self, offset: u64) -> Shared<'_> {
        Arc::new(self.device(offset / u64::from(self.summary().sector_size)))
    }

    fn own_warnings(&self) -> Vec<Warning> {
        self.warnings()
    }
}
