//! A planned filesystem of either family, as a job sees it.

use super::artifact::Filesystem;
use crate::block::Shared;
use crate::{Layout, Warning};
use std::sync::Arc;

pub(super) trait Volume {
    fn filesystem(&self) -> Filesystem;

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
