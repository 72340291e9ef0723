//! Which entries of mke2fs.conf apply to a filesystem, and what they say together.

use super::args::Args;
use super::config::Config;
use super::messages::{fail, invalid, warn};
use super::values::MIB;
use crate::CreatorOs;
use crate::cli::failure::Result;
use std::path::Path;

/// Tags that ask for something that this program does not do.
const REFUSED: [&str; 2] = ["make_hugefiles", "force_undo"];

pub(crate) struct Defaults {
    config: Config,
    /// Subsections of `[fs_types]`; a later one overrides an earlier one.
    pub types: Vec<String>,
    pub creator_os: CreatorOs,
}

impl Defaults {
    /// `named_type` is the type in the program's name, as in `mkfs.ext4`.
    pub(crate) fn choose(
        args: &Args,
        named_type: Option<&str>,
        target: &Path,
        size: u64,
    ) -> Result<Self> {
        let config = Config::load()?;
        let of_device = |tag| config.get(&["devices", &target.to_string_lossy(), tag]);
        let creator_os = match (&args.creator_os, config.get(&["defaults", "creator_os"])) {
            (Some(text), _) => creator_os("-o", text)?,
            (None, Some(text)) => creator_os("creator_os in mke2fs.conf", text)?,
            (None, None) => CreatorOs::Linux,
        };
        let hurd = creator_os == CreatorOs::Hurd;

        let asked = args.fs_type.as_deref().or(of_device("fs_type"));
        let usual = match config.get(&["defaults", "fs_type"]).unwrap_or("ext2") {
            "ext2" if args.journal.wanted() => "ext3",
            other => other,
        };
        let fs_type = asked.or(hurd.then_some("ext2")).or(named_type).unwrap_or(usual);
        if fs_type != "ext2" && !config.has_type(fs_type) {
            let problem = format!("mke2fs.conf does not define the type {fs_type:?}");
            if !args.force {
                return Err(fail(format!("{problem}; add it, or use -F to go on without it")));
            }
            warn(problem);
        }

        let mut types = vec![fs_type.to_owned()];
        let usages = args.usage_types.as_deref().or(of_device("usage_types"));
        for usage in usages.unwrap_or(usage_by_size(size)).split(',') {
            if config.has_type(usage) {
                types.push(usage.into());
            } else if usages.is_some() && !matches!(usage, "" | "default") {
                warn(format!("mke2fs.conf does not define the usage type {usage:?}"));
            }
        }
        types.extend(hurd.then(|| "hurd".into()));

        let defaults = Self { config, types, creator_os };
        for tag in REFUSED {
            if defaults.switch(tag, false)? {
                return Err(fail(format!("{tag} in mke2fs.conf is not supported; turn it off")));
            }
        }
        Ok(defaults)
    }

    /// The tag's value in each type that has it, for tags whose values are combined.
    pub(crate) fn each(&self, tag: &str) -> impl Iterator<Item = &str> {
        self.types.iter().filter_map(move |name| self.config.get(&["fs_types", name, tag]))
    }

    pub(crate) fn text(&self, tag: &str) -> Option<&str> {
        self.each(tag).last().or_else(|| self.config.get(&["defaults", tag]))
    }

    /// The tag's value as `parse` reads it, given a name for messages and the text.
    pub(crate) fn get<T>(
        &self,
        tag: &str,
        parse: impl Fn(&str, &str) -> Result<T>,
    ) -> Result<Option<T>> {
        self.text(tag).map(|text| parse(&format!("{tag} in mke2fs.conf"), text)).transpose()
    }

    pub(crate) fn switch(&self, tag: &str, otherwise: bool) -> Result<bool> {
        let value = self.get(tag, |name, text| match text.to_ascii_lowercase().as_str() {
            "y" | "yes" | "t" | "true" | "1" | "on" => Ok(true),
            "n" | "no" | "nil" | "false" | "0" | "off" => Ok(false),
            _ => Err(invalid(name, text, "true or false")),
        });
        Ok(value?.unwrap_or(otherwise))
    }
}

fn usage_by_size(bytes: u64) -> &'static str {
    const TIB: u64 = 1 << 40;
    let below =
        [(3 * MIB, "floppy"), (512 * MIB, "small"), (4 * TIB, "default"), (16 * TIB, "big")];
    below.into_iter().find(|&(limit, _)| bytes < limit).map_or("huge", |(_, usage)| usage)
}

fn creator_os(name: &str, text: &str) -> Result<CreatorOs> {
    match text.to_ascii_lowercase().as_str() {
        "0" | "linux" => Ok(CreatorOs::Linux),
        "1" | "hurd" | "gnu" => Ok(CreatorOs::Hurd),
        "2" | "masix" => Ok(CreatorOs::Masix),
        "3" | "freebsd" => Ok(CreatorOs::FreeBsd),
        "4" | "lites" => Ok(CreatorOs::Lites),
        _ => Err(invalid(name, text, "linux, hurd, masix, freebsd or lites")),
    }
}
