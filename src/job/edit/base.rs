//! An existing image that a new one takes after.

use super::holes;
use crate::ext::plan::{Matches, inherit, plan_on};
use crate::ext::read::{self, Image, OpenOptions};
use crate::ext::survey::Survey;
use crate::host::bytes_of;
use crate::{Error, Layout, Options, Result, Tree};
use std::fmt;
use std::path::Path;
use std::sync::Arc;

/// An image whose settings, identity and placement a new image keeps, so that the two differ in
/// few blocks. Any program may have made it. None of its files enter the new image unless the tree
/// has them.
///
/// ```
/// use ext4img::read::Image;
/// use ext4img::{Base, Node, Options, Tree};
///
/// let mut tree = Tree::new();
/// tree.insert("/zebra", Node::file(vec![7; 100_000]))?;
/// let old = ext4img::plan(&tree, &Options::default())?.to_vec()?;
/// let base = Base::new(Image::from_bytes(old.clone())?)?; // or Base::open(path, ..)
/// assert_eq!(base.plan(&tree, &base.options())?.to_vec()?, old);
///
/// tree.insert("/aardvark", Node::file("new"))?;
/// let new = base.plan(&tree, &base.options())?.to_vec()?;
/// let changed = old.chunks(4096).zip(new.chunks(4096)).filter(|(old, new)| old != new);
/// assert!(changed.count() < 10);
/// # Ok::<(), ext4img::Error>(())
/// ```
pub struct Base {
    pub(super) image: Arc<Image>,
    pub(super) survey: Survey,
}

impl Base {
    /// Opens an image in any form that [`Image::open_with`] takes. Its journal is always replayed.
    ///
    /// # Errors
    /// Those of [`Image::open_with`] and [`Base::new`].
    pub fn open(path: impl AsRef<Path>, options: &OpenOptions) -> Result<Self> {
        let path = path.as_ref();
        let image = Arc::new(open_replayed(path, options)?);
        let survey = image.survey_placement();
        Ok(Self { survey: survey.map_err(|it| Error::from(it).inside(bytes_of(path)))?, image })
    }

    /// Replays the image's journal in memory, and reads where its inodes and blocks are.
    ///
    /// # Errors
    /// Damage and encrypted directories are errors that name the path.
    pub fn new(image: Image) -> Result<Self> {
        let image = image.replayed()?;
        Ok(Self { survey: image.survey_placement()?, image: Arc::new(image) })
    }

    /// The base's size, features, label, UUID and other settings, to be changed and given to
    /// [`Base::plan`]. A field that is `None` or `Auto` here takes the base's value there.
    pub fn options(&self) -> Options {
        inherit::options_of(&self.survey)
    }

    /// As [`plan`](crate::plan()), but a path that the base has keeps its inode number, and its
    /// blocks as far as they reach. If the size differs, groups are added or removed at the end.
    ///
    /// If the base's geometry cannot be kept, the image is laid out anew, and
    /// [`Layout::warnings`] has a [`BaseConcern`](crate::BaseConcern) that says why.
    ///
    /// # Errors
    /// Those of [`plan`](crate::plan()). Where the base has other holes in a file than a new image
    /// would, those parts of the file must be readable.
    pub fn plan<'tree>(&self, tree: &'tree Tree, options: &Options) -> Result<Layout<'tree>> {
        let mut matches = Matches::of(tree, &self.survey);
        matches.same_holes = holes::to_keep(tree, &matches, &self.survey, &self.image)?;
        plan_on(tree, options, &self.survey, &matches)
    }
}

/// Opens and recovers an image, with errors that name its file.
pub(crate) fn open_replayed(path: &Path, options: &OpenOptions) -> Result<Image> {
    Image::open_with(path, options).and_then(Image::replayed).map_err(|error| match error {
        read::Error::Io(cause) => Error::read(path, cause),
        error => Error::from(error).inside(bytes_of(path)),
    })
}

impl fmt::Debug for Base {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Base").field("image", &self.image).finish_non_exhaustive()
    }
}
