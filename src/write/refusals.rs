//! Refuses write options that do not suit the destination or the layout, before anything is written.

use crate::output::resolve_output;
use crate::{Format, OptionError, OptionName, Result, WriteOptions};
use std::path::Path;

fn refuse(option: OptionName, value: impl ToString, expected: &str) -> Result<()> {
    Err(OptionError::invalid(option, value, expected).into())
}

/// `image` is the path of the image, unless that goes to a stream.
pub fn check(
    image: Option<&Path>,
    in_place: bool,
    has_external_journal: bool,
    options: &WriteOptions,
) -> Result<()> {
    if !in_place && options.offset != 0 {
        return refuse(
            OptionName::Offset,
            options.offset,
            "0, except for a file or device written in place",
        );
    }
    let is_raw = match options.format {
        Format::Raw => true,
        Format::AndroidSparse if in_place => {
            return refuse(
                OptionName::Format,
                "android-sparse",
                "raw, for a device or a partition",
            );
        }
        Format::AndroidSparse => false,
    };
    if let Some(path) = options.bmap.as_ref().filter(|_| options.offset != 0 || !is_raw) {
        return refuse(
            OptionName::Bmap,
            path.display(),
            "none, except for a raw image at offset 0",
        );
    }
    match (&options.journal, has_external_journal) {
        (Some(path), false) => refuse(
            OptionName::JournalOutput,
            path.display(),
            "none, since the layout has no external journal",
        ),
        (None, true) if !options.journal_written_separately => {
            Err(OptionError::NoPlaceForJournal.into())
        }
        _ => check_distinct(image, options),
    }
}

/// Of two outputs in one file, only the last would be left.
fn check_distinct(image: Option<&Path>, options: &WriteOptions) -> Result<()> {
    let resolve = |path: Option<&Path>| resolve_output(path?).ok();
    let mut taken = Vec::from_iter(resolve(image));
    for (option, path) in
        [(OptionName::JournalOutput, &options.journal), (OptionName::Bmap, &options.bmap)]
    {
        let Some(file) = resolve(path.as_deref()) else { continue };
        if taken.contains(&file) {
            return refuse(option, file.display(), "another file than the other outputs");
        }
        taken.push(file);
    }
    Ok(())
}
