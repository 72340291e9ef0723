//! Reads the values that entries give: octal modes, times and bytes.

use crate::document::Field;
use crate::util::calendar;
use crate::{Result, Timestamp};
use toml::de::DeValue;
use toml::value::{Datetime, Offset};

/// A mode in octal digits, with no sign.
pub(crate) fn octal(digits: &str) -> Option<u16> {
    u16::from_str_radix(digits, 8).ok().filter(|&mode| mode <= 0o7777 && !digits.starts_with('+'))
}

/// Reads a time, given as seconds since 1970 or as a TOML date and time.
pub(crate) fn mtime(field: &Field<'_>) -> Result<Timestamp> {
    let moment = match field.value() {
        DeValue::Datetime(moment) => from_calendar(moment),
        _ => {
            let text = field.as_argument()?;
            Timestamp::parse(&text).or_else(|| from_calendar(&text.parse().ok()?))
        }
    };
    moment
        .ok_or_else(|| field.expected("seconds since 1970, or a time such as 2024-05-01T12:00:00Z"))
}

/// Converts a date and time. One without an offset is UTC, never the host's time zone.
fn from_calendar(moment: &Datetime) -> Option<Timestamp> {
    let date = moment.date?;
    let days = calendar::days_to(date.year.into(), date.month.into(), date.day.into());
    let (mut seconds, mut nanoseconds) = (days * calendar::DAY, 0);
    if let Some(time) = moment.time {
        seconds += i64::from(time.hour) * 3600 + i64::from(time.minute) * 60;
        seconds += i64::from(time.second.unwrap_or(0));
        nanoseconds = time.nanosecond.unwrap_or(0);
    }
    if let Some(Offset::Custom { minutes }) = moment.offset {
        seconds -= i64::from(minutes) * 60;
    }
    Some(Timestamp::new(seconds, nanoseconds))
}

/// Reads bytes, given as text or as `{ hex = "..." }`.
pub(crate) fn bytes(field: &Field<'_>) -> Result<Vec<u8>> {
    const FORM: &str = "text in quotes, or bytes such as { hex = \"00ff\" }";
    if let Some(text) = field.value().as_str() {
        return Ok(text.into());
    }
    match &field.table().unwrap_or_default()[..] {
        [hex] if hex.key() == "hex" => {
            crate::util::text::unhex(hex.string()?).ok_or_else(|| field.expected(FORM))
        }
        _ => Err(field.expected(FORM)),
    }
}
