//! Opens an image in any of its forms. It stands in this layer because the decompressors do.

use crate::Location;
use crate::disk::Disk;
use crate::ext::read::{Error, Image, OpenOptions, Result};
use crate::partition::signatures;
use crate::source::archive;
use std::path::Path;

impl Image {
    /// Opens a file or a block device that holds a filesystem or a partitioned disk. It may be a
    /// fixed VHD or an Android sparse image, and may be compressed in any format that an archive may be.
    ///
    /// ```no_run
    /// use ext4img::Location;
    /// use ext4img::read::{Image, OpenOptions};
    ///
    /// let mut options = OpenOptions::default();
    /// options.location = Location::Partition(2);
    /// options.replay = true;
    /// let image = Image::open_with("disk.img.xz", &options)?;
    /// # Ok::<(), ext4img::read::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for [`Image::open`] and [`Image::replayed`]. The location must mean exactly one partition,
    /// or else the error lists them all.
    pub fn open_with(path: impl AsRef<Path>, options: &OpenOptions) -> Result<Self> {
        let (disk, location) = (Disk::open(path.as_ref())?, &options.location);
        // Firmware may start with a compressed kernel, and have a filesystem further on.
        let stated = if let Location::Offset(offset) = *location { offset } else { 0 };
        let is_there = signatures::find(&disk, stated) == Some(signatures::EXT);
        // What looks like the footer of a VHD may be the last block of a file in the filesystem.
        let mut forms = disk.without_vhd_footer().into_iter().chain([disk.clone()]);
        let in_place = is_there.then(|| forms.find_map(|disk| Self::in_disk(disk, location).ok()));
        let image = match in_place.flatten() {
            Some(image) => image,
            None => {
                let disk = archive::decompressed(disk, options.spool_folder.as_deref());
                Self::in_any_disk(disk.map_err(Error::of_disk)?, location)?
            }
        };
        if options.replay { image.replayed() } else { Ok(image) }
    }
}
