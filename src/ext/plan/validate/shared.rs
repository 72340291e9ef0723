//! What the checks of values and of features share.

use crate::ext::plan::settings::Settings;
use crate::{MountDefault, OptionError};

pub(crate) type Result = std::result::Result<(), OptionError>;

/// How many of the default mount options choose a journal mode.
pub(crate) fn journal_modes(settings: &Settings) -> usize {
    use MountDefault::{JournalData, JournalDataOrdered, JournalDataWriteback};
    let modes = [JournalData, JournalDataOrdered, JournalDataWriteback];
    modes.iter().filter(|mode| settings.options.default_mount_options.contains(mode)).count()
}
