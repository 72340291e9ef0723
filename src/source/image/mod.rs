//! Reads an ext2, ext3 or ext4 image as a source.

mod walk;

use super::archive::Context;
use super::{SourceOptions, foreign};
use crate::ext::read::{self, Image, OpenOptions, State};
use crate::host::bytes_of;
use crate::vdisk::Disk;
use crate::{DiskProblem, Error, Location, Remedy, Result, Tree};
use std::path::Path;
use std::sync::Arc;

/// Reads the image in a file or on a block device.
pub(crate) fn read_file(path: &Path, location: &Location, context: &Context<'_>) -> Result<Tree> {
    let spool_folder = context.options.spool_folder.clone();
    let options = OpenOptions { location: location.clone(), replay: true, spool_folder };
    tree_of(Image::open_with(path, &options), path, context)
}

/// Reads the image that was found in the place of an archive.
pub(crate) fn read_disk(disk: Disk, name: &Path, context: &Context<'_>) -> Result<Tree> {
    tree_of(Image::in_any_disk(disk, &Location::Auto).and_then(Image::replayed), name, context)
}

fn tree_of(image: read::Result<Image>, name: &Path, context: &Context<'_>) -> Result<Tree> {
    let image = image.map_err(|error| match error {
        read::Error::Io(cause) => Error::read(name, cause),
        error => for_a_source(error.into()).inside(bytes_of(name)),
    })?;
    let (mut tree, warnings) =
        walk::read(&Arc::new(image), context).map_err(|error| error.inside(bytes_of(name)))?;
    warnings.into_iter().for_each(|warning| tree.warn(warning.in_file(name)));
    Ok(tree)
}

/// A source names its partition in another way than an image that is opened or written does.
fn for_a_source(mut error: Error) -> Error {
    if let Error::Disk(DiskProblem::Choice { remedy: Some(remedy), .. }) = &mut error {
        *remedy = Remedy::ChooseSourcePartition;
    }
    error
}

impl Tree {
    /// Reads the names and attributes of an open image, on the current `rayon` pool. Content stays
    /// in the image, which must not change until the new one is written.
    ///
    /// ```
    /// use ext4img::read::Image;
    /// use ext4img::{Node, Options, SourceOptions, Tree};
    /// use std::sync::Arc;
    ///
    /// let mut tree = Tree::new();
    /// tree.insert("/etc/hostname", Node::file("demo\n"))?;
    /// let bytes = ext4img::plan(&tree, &Options::default())?.to_vec()?;
    ///
    /// let image = Arc::new(Image::from_bytes(bytes.clone())?.replayed()?);
    /// let again = Tree::from_image(&image, &SourceOptions::default())?;
    /// assert_eq!(ext4img::plan(&again, &Options::default())?.to_vec()?, bytes);
    /// # Ok::<(), ext4img::Error>(())
    /// ```
    ///
    /// # Errors
    /// The image must not need recovery; see [`Image::replayed`]. Damage and encrypted files are
    /// errors that name the path, unless that path is excluded.
    pub fn from_image(image: &Arc<Image>, options: &SourceOptions) -> Result<Self> {
        if let State::NeedsRecovery(reason) = image.state() {
            return Err(read::Error::NeedsRecovery(reason).into());
        }
        let (mut tree, mut warnings) = walk::read(image, &Context::new(options)?)?;
        warnings.extend(foreign::leave_out(&mut tree)?);
        warnings.into_iter().for_each(|warning| tree.warn(warning));
        Ok(tree.owned_by(options.owner))
    }
}
