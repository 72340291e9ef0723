//! Times, to the nanosecond.

/// A moment, as seconds since 1970 and a fraction that counts forward from them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(Rust, packed(4))]
pub struct Timestamp {
    seconds: i64,
    nanoseconds: u32,
}

impl Timestamp {
    /// The date of a filesystem that is built without `SOURCE_DATE_EPOCH`: the start of 2000.
    pub(crate) const DEFAULT_DATE: Self = Self { seconds: 946_684_800, nanoseconds: 0 };

    /// Whole seconds among the nanoseconds carry over.
    pub fn new(seconds: i64, nanoseconds: u32) -> Self {
        const SECOND: u32 = 1_000_000_000;
        let seconds = seconds.saturating_add((nanoseconds / SECOND).into());
        Self { seconds, nanoseconds: nanoseconds % SECOND }
    }

    pub(crate) fn of_host((seconds, nanoseconds): crate::host::Moment) -> Self {
        Self::new(seconds, nanoseconds)
    }

    /// Reads decimal seconds such as `-1.25`. Digits past the ninth place are dropped.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        if !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let (seconds, nanoseconds): (i64, u32) =
            (whole.parse().ok()?, format!("{fraction:0<9.9}").parse().ok()?);
        Some(match whole.starts_with('-') {
            true => Self::new(seconds.checked_sub(1)?, 1_000_000_000 - nanoseconds),
            false => Self::new(seconds, nanoseconds),
        })
    }

    /// Seconds since 1970; negative before it.
    pub fn seconds(self) -> i64 {
        self.seconds
    }

    /// Nanoseconds past the second.
    pub fn nanoseconds(self) -> u32 {
        self.nanoseconds
    }
}
