//! Warnings about the options of a filesystem.

/// Something in the options that is allowed, but is probably a mistake.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum OptionConcern {
    /// Room to grow was asked for together with `sparse_super2`.
    #[error("the kernel cannot grow a mounted filesystem that has sparse_super2")]
    NoOnlineGrowth,
    /// Room to grow was asked for together with the feature `read-only`.
    #[error(
        "the kernel cannot grow a mounted filesystem that has the feature read-only; \
         grow it while it is unmounted, or leave the feature off"
    )]
    ReadOnlyGrowth,
    /// A check interval was given as this number, with no unit.
    #[error("a check interval of {0} means seconds here, and days to tune2fs; write {0}s or {0}d")]
    BareCheckInterval(u32),
    /// The filesystem has blocks of this size, and its dm-verity hash tree has larger ones.
    #[error(
        "the kernel will not mount blocks of {0} bytes through dm-verity, whose blocks have 4096"
    )]
    SmallerThanVerity(u32),
}

impl OptionConcern {
    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::NoOnlineGrowth | Self::ReadOnlyGrowth => "no_online_growth",
            Self::BareCheckInterval(_) => "bare_check_interval",
            Self::SmallerThanVerity(_) => "smaller_than_verity",
        }
    }
}
