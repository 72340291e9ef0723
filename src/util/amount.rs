//! The size and the free space that a filesystem of any format can be asked for.

use super::num::fit;
use super::text::scaled;

/// How large an image is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Size {
    /// Whole mebibytes that hold the content and a tenth as much again, or 4 MiB if that is more.
    Auto,
    /// The least that holds the content.
    Min,
    /// This many bytes.
    Exact(u64),
}

impl Size {
    /// The free space that this size leaves beside so much content, if none is asked for.
    pub(crate) fn free_space(self, content_bytes: u64) -> Option<Free> {
        (self == Self::Auto).then_some(Free::Bytes((content_bytes / 10).max(4 << 20)))
    }
}

/// An amount of free space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Free {
    /// This many bytes.
    Bytes(u64),
    /// This share of the size that `df` shows.
    Share(Percent),
}

/// A share from 0 to 100%, exact to four decimal places.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Percent {
    millionths: u32,
}

impl Percent {
    const WHOLE: u32 = 1_000_000;

    /// A whole number of percent; more than 100 counts as 100.
    pub const fn new(percent: u8) -> Self {
        Self { millionths: if percent > 100 { Self::WHOLE } else { percent as u32 * 10_000 } }
    }

    /// Reads a number such as `5`, `0.25` or `10%`.
    pub fn parse(text: &str) -> Option<Self> {
        let millionths = scaled(text.strip_suffix('%').unwrap_or(text), 10_000)?.try_into().ok()?;
        (millionths <= Self::WHOLE).then_some(Self { millionths })
    }

    /// The roundest share of `whole` that is `part`, or failing that the next larger one.
    pub(crate) fn giving(part: u64, whole: u64) -> Self {
        let exact = (u128::from(part.min(whole)) * u128::from(Self::WHOLE)).div_ceil(whole.into());
        let least: u32 = fit(exact);
        let rounded =
            [10_000, 1000, 100, 10].map(|step| Self { millionths: least.next_multiple_of(step) });
        rounded
            .into_iter()
            .find(|share| share.of(whole) == part)
            .unwrap_or(Self { millionths: least })
    }

    /// This share of `amount`, rounded down.
    pub(crate) fn of(self, amount: u64) -> u64 {
        fit(u128::from(amount) * u128::from(self.millionths) / u128::from(Self::WHOLE))
    }

    /// This share of `amount`, rounded up.
    pub(crate) fn of_rounded_up(self, amount: u64) -> u64 {
        amount - Self { millionths: Self::WHOLE - self.millionths }.of(amount)
    }
}

impl std::fmt::Display for Percent {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}%", f64::from(self.millionths) / 10_000.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares() {
        assert_eq!(Percent::parse("0.25%").map(|share| share.of(1000)), Some(2));
        assert_eq!(Percent::parse("5"), Some(Percent::new(5)));
        assert_eq!(Percent::parse("100.1"), None);
    }
}
