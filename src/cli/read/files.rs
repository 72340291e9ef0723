//! Opens the argument of `ls`, `cat`, `extract` and `diff`: a filesystem, or any other source.

use super::{ImageLocation, PlaceArgs, ReplayArg};
use crate::block::BlockDeviceExt;
use crate::cli::environment::{Counters, spool_directory};
use crate::cli::failure::{self, Failure, Result};
use crate::codec::detect::{HEAD_BYTES, cpio};
use crate::ext::read::expand::Tail;
use crate::ext::read::{Error, NotExt};
use crate::host::FileKind;
use crate::util::Escaped;
use crate::vdisk::Disk;
use crate::volume::Opened;
use crate::{Location, Platform, Source, SourceOptions, Tree};
use clap::Args;

/// The flag of the commands that read one or two sources.
#[derive(Args)]
pub(crate) struct PlatformArg {
    /// Which image of a container image to take, such as linux/arm64
    #[arg(long, value_name = "OS/ARCH[/VARIANT]")]
    pub platform: Option<Platform>,
}

impl PlatformArg {
    /// Refuses the flag unless there is a container image for it to choose from.
    pub(crate) fn require_container(&self, sources: &[&Source]) -> Result {
        match self.platform.is_some() && !sources.iter().any(|it| it.is_container()) {
            true => Err(Failure::usage(
                "--platform chooses from a container image, and no source is one",
            )),
            false => Ok(()),
        }
    }

    pub(crate) fn options(&self, location: &ImageLocation, counters: &Counters) -> SourceOptions {
        SourceOptions {
            platform: self.platform.clone(),
            spool_folder: spool_directory(),
            backing: location.chain.backing.clone(),
            found: Some(counters.found.clone()),
            ..SourceOptions::default()
        }
    }
}

#[expect(clippy::large_enum_variant, reason = "only one or two are open at a time")]
pub(crate) enum Files {
    /// A filesystem or a disk.
    Stored(Opened),
    Tree(Tree),
}

impl ImageLocation {
    /// The source that the argument names. A file is itself, even if its name looks like more.
    pub(crate) fn source(&self) -> Source {
        match self.image.is_file() {
            true => Source::Archive(self.image.clone()),
            false => Source::parse(&self.image),
        }
    }

    /// Takes `disk:FILE:PARTITION` apart.
    pub(crate) fn resolved(&self) -> Result<Self> {
        let PlaceArgs { offset, partition } = &self.place;
        let (image, partition) = match self.source() {
            Source::Image(image, Location::Auto) => (image, partition.clone()),
            Source::Image(..) if self.place.location() != Location::Auto => {
                return Err(Failure::usage(
                    "disk:FILE:PARTITION has chosen the partition; leave out --partition and --offset",
                ));
            }
            Source::Image(image, location) => (image, Some(location)),
            _ => (self.image.clone(), partition.clone()),
        };
        Ok(Self {
            image,
            place: PlaceArgs { offset: *offset, partition },
            chain: self.chain.clone(),
        })
    }

    /// Opens a filesystem or a disk where it lies, and reads any other source into a tree.
    pub(crate) fn open_any(
        &self,
        replay: ReplayArg,
        tail: Tail,
        how: &SourceOptions,
    ) -> Result<Files> {
        let (source, is_whole) = (self.source(), self.place.location() == Location::Auto);
        let is_pipe =
            matches!(FileKind::of_path(&self.image), Some(FileKind::Fifo | FileKind::Socket));
        failure::for_source(&source)?;
        if matches!(source, Source::Archive(_)) && !is_pipe {
            let is_cpio =
                || Disk::open(&self.image).is_ok_and(|it| cpio::recognises(&it.head(HEAD_BYTES)));
            match self.try_open(replay, tail) {
                Err(Error::NotExt(NotExt::Archive)) if is_whole => {}
                Err(Error::NotExt(_)) if is_whole && is_cpio() => {}
                opened => return opened.map(Files::Stored).map_err(|error| self.blame(error)),
            }
        } else if !is_whole {
            return Err(Failure::usage(format!(
                "{}: --offset and --partition are for a disk in a file or on a block device",
                Escaped::path(&self.image)
            )));
        }
        Ok(Files::Tree(Tree::from_sources(&[source], how)?))
    }
}
