//! Numbers, bytes, ranges, dates, text and JSON. Nothing here knows of any format.

pub(crate) mod amount;
pub(crate) mod bytes;
pub(crate) mod calendar;
pub(crate) mod derived;
pub(crate) mod json;
pub(crate) mod num;
pub(crate) mod ranges;
pub(crate) mod text;

pub(crate) use bytes::{
    Be16, Be32, Be64, Le16, Le32, Le64, assert_layout, get, is_zero, padded, put, zero_extended,
};
pub(crate) use json::{Json, object};
pub(crate) use num::{fit, join32, join64, level_sizes, split32, split64};
pub(crate) use ranges::{
    clipped, inside, merged, outside, overlap, overlaps, shifted, total_len, widened,
};
pub(crate) use text::{Escaped, HumanSize, hex, parse_size, unhex};

/// Locks a mutex. A panic in another thread reaches the caller by itself, so poison is ignored.
pub(crate) fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
