//! The rules that options must keep, so that the kernel mounts the result and e2fsck accepts it.

mod features;
mod shared;
mod values;

use super::settings::Settings;
use shared::Result;

pub(crate) fn check(settings: &Settings) -> Result {
    settings.options.check_drawn()?;
    values::geometry(settings)?;
    values::others(settings)?;
    values::exact_counts(settings)?;
    features::exclusions(settings)?;
    features::pairs(settings)?;
    features::requirements(settings)
}
