//! Everything that a run is told: its arguments, the configuration and the size of the target.

use super::args::{Args, BlockSize, USAGE};
use super::defaults::Defaults;
use super::extended::Extended;
use super::messages::{fail, invalid, reword, warn};
use super::values::{self, KIB, variable};
use crate::cli::failure::Result;
use crate::host::{FileKind, device, open_without_waiting};
use crate::util::text::Escaped;
use std::io::{Seek, SeekFrom};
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
            None => Some(
                size_of_target(&target).map_err(|it| reword(crate::Error::read(&target, it)))?,
            ),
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

/// The length of a file, or the size of a block device.
fn size_of_target(path: &Path) -> std::io::Result<u64> {
    open_without_waiting(path)?.seek(SeekFrom::End(0))
}

fn block_size(args: &Args, defaults: &Defaults, target: &Path) -> Result<u32> {
    const VARIABLE: &str = "MKE2FS_DEVICE_SECTSIZE";
    let sector = variable(VARIABLE)?.or_else(|| sector_size(target)).unwrap_or(0);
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

/// The logical sector size of a block device. The kernel mounts no filesystem with smaller blocks.
fn sector_size(target: &Path) -> Option<u32> {
    FileKind::of_path(target).filter(|&kind| kind == FileKind::BlockDevice)?;
    device::sector_size(&std::fs::File::open(target).ok()?).ok()
}
