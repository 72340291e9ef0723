//! Refuses write options that do not suit the destination or the layout, before anything is written.

use crate::ext::format::{dm_verity, vhd};
use crate::output::{resolve_output, target_sector_size};
use crate::util::text::hex;
use crate::{Feature, Features, Format, OptionError, OptionName, Result, WriteOptions};
use std::path::Path;

const SECTOR: u32 = 512;

fn refuse(option: OptionName, value: impl ToString, expected: &str) -> Result<()> {
    Err(OptionError::invalid(option, value, expected).into())
}

/// `image` is the path of the image, unless that goes to a stream.
pub(crate) fn check(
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
    let is_raw = options.format == Format::Raw;
    if in_place && !is_raw {
        return refuse(OptionName::Format, options.format, "raw, for a device or a partition");
    }
    if let Some(kind) = options.gpt {
        let sector = image.filter(|_| in_place).and_then(target_sector_size);
        if options.offset != 0 {
            return refuse(OptionName::Gpt, kind, "none, since a partition cannot hold a table");
        } else if let Some(sector) = sector.filter(|&bytes| bytes != SECTOR) {
            let expected = format!("none, since the device's sectors have {sector} bytes, not 512");
            return refuse(OptionName::Gpt, kind, &expected);
        }
    }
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

/// Refuses a hash tree, a GPT and a format that do not suit each other or such a filesystem.
pub(crate) fn check_wrappers(
    options: &WriteOptions,
    features: Features,
    has_external_journal: bool,
) -> Result<()> {
    if let Some(asked) = &options.dm_verity {
        if let Some(salt) = asked.salt.as_ref().filter(|salt| salt.len() > dm_verity::MAX_SALT) {
            let start = format!("{}...", hex(&salt[..8]));
            return refuse(OptionName::DmVeritySalt, start, "256 bytes at most");
        } else if has_external_journal {
            let expected = "none, since the hash tree would not cover that journal";
            return refuse(OptionName::ExternalJournal, "set", expected);
        } else if features.has(Feature::JournalDev) {
            return Err(OptionError::SettingExcludes("a hash tree", Feature::JournalDev).into());
        }
    }
    match options.disk_size {
        Some(size) if options.gpt.is_none() => {
            refuse(OptionName::DiskSize, size, "none, except with a GPT")
        }
        Some(size) if !size.is_multiple_of(SECTOR.into()) => {
            refuse(OptionName::DiskSize, size, "whole sectors of 512 bytes, for a GPT disk")
        }
        Some(size) if options.format == Format::Vhd && !size.is_multiple_of(vhd::UNIT) => {
            let expected = "whole MiB, since a VHD has those and the GPT must end it";
            refuse(OptionName::DiskSize, size, expected)
        }
        _ => Ok(()),
    }
}

pub(crate) fn check_disk_size(options: &WriteOptions, filesystem: u64) -> Result<()> {
    let needed = options.whole_size(filesystem);
    match options.disk_size.filter(|&size| size < needed) {
        Some(size) => refuse(OptionName::DiskSize, size, &format!("{needed} or more")),
        None => Ok(()),
    }
}

/// Of two outputs in one file, only the last would be left.
pub(crate) fn check_distinct(image: Option<&Path>, options: &WriteOptions) -> Result<()> {
    let resolve = |path: Option<&Path>| resolve_output(path?).ok();
    let mut taken = Vec::from_iter(resolve(image));
    for (option, path) in [
        (OptionName::JournalOutput, options.journal.as_deref()),
        (OptionName::DmVerityFile, options.dm_verity.as_ref().and_then(|it| it.file.as_deref())),
        (OptionName::Bmap, options.bmap.as_deref()),
    ] {
        let Some(file) = resolve(path) else { continue };
        if taken.contains(&file) {
            return refuse(option, file.display(), "another file than the other outputs");
        }
        taken.push(file);
    }
    Ok(())
}
