//! The rules that options must keep, so that the kernel mounts the result and e2fsck accepts it.

mod features;
mod values;

use super::settings::Settings;
use crate::{MountDefault, OptionError};

type Result = std::result::Result<(), OptionError>;

pub fn check(settings: &Settings) -> Result {
    settings.options.check_drawn()?;
    values::geometry(settings)?;
    values::others(settings)?;
    values::exact_counts(settings)?;
    features::exclusions(settings)?;
    features::pairs(settings)?;
    features::requirements(settings)
}

fn journal_modes(s: &Settings) -> usize {
    use MountDefault::{JournalData, JournalDataOrdered, JournalDataWriteback};
    let modes = [JournalData, JournalDataOrdered, JournalDataWriteback];
    modes.iter().filter(|mode| s.options.default_mount_options.contains(mode)).count()
}
