//! What the geometry and placement stages answer when a size does not work.

use crate::{Error, OptionError};

#[derive(Debug)]
pub(crate) enum DoesNotFit {
    /// The size is too small by about this many blocks.
    Short(u64),
    /// A larger size would not help, so the search ends with this error.
    Fatal(Error),
}

impl From<OptionError> for DoesNotFit {
    fn from(error: OptionError) -> Self {
        Self::Fatal(error.into())
    }
}
