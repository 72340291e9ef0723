//! Warnings about the options of a filesystem.

/// What the options asked for that is seldom meant.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum OptionConcern {
    /// Room to grow was asked for together with `sparse_super2`.
    #[error("the kernel cannot grow a mounted filesystem that has sparse_super2")]
    NoOnlineGrowth,
}

impl OptionConcern {
    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::NoOnlineGrowth => "no_online_growth",
        }
    }
}
