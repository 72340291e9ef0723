//! Numbers, bytes, ranges, dates, text and JSON. Nothing here knows of any format.

pub(crate) mod bytes;
pub(crate) mod calendar;
pub(crate) mod derived;
pub(crate) mod json;
pub(crate) mod num;
pub(crate) mod ranges;
pub(crate) mod text;
