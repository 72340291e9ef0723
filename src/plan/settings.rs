//! Options that have been checked, with their defaults filled in.

use super::{last_group, validate};
use crate::format::geometry::MAX_CLUSTERS_PER_GROUP;
use crate::format::units::BlockSize;
use crate::format::{inode, superblock};
use crate::{Attributes, Feature, Features, OptionError, Options, QuotaKind, Timestamp};

const DEFAULT_CLUSTER_BLOCKS: u64 = 16;
const DEFAULT_GROUPS_PER_FLEX: u32 = 16;

#[derive(Clone, Debug)]
pub struct Settings {
    pub options: Options,
    /// As asked for. The size may yet swap `resize_inode` for `meta_bg`.
    pub features: Features,
    pub block_size: BlockSize,
}

impl Settings {
    pub fn new(options: &Options) -> Result<Self, OptionError> {
        let block_size = BlockSize::new(options.block_size).ok_or_else(|| {
            OptionError::value("block-size", options.block_size, "a power of two from 1K to 64K")
        })?;
        let mut settings =
            Self { options: options.clone(), features: options.features, block_size };
        if !settings.has_large_inodes() && !options.keeps_idle_features {
            // The flag only describes the room that larger inodes have.
            settings.features.remove(Feature::ExtraIsize);
        }
        // An exact count of blocks is kept, whatever `resize2fs` would make of it.
        settings.options.ignores_resize2fs |= options.blocks.is_some();
        validate::check(&settings)?;
        if settings.cluster_bytes() == superblock::OFFSET {
            // With clusters of 1 KiB, `s_first_data_block` must be 1, and with `bigalloc` Linux
            // requires 0. Such a cluster is one block, so nothing else changes without the flag.
            settings.features.remove(Feature::Bigalloc);
        }
        Ok(settings)
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.features.has(feature)
    }

    pub fn inode_size(&self) -> usize {
        self.options.inode_size as usize
    }

    pub fn has_large_inodes(&self) -> bool {
        self.inode_size() > inode::BASE_SIZE
    }

    pub fn cluster_blocks(&self) -> u64 {
        match self.options.cluster_size {
            Some(bytes) => u64::from(bytes) / self.block_size.bytes(),
            None if self.has(Feature::Bigalloc) => DEFAULT_CLUSTER_BLOCKS,
            None => 1,
        }
    }

    pub fn cluster_bytes(&self) -> u64 {
        self.cluster_blocks() * self.block_size.bytes()
    }

    /// The step in which the least size is sought.
    pub fn size_unit(&self) -> u64 {
        let page = if self.options.ignores_resize2fs { 0 } else { last_group::PAGE_SIZE };
        self.cluster_bytes().max(page)
    }

    /// A bitmap is one block.
    pub fn max_clusters_per_group(&self) -> u32 {
        self.block_size.bits().min(MAX_CLUSTERS_PER_GROUP)
    }

    pub fn descriptor_size(&self) -> u16 {
        self.options.descriptor_size.unwrap_or(if self.has(Feature::Bit64) { 64 } else { 32 })
    }

    pub fn groups_per_flex(&self) -> u32 {
        let default = if self.has(Feature::FlexBg) { DEFAULT_GROUPS_PER_FLEX } else { 1 };
        self.options.groups_per_flex.unwrap_or(default)
    }

    pub fn has_internal_journal(&self) -> bool {
        self.has(Feature::HasJournal)
            && !self.options.external_journal
            && self.options.journal_device.is_none()
    }

    pub fn quota_kinds(&self) -> Vec<QuotaKind> {
        match &self.options.quota_types {
            Some(kinds) => kinds.iter().copied().collect(),
            None if !self.has(Feature::Quota) => Vec::new(),
            None => {
                let project = self.has(Feature::Project).then_some(QuotaKind::Project);
                [QuotaKind::User, QuotaKind::Group].into_iter().chain(project).collect()
            }
        }
    }

    /// The date of the superblock, and of what the filesystem makes for itself.
    pub fn time(&self) -> u64 {
        let default = Timestamp::DEFAULT_DATE.seconds().cast_unsigned();
        self.options.date.or(self.options.source_date_epoch).unwrap_or(default)
    }

    /// [`Settings::time`], or as near to it as an inode can hold.
    pub fn inode_time(&self) -> Timestamp {
        Timestamp::new(self.time().cast_signed().min(*self.time_range().end()), 0)
    }

    pub fn time_range(&self) -> std::ops::RangeInclusive<i64> {
        use crate::format::time::{LONG_RANGE, SHORT_RANGE};
        if self.has_large_inodes() { LONG_RANGE } else { SHORT_RANGE }
    }

    /// The time that the image gives a node.
    pub fn mtime_of(&self, attributes: &Attributes) -> Timestamp {
        let mtime = attributes.mtime_given(self.inode_time());
        let epoch = self.options.source_date_epoch;
        epoch.map_or(mtime, |epoch| mtime.min(Timestamp::new(epoch.cast_signed(), 0)))
    }
}
