//! Parses the values of flags that several commands have.

use crate::Location;
use std::num::NonZeroU16;

pub fn parse_offset(text: &str) -> Result<u64, &'static str> {
    crate::text::parse_size(text).ok_or("give a number of bytes, such as 1048576 or 1M")
}

pub fn parse_partition(text: &str) -> Result<Location, &'static str> {
    let location = (!text.is_empty()).then(|| Location::of_partition(text));
    location.ok_or("give a partition's number, its name, or its filesystem's label")
}

pub fn parse_threads(text: &str) -> Result<NonZeroU16, &'static str> {
    text.parse().ok().filter(|n: &NonZeroU16| n.get() <= 1024).ok_or("give a number from 1 to 1024")
}
