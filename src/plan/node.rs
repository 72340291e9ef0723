//! One node of the tree as an inode: its type and flags, and the shape of its content.

use super::demand::Demand;
use super::directory::{Directory, Form, Wishes};
use super::limit;
use super::settings::Settings;
use super::shapes::Shape;
use super::xattrs::{self, Assigned};
use crate::Limit;
use crate::format::hash::NameHasher;
use crate::format::inode::{self, FileType};
use crate::format::units::InodeNumber;
use crate::{Allocation, Feature, Flag, Kind, Node, Timestamp};

pub const LOST_FOUND: InodeNumber = InodeNumber::FIRST_ORDINARY;
/// e2fsck fills `lost+found` when it cannot trust the bitmaps, so it gets its blocks beforehand.
const LOST_FOUND_BYTES: usize = 16 * 1024;
/// And no more than an inode maps without an indirect block.
const LOST_FOUND_BLOCKS: usize = 12;

/// A node of the tree.
#[derive(Debug)]
pub struct Named<'t> {
    pub node: &'t Node,
    /// Its first name, and the directory that holds it.
    pub(super) name: &'t [u8],
    pub parent: InodeNumber,
    pub links: u32,
    pub mtime: Timestamp,
    pub xattrs: Option<Assigned<'t>>,
    pub directory: Option<Box<Directory<'t>>>,
    /// Its content is inline data.
    pub inline: bool,
    pub(super) wished: Option<&'t Shape>,
}

impl Named<'_> {
    pub(super) fn shape(
        &mut self,
        s: &Settings,
        hasher: &NameHasher,
        number: InodeNumber,
    ) -> Result<Demand, Limit> {
        limit::check_node(s, self.node)?;
        let attributes = &self.node.attributes;
        let room = xattrs::inline_room(s, self.xattrs.as_ref());
        if let Some(directory) = &mut self.directory {
            let lost_found = LOST_FOUND_BYTES.div_ceil(s.block_size.len()).min(LOST_FOUND_BLOCKS);
            let wishes = Wishes {
                casefold: attributes.flags.has(Flag::Casefold),
                inline_room: room.filter(|_| number > LOST_FOUND),
                least_blocks: if number == LOST_FOUND { lost_found } else { 1 },
                least_depth: self.wished.and_then(|shape| shape.depth),
            };
            directory.shape(s, hasher, &wishes)?;
            self.inline = matches!(directory.form, Form::Inline);
            self.links = directory_links(s, directory)?;
            return Ok(Demand::solid(s, directory.blocks()));
        }
        if self.links > inode::MAX_LINKS {
            return Err(Limit::Links(self.links));
        }
        let fits_inline =
            |len: u64| room.is_some_and(|room| len <= (inode::MAP_SIZE + room) as u64);
        Ok(match &self.node.kind {
            Kind::File(content) => {
                self.inline = !content.is_empty()
                    && self.wished.is_none_or(|shape| shape.runs.is_none())
                    && fits_inline(content.len())
                    && attributes.allocation == Allocation::Sparse
                    && ![Flag::Verity, Flag::Dax].iter().any(|&flag| attributes.flags.has(flag));
                if self.inline {
                    Demand::default()
                } else {
                    Demand::of_file(s, content, attributes, self.wished)
                }
            }
            Kind::Symlink(target) if target.len() >= inode::MAP_SIZE => {
                // e2fsck leaves inline symlinks out of its count for quota, and the kernel does not.
                // It also takes a long symlink that has an xattr block to have a block of data.
                let xattr_block = self.xattrs.as_ref().is_some_and(|xattrs| xattrs.block.is_some());
                self.inline =
                    fits_inline(target.len() as u64) && !s.has(Feature::Quota) && !xattr_block;
                Demand::solid(s, u64::from(!self.inline))
            }
            _ => Demand::default(),
        })
    }
}

/// A directory with more links than can be counted shows 1.
fn directory_links(s: &Settings, directory: &Directory<'_>) -> Result<u32, Limit> {
    let below = directory.entries.iter().filter(|entry| entry.file_type == FileType::Directory);
    match u32::try_from(2 + below.count()) {
        Ok(links) if links <= inode::MAX_LINKS => Ok(links),
        _ => [Feature::DirNlink, Feature::DirIndex]
            .into_iter()
            .try_for_each(|f| limit::needs(s, true, "more than 64998 subdirectories", f))
            .map(|()| 1),
    }
}
