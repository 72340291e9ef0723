//! The first stage: the options, with their defaults filled in.

use crate::ext::format::geometry::MAX_CLUSTERS_PER_GROUP;
use crate::ext::format::{Block, BlockSize, Cluster, inode, superblock};
use crate::{Attributes, Feature, Features, OptionError, Options, QuotaKind, Timestamp};

const DEFAULT_CLUSTER_BLOCKS: u64 = 16;
const DEFAULT_GROUPS_PER_FLEX: u32 = 16;

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub options: Options,
    /// The features that were asked for. A large size may later replace `resize_inode` with
    /// `meta_bg`.
    pub features: Features,
    pub block_size: BlockSize,
}

impl Settings {
    /// Only the block size is checked here. The rest is left to `validate`, which reads the
    /// settings.
    pub(crate) fn unchecked(options: &Options) -> Result<Self, OptionError> {
        let block_size = BlockSize::new(options.block_size).ok_or_else(|| {
            OptionError::value("block-size", options.block_size, "a power of two from 1K to 64K")
        })?;
        let mut settings =
            Self { options: options.clone(), features: options.features, block_size };
        if !settings.has_large_inodes() && !options.keeps_idle_features {
            // The flag describes the fields past byte 128, which these inodes do not have.
            settings.features.remove(Feature::ExtraIsize);
        }
        // An exact count of blocks is kept, whatever `resize2fs` would make of it.
        settings.options.ignores_resize2fs |= options.blocks.is_some();
        Ok(settings)
    }

    /// With clusters of 1 KiB, `s_first_data_block` must be 1, but with `bigalloc` Linux requires
    /// it to be 0. Such a cluster is one block, so nothing else changes when the flag is dropped.
    pub(crate) fn without_bigalloc_of_1k(mut self) -> Self {
        if self.cluster_bytes() == superblock::OFFSET {
            self.features.remove(Feature::Bigalloc);
        }
        self
    }

    pub(crate) fn has(&self, feature: Feature) -> bool {
        self.features.has(feature)
    }

    pub(crate) fn inode_size(&self) -> usize {
        self.options.inode_size as usize
    }

    pub(crate) fn has_large_inodes(&self) -> bool {
        self.inode_size() > inode::BASE_SIZE
    }

    pub(crate) fn cluster_blocks(&self) -> u64 {
        match self.options.cluster_size {
            Some(bytes) => u64::from(bytes) / self.block_size.bytes(),
            None if self.has(Feature::Bigalloc) => DEFAULT_CLUSTER_BLOCKS,
            None => 1,
        }
    }

    pub(crate) fn cluster_bytes(&self) -> u64 {
        self.cluster_blocks() * self.block_size.bytes()
    }

    pub(crate) fn cluster_of(&self, block: Block) -> Cluster {
        Cluster(block.0 / self.cluster_blocks())
    }

    pub(crate) fn first_block(&self, cluster: Cluster) -> Block {
        Block(cluster.0 * self.cluster_blocks())
    }

    /// A group has no more clusters than its bitmap, which is one block, has bits.
    pub(crate) fn max_clusters_per_group(&self) -> u32 {
        self.block_size.bits().min(MAX_CLUSTERS_PER_GROUP)
    }

    pub(crate) fn descriptor_size(&self) -> u16 {
        self.options.descriptor_size.unwrap_or(if self.has(Feature::Bit64) { 64 } else { 32 })
    }

    pub(crate) fn groups_per_flex(&self) -> u32 {
        let default = if self.has(Feature::FlexBg) { DEFAULT_GROUPS_PER_FLEX } else { 1 };
        self.options.groups_per_flex.unwrap_or(default)
    }

    pub(crate) fn has_internal_journal(&self) -> bool {
        self.has(Feature::HasJournal)
            && !self.options.external_journal
            && self.options.journal_device.is_none()
    }

    pub(crate) fn quota_kinds(&self) -> Vec<QuotaKind> {
        match &self.options.quota_types {
            Some(kinds) => kinds.iter().copied().collect(),
            None if !self.has(Feature::Quota) => Vec::new(),
            None => {
                let project = self.has(Feature::Project).then_some(QuotaKind::Project);
                [QuotaKind::User, QuotaKind::Group].into_iter().chain(project).collect()
            }
        }
    }

    /// The date in the superblock and in the inodes that the tree does not supply, in seconds since
    /// 1970.
    pub(crate) fn time(&self) -> u64 {
        let default = Timestamp::DEFAULT_DATE.seconds().cast_unsigned();
        self.options.date.or(self.options.source_date_epoch).unwrap_or(default)
    }

    /// [`Settings::time`], or as near to it as an inode can hold.
    pub(crate) fn inode_time(&self) -> Timestamp {
        Timestamp::new(self.time().cast_signed().min(*self.time_range().end()), 0)
    }

    /// The time of a `lost+found` that the tree lacks. `date` is that of the one in a source image.
    pub(crate) fn lost_found_time(&self, date: Option<Timestamp>) -> Timestamp {
        let is_clamped = |date: &Timestamp| {
            self.options.source_date_epoch.is_some() && *date > self.inode_time()
        };
        let kept =
            date.filter(|date| !is_clamped(date) && self.time_range().contains(&date.seconds()));
        kept.unwrap_or(self.inode_time())
    }

    pub(crate) fn time_range(&self) -> std::ops::RangeInclusive<i64> {
        use crate::ext::format::time::{LONG_RANGE, SHORT_RANGE};
        if self.has_large_inodes() { LONG_RANGE } else { SHORT_RANGE }
    }

    /// The time that the image gives a node.
    pub(crate) fn mtime_of(&self, attributes: &Attributes) -> Timestamp {
        let mtime = attributes.mtime_given(self.inode_time());
        let epoch = self.options.source_date_epoch;
        epoch.map_or(mtime, |epoch| mtime.min(Timestamp::new(epoch.cast_signed(), 0)))
    }
}
