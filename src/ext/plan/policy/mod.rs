//! The choices that decide an image's bytes where the format would allow others.
//!
//! Any other answer here would give a valid filesystem too, but a different one. Users rely on
//! getting the same bytes from the same input, so a change here also changes pinned digests.
//!
//! | Module | Chooses |
//! |---|---|
//! | [`order`] | The order in which inodes get their numbers, and their blocks |
//! | [`first_fit`] | Which free blocks a file gets |
//! | [`journal`] | The lengths of the journal and the orphan file |
//! | [`spare`] | The free space and free inodes, and what gives way in a tight size |
//! | [`growth`] | The number of reserved GDT blocks |
//! | [`repair`] | What is prepared for e2fsck: the blocks of `lost+found`, and extra bitmaps |
//! | [`xattr_packing`] | Which extended attributes stay in the inode |
//!
//! The defaults of options are in [`settings`](super::settings), and the rule for the UUID is in
//! [`identity`](super::identity).

pub(crate) mod first_fit;
pub(crate) mod growth;
pub(crate) mod journal;
pub(crate) mod order;
pub(crate) mod repair;
pub(crate) mod spare;
pub(crate) mod xattr_packing;
