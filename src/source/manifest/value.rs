//! The forms in which an entry gives a mode, a time or bytes.

use super::change::Change;
use super::symbolic_mode::SymbolicMode;
use crate::document::Field;
use crate::{Result, Timestamp};
use toml::de::DeValue;
use toml::value::{Datetime, Offset};

/// The longest mode, in bytes.
const MAX_MODE: usize = 256;

pub fn mode(field: &Field<'_>) -> Result<Change> {
    let change = match field.value() {
        DeValue::String(text) if text.len() <= MAX_MODE => {
            let whole = octal(text.strip_prefix("0o").unwrap_or(text)).or_else(|| listed(text));
            let steps = || SymbolicMode::parse(text).filter(|_| !is_mistyped_listing(text));
            whole.map(Change::Mode).or_else(|| steps().map(Change::SymbolicMode))
        }
        // A bare 755 would be decimal, which nobody means.
        DeValue::Integer(number) if number.radix() == 8 => octal(number.as_str()).map(Change::Mode),
        _ => None,
    };
    change.ok_or_else(|| {
        field.expected(
            "up to four octal digits in quotes, such as \"0755\", or letters such as \"go-w\" or \
             \"-rw-r--r--\"",
        )
    })
}

/// A mode in octal digits, with no sign.
pub fn octal(digits: &str) -> Option<u16> {
    u16::from_str_radix(digits, 8).ok().filter(|&mode| mode <= 0o7777 && !digits.starts_with('+'))
}

/// A mode as `ls -l` prints it, with or without the letter for its type and a mark for its ACL.
fn listed(text: &str) -> Option<u16> {
    let letters = match text.strip_suffix(['+', '.', '@']).unwrap_or(text).as_bytes() {
        [b'-' | b'd' | b'l' | b'c' | b'b' | b'p' | b's', rest @ ..] if rest.len() == 9 => rest,
        all if all.len() == 9 => all,
        _ => return None,
    };
    letters.iter().enumerate().try_fold(0, |mode, (place, &letter)| {
        let (bit, special) = (0o400 >> place, 0o4000 >> (place / 3));
        let bits = match (place, letter) {
            (_, b'-') => 0,
            _ if letter == b"rwx"[place % 3] => bit,
            (2 | 5, b's') | (8, b't') => special | bit,
            (2 | 5, b'S') | (8, b'T') => special,
            _ => return None,
        };
        Some(mode | bits)
    })
}

/// `chmod` would read `-rw-r--r-` as bits to take away, which nobody means.
fn is_mistyped_listing(text: &str) -> bool {
    let is_thrice_there = |letter| text.matches(letter).count() >= 3;
    text.len() >= 8
        && text.chars().all(|c| "-rwxst".contains(c))
        && ['-', 'r'].into_iter().any(is_thrice_there)
}

pub fn mtime(field: &Field<'_>) -> Result<Timestamp> {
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

/// A time without an offset is UTC, never the host's zone.
fn from_calendar(moment: &Datetime) -> Option<Timestamp> {
    const DAYS_BEFORE_1970: i64 = 719_468;
    let date = moment.date?;
    // Years are counted from March, which puts the leap day last.
    let year = i64::from(date.year) - i64::from(date.month < 3);
    let month = (i64::from(date.month) + 9) % 12;
    let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    // From March on, each five months have 153 days.
    let day_of_year = (153 * month + 2) / 5 + i64::from(date.day) - 1;
    let days = year * 365 + leap_days + day_of_year - DAYS_BEFORE_1970;
    let (mut seconds, mut nanoseconds) = (days * 86_400, 0);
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

/// Text, or `{ hex = "..." }`.
pub fn bytes(field: &Field<'_>) -> Result<Vec<u8>> {
    const FORM: &str = "text in quotes, or bytes such as { hex = \"00ff\" }";
    if let Some(text) = field.value().as_str() {
        return Ok(text.into());
    }
    match &field.table().unwrap_or_default()[..] {
        [hex] if hex.key() == "hex" => {
            crate::text::unhex(hex.string()?).ok_or_else(|| field.expected(FORM))
        }
        _ => Err(field.expected(FORM)),
    }
}
