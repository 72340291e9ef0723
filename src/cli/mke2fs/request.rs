//! Everything that a run is told: its arguments, the entries of mke2fs.conf that apply, and the
//! size of the target.

use super::args::{Args, BlockSize, USAGE};
use super::config::Config;
use super::extended::Extended;
use super::messages::{fail, invalid, reword, warn};
use super::values::{self, KIB, MIB, variable};
use crate::cli::failure::Result;
use crate::util::Escaped;
use crate::vdisk::Disk;
use crate::{BlockDevice, CreatorOs, Error};
use std::path::{Path, PathBuf};

/// mke2fs asks the host for its page size. A fixed value makes the same image everywhere.
const PAGE_SIZE: u32 = 4096;

pub(crate) struct Request {
    pub args: Args,
    pub defaults: Defaults,
    pub extended: Extended,
    pub target: PathBuf,
    pub block_size: u32,
    /// The blocks that are available, of which the filesystem may leave a few unused.
    pub blocks: u64,
}

impl Request {
    pub(crate) fn new(args: Args, named_type: Option<&str>) -> Result<Self> {
        let target = args.target.clone().ok_or_else(|| fail(format!("name a target\n{USAGE}")))?;
        let name = Escaped::path(&target);
        let unit = match args.block_size {
            Some(BlockSize::Exactly(size)) => size.into(),
            _ => KIB,
        };
        let room = match args.size {
            Some(_) => None,
            None if !target.exists() => {
                return Err(fail(format!("{name} does not exist; give a size after its name")));
            }
            None => {
                Some(Disk::open(&target).map_err(|it| reword(Error::read(&target, it)))?.size())
            }
        };
        let whole_pages = room.map(|room| room - room % u64::from(PAGE_SIZE));
        let size = args.size.map(|size| size.bytes(unit)).or(whole_pages).unwrap_or(0);

        let defaults = Defaults::choose(&args, named_type, &target, size)?;
        let mut extended = Extended::default();
        for list in defaults.each("options").chain(args.extended.iter().map(String::as_str)) {
            extended.apply(list)?;
        }
        let block_size = block_size(&args, &defaults, &target)?;

        let (block, offset) = (u64::from(block_size), extended.offset);
        let blocks = match room {
            Some(room) if offset > 0 => {
                warn("-E offset without a size takes everything up to the end of the target");
                let as_in_mke2fs = (size / block).saturating_sub(offset / block);
                // That is a block too many when the offset is not whole blocks.
                as_in_mke2fs.min(room.saturating_sub(offset) / block)
            }
            _ => size / block,
        };
        if blocks == 0 {
            return Err(fail(format!("{name} would hold no blocks; give a larger size")));
        }
        if extended.android_sparse && offset > 0 {
            return Err(fail("-E android_sparse writes a whole file; leave out -E offset"));
        }
        Ok(Self { args, defaults, extended, target, block_size, blocks })
    }

    /// Whether the target is a regular file, or will be one.
    pub(crate) fn targets_a_file(&self) -> bool {
        self.target.is_file() || !self.target.exists()
    }

    /// Whether the target may be told that its old content is not needed.
    pub(crate) fn discard(&self) -> Result<bool> {
        let asked = self.extended.discard.unwrap_or(self.defaults.switch("discard", true)?);
        Ok(asked && !self.extended.android_sparse)
    }
}

fn block_size(args: &Args, defaults: &Defaults, target: &Path) -> Result<u32> {
    const VARIABLE: &str = "MKE2FS_DEVICE_SECTSIZE";
    // The kernel mounts no filesystem whose blocks are smaller than the sectors.
    let sector = variable(VARIABLE)?.or_else(|| Disk::open(target).ok()?.sector_size).unwrap_or(0);
    if sector != 0 && !(sector.is_power_of_two() && sector <= 1 << 16) {
        return Err(invalid(VARIABLE, sector, "a power of two up to 65536"));
    }
    let least = match args.block_size {
        Some(BlockSize::Exactly(size)) if size < sector => {
            return Err(invalid("-b", size, format!("at least the sector size, {sector}")));
        }
        Some(BlockSize::Exactly(size)) => return Ok(size),
        Some(BlockSize::AtLeast(size)) => size.max(sector),
        None => sector,
    };
    let configured = defaults.get("blocksize", |name, text| match text {
        "-1" => Ok(PAGE_SIZE),
        _ => values::block_size(name, text),
    })?;
    Ok(configured.unwrap_or(PAGE_SIZE).max(least))
}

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
