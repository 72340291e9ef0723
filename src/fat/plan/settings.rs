//! What a FAT volume is asked to be.

use crate::fat::format::{NO_LABEL, Width};
use crate::util::HumanSize;
use crate::{Free, OptionError, OptionName, Percent, Result, Size, Timestamp};

/// The largest cluster that Linux and Windows read. The specification stops at half of it.
pub(super) const MAX_CLUSTER_SIZE: u32 = 64 << 10;

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    /// `None` leaves the width to the size.
    pub width: Option<Width>,
    /// Chooses FAT32 if the size allows it, as for an EFI system partition. A size that is not exact
    /// is made large enough.
    pub prefers_fat32: bool,
    pub size: Size,
    pub free: Option<Free>,
    /// It is empty for a volume without a label.
    pub label: String,
    /// `None` derives the serial number from the tree and the geometry.
    pub serial: Option<u32>,
    /// Whether a derived serial number also covers the bytes of the files, which are then read.
    pub covers_content: bool,
    pub cluster_size: Option<u32>,
    pub sector_size: u32,
    pub source_date_epoch: Option<u64>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            width: None,
            prefers_fat32: false,
            size: Size::Auto,
            free: None,
            label: String::new(),
            serial: None,
            covers_content: false,
            cluster_size: None,
            sector_size: 512,
            source_date_epoch: None,
        }
    }
}

impl Settings {
    /// The time of a node, in seconds since 1970, before it is rounded.
    pub(crate) fn time_of(&self, attributes: &crate::Attributes) -> i64 {
        let own = attributes.mtime_given(self.date()).seconds();
        self.latest_time().map_or(own, |latest| own.min(latest))
    }

    /// Refuses what is wrong whatever the tree.
    pub(crate) fn check(&self) -> Result<()> {
        let sector = self.sector_size;
        if !matches!(sector, 512 | 1024 | 2048 | 4096) {
            let expected = "512, 1024, 2048 or 4096";
            return Err(OptionError::value("sector-size", sector, expected).into());
        }
        if let Some(cluster) = self.cluster_size
            && !(cluster.is_power_of_two() && (sector..=MAX_CLUSTER_SIZE).contains(&cluster))
        {
            let least = HumanSize(sector.into());
            let expected = format!("a power of two from {least} to 64 KiB for FAT");
            return Err(OptionError::invalid(OptionName::ClusterSize, cluster, &expected).into());
        }
        if let Some(Free::Share(share)) = self.free
            && share > Percent::new(95)
        {
            return Err(OptionError::invalid(OptionName::Free, share, "at most 95%").into());
        }
        // Other bytes would mean something else in each code page.
        let is_allowed = |c| matches!(c, ' '..='~') && !r#""*+,./:;<=>?[\]|"#.contains(c);
        let label = self.label.as_str();
        let expected = if !label.chars().all(is_allowed) {
            r#"a FAT label in ASCII, without any of "*+,./:;<=>?[\]|"#
        } else if label.len() > NO_LABEL.len() {
            "a FAT label of at most 11 characters"
        } else if label.trim() != label {
            "a FAT label that neither starts nor ends with a space"
        } else if self.padded_label() == Some(NO_LABEL) {
            "another label, since FAT uses this one for a volume that has none"
        } else {
            return Ok(());
        };
        Err(OptionError::invalid(OptionName::Label, label, expected).into())
    }

    pub(crate) fn padded_label(&self) -> Option<[u8; 11]> {
        (!self.label.is_empty()).then(|| super::names::with_spaces(self.label.as_bytes()))
    }

    /// `SOURCE_DATE_EPOCH`, which replaces every later time.
    pub(super) fn latest_time(&self) -> Option<i64> {
        self.source_date_epoch.map(|epoch| epoch.try_into().unwrap_or(i64::MAX))
    }

    /// The time of what the tree does not supply, such as the label.
    pub(crate) fn date(&self) -> Timestamp {
        self.latest_time().map_or(Timestamp::DEFAULT_DATE, |seconds| Timestamp::new(seconds, 0))
    }
}
