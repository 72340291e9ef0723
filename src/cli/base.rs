//! `--base`, and how the options of a base combine with those of the command line.

use super::environment::spool_directory;
use super::failure::Result;
use super::filesystem::FilesystemArgs;
use crate::ext::read::OpenOptions;
use crate::{Base, Location, Options, Size, Source};
use std::path::Path;

/// Opens a base, which is named as an image is among the sources.
pub(crate) fn open(argument: &Path) -> Result<Base> {
    let (path, location) = match Source::parse(argument) {
        Source::Image(path, location) => (path, location),
        _ => (argument.into(), Location::Auto),
    };
    let options = OpenOptions { location, replay: true, spool_folder: spool_directory(None) };
    Ok(Base::open(path, &options)?)
}

/// A profile says nothing of the label or the UUID, and seldom of the size, so the base gives those.
pub(crate) fn under_profile(mut profile: Options, base: Options) -> Options {
    if profile.size == Size::Auto {
        profile.size = base.size;
    }
    if profile.label.is_empty() {
        profile.label = base.label;
    }
    let is_chosen = profile.random_uuid || profile.uuid_covers_content;
    profile.uuid = profile.uuid.or(base.uuid.filter(|_| !is_chosen));
    profile
}

/// With `--free` and no size, the free space decides the size, as it does for a new image.
pub(crate) fn size_by_free_space(options: &mut Options, of_base: Size, args: &FilesystemArgs) {
    if options.free.is_some() && options.size == of_base && !args.gives("size") {
        options.size = Size::Auto;
    }
}
