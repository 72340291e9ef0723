//! The Gregorian calendar, in UTC.

pub(crate) const DAY: i64 = 86_400;

/// The days from 1 January 1970 to a date.
pub(crate) fn days_to(year: i64, month: i64, day: i64) -> i64 {
    const DAYS_BEFORE_1970: i64 = 719_468;
    // Years are counted from March, which puts the leap day last.
    let (year, month) = (year - i64::from(month < 3), (month + 9) % 12);
    let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    // From March on, each five months have 153 days.
    year * 365 + leap_days + (153 * month + 2) / 5 + day - 1 - DAYS_BEFORE_1970
}

/// The year, month and day of a number of days since 1 January 1970.
pub(crate) fn civil(days: i64) -> (i64, i64, i64) {
    // The mean length of a year gives the year, or one beside it.
    let near = 1970 + (days * 400).div_euclid(146_097);
    let year = (near - 1..=near + 1).rfind(|&year| days_to(year, 1, 1) <= days).unwrap_or(near);
    let month = (1..=12).rfind(|&month| days_to(year, month, 1) <= days).unwrap_or(1);
    (year, month, days - days_to(year, month, 0))
}

/// The date and time of a number of seconds since 1970, as `2024-05-01 12:00:00`.
pub(crate) fn date(seconds: i64) -> String {
    let ((year, month, day), time) = (civil(seconds.div_euclid(DAY)), seconds.rem_euclid(DAY));
    let (hour, minute) = (time / 3600, time / 60 % 60);
    format!("{year}-{month:02}-{day:02} {hour:02}:{minute:02}:{:02}", time % 60)
}
