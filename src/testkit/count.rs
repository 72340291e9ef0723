//! Reads the bounded numbers of a recipe.

use crate::Result;
use crate::document::Field;
use std::fmt::Display;

/// A whole number from `min` to `max`.
pub(crate) fn count<T: TryFrom<i128> + PartialOrd + Display>(
    field: &Field<'_>,
    min: T,
    max: T,
) -> Result<T> {
    let form = format!("a number from {min} to {max}");
    field
        .integer(&form)
        .and_then(|n: T| if min <= n && n <= max { Ok(n) } else { Err(field.expected(&form)) })
}
