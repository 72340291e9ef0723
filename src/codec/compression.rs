//! How an output is to be compressed.

use crate::diag::error::choose;
use crate::{OptionError, OptionName};
use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

/// A format of compression that can be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Codec {
    /// One gzip member, at levels 1 to 9.
    Gzip,
    /// An xz stream of independent blocks, at levels 0 to 9.
    Xz,
    /// Zstandard's seekable format, at levels 1 to 22.
    Zstd,
}

impl Codec {
    pub(crate) const ALL: [Self; 3] = [Self::Gzip, Self::Xz, Self::Zstd];

    fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Xz => "xz",
            Self::Zstd => "zstd",
        }
    }

    /// What the name of such a file ends with, after a dot.
    pub(crate) fn extension(self) -> &'static str {
        match self {
            Self::Gzip => "gz",
            Self::Xz => "xz",
            Self::Zstd => "zst",
        }
    }

    fn levels(self) -> RangeInclusive<u8> {
        match self {
            Self::Gzip => 1..=9,
            Self::Xz => 0..=9,
            Self::Zstd => 1..=22,
        }
    }
}

impl fmt::Display for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A [`Codec`], and perhaps a level that it has. It is parsed from `gzip`, `xz` or `zstd`, which
/// `:LEVEL` may follow.
///
/// The compressed bytes are the same at any number of threads, but only within one release of this
/// crate. The bytes that they expand to are as stable as any other image's.
///
/// ```
/// use ext4img::{Codec, Compression};
///
/// assert_eq!("zstd:19".parse(), Compression::with_level(Codec::Zstd, 19));
/// assert_eq!(Compression::from(Codec::Xz).to_string(), "xz");
/// assert!("gzip:10".parse::<Compression>().is_err());
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Compression {
    codec: Codec,
    level: Option<u8>,
}

impl Compression {
    /// A codec at a chosen level. For its default one, use [`From`].
    ///
    /// # Errors
    /// The codec must have that level.
    pub fn with_level(codec: Codec, level: u8) -> Result<Self, OptionError> {
        let compression = Self { codec, level: Some(level) };
        if codec.levels().contains(&level) { Ok(compression) } else { Err(no_level(codec, level)) }
    }

    /// The format.
    pub fn codec(self) -> Codec {
        self.codec
    }

    /// The level, if one was chosen.
    pub fn level(self) -> Option<u8> {
        self.level
    }

    /// The level that is used. The defaults are those of the stock tools.
    pub(crate) fn effective_level(self) -> u8 {
        self.level.unwrap_or(if self.codec == Codec::Zstd { 3 } else { 6 })
    }
}

fn no_level(codec: Codec, level: impl fmt::Display) -> OptionError {
    let (least, most) = codec.levels().into_inner();
    let expected = format!("a level from {least} to {most} for {codec}");
    OptionError::invalid(OptionName::Compress, format!("{codec}:{level}"), &expected)
}

impl From<Codec> for Compression {
    fn from(codec: Codec) -> Self {
        Self { codec, level: None }
    }
}

impl FromStr for Compression {
    type Err = OptionError;

    fn from_str(text: &str) -> Result<Self, OptionError> {
        let (name, level) = text.split_once(':').map_or((text, None), |(a, b)| (a, Some(b)));
        let codec = choose("compression", name, Codec::ALL.map(|codec| (codec.name(), codec)))?;
        level.map_or(Ok(codec.into()), |level| {
            Self::with_level(codec, level.parse().map_err(|_| no_level(codec, level))?)
        })
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.codec.fmt(f)?;
        self.level.map_or(Ok(()), |level| write!(f, ":{level}"))
    }
}
