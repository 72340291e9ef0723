//! The inode of one node of the tree, and the form that its content takes.

use super::Override;
use super::demand::Demand;
use super::directory::{Constraints, Directory, Form};
use super::xattrs::{self, Assigned};
use crate::ext::format::inode::{self, FileType};
use crate::ext::format::{InodeNumber, NameHasher};
use crate::ext::old::OldInode;
use crate::ext::plan::settings::Settings;
use crate::ext::plan::{limit, policy};
use crate::ext::survey::BaseInode;
use crate::{Allocation, Feature, Flag, Kind, Limit, Node};

/// The directories that e2fsck expects to have blocks, so that they are never inline.
#[derive(Clone, Copy)]
pub(crate) enum SpecialDirectory {
    Root,
    LostFound,
}

/// The inode of a base image whose blocks a node takes over.
#[derive(Clone, Copy)]
pub(crate) struct Before<'a> {
    pub base_inode: &'a BaseInode,
    /// Whether the file's holes and unwritten extents stay exactly as they are.
    pub same_holes: bool,
}

/// An inode that has a name in a directory.
#[derive(Debug)]
pub(crate) struct NamedInode<'t> {
    pub node: &'t Node,
    /// The directory that holds the first of its names.
    pub parent: InodeNumber,
    pub links: u32,
    /// `i_generation`. It is 0 unless a base image has another.
    pub generation: u32,
    /// Whether its content is inline data.
    pub inline: bool,
    extra: Option<Box<Extra<'t>>>,
}

/// What an ordinary file does not have.
#[derive(Debug, Default)]
pub(super) struct Extra<'t> {
    pub xattrs: Option<Assigned<'t>>,
    pub directory: Option<Box<Directory<'t>>>,
    pub forced: Option<&'t Override>,
    /// The bits of `i_flags` that a new inode takes from its directory, and that no node can have.
    pub other_flags: u32,
}

impl<'t> NamedInode<'t> {
    pub(super) fn new(node: &'t Node, parent: InodeNumber) -> Self {
        Self { node, parent, links: 0, generation: 0, inline: false, extra: None }
    }

    pub(crate) fn xattrs(&self) -> Option<&Assigned<'t>> {
        self.extra.as_ref()?.xattrs.as_ref()
    }

    pub(crate) fn directory(&self) -> Option<&Directory<'t>> {
        self.extra.as_ref()?.directory.as_deref()
    }

    pub(crate) fn forced(&self) -> Option<&'t Override> {
        self.extra.as_ref()?.forced
    }

    pub(crate) fn other_flags(&self) -> u32 {
        self.extra.as_ref().map_or(0, |extra| extra.other_flags)
    }

    /// Its extra fields, if it has any.
    pub(super) fn extra_mut(&mut self) -> Option<&mut Extra<'t>> {
        self.extra.as_deref_mut()
    }

    pub(super) fn make_extra(&mut self) -> &mut Extra<'t> {
        self.extra.get_or_insert_default()
    }

    /// As [`NamedInode::measure`], for an inode whose body an edit carries over.
    pub(super) fn measure_kept(
        &mut self,
        settings: &Settings,
        base_inode: &BaseInode,
        old: &OldInode,
    ) -> Result<Demand, Limit> {
        self.inline = old.is_inline();
        match self.extra.as_mut().and_then(|extra| extra.directory.as_mut()) {
            Some(directory) => directory.form = Form::Kept,
            None if self.links > inode::MAX_LINKS => return Err(Limit::Links(self.links)),
            None => {}
        }
        let attributes = &self.node.attributes;
        Ok(match &self.node.kind {
            // Runs that are known to be zeros need not be copied.
            Kind::File(content)
                if attributes.allocation == Allocation::Dense
                    && base_inode.solid_blocks()
                        == Some(settings.block_size.blocks_for(content.len())) =>
            {
                Demand::of_file(settings, content, attributes, None)
            }
            _ => Demand::kept(settings, base_inode),
        })
    }

    /// Decides whether the content is inline, arranges a directory, and gives the blocks needed.
    pub(super) fn measure(
        &mut self,
        settings: &Settings,
        hasher: &NameHasher,
        special: Option<SpecialDirectory>,
        before: Option<Before<'_>>,
        may_be_inline: bool,
    ) -> Result<Demand, Limit> {
        limit::check_node(settings, self.node)?;
        let attributes = &self.node.attributes;
        let room = xattrs::inline_room(settings, self.xattrs()).filter(|_| may_be_inline);
        let forced = self.forced();
        if let Some(directory) = self.extra.as_mut().and_then(|extra| extra.directory.as_mut()) {
            let constraints = Constraints {
                casefold: attributes.flags.has(Flag::Casefold),
                inline_room: room.filter(|_| special.is_none()),
                least_blocks: match special {
                    Some(SpecialDirectory::LostFound) => {
                        policy::lost_found_blocks(settings.block_size)
                    }
                    Some(SpecialDirectory::Root) | None => 1,
                },
                least_depth: forced.and_then(|forced| forced.depth),
                empty_leaves: forced.map_or(0, |forced| forced.empty_leaves),
            };
            directory.arrange(settings, hasher, &constraints)?;
            if let Some(listing) = before.and_then(|before| before.base_inode.listing.as_deref()) {
                directory.follow(settings, hasher, &constraints, listing);
            }
            self.inline = matches!(directory.form, Form::Inline);
            self.links = directory_links(settings, directory)?;
            return Ok(Demand::solid(settings, directory.blocks()));
        }
        if self.links > inode::MAX_LINKS {
            return Err(Limit::Links(self.links));
        }
        // Content that is in blocks and keeps its length stays in them.
        let had_blocks = |len: u64| {
            before.is_some_and(|before| {
                before.base_inode.len == len && !before.base_inode.extents.is_empty()
            })
        };
        let fits_inline = |len: u64| {
            room.is_some_and(|room| len <= (inode::MAP_SIZE + room) as u64) && !had_blocks(len)
        };
        Ok(match &self.node.kind {
            Kind::File(content) => {
                self.inline = !content.is_empty()
                    && forced.is_none_or(|forced| forced.runs.is_none())
                    && fits_inline(content.len())
                    && attributes.allocation == Allocation::Sparse
                    && ![Flag::Verity, Flag::Dax].iter().any(|&flag| attributes.flags.has(flag));
                match before.filter(|before| before.same_holes) {
                    _ if self.inline => Demand::default(),
                    Some(before) => {
                        Demand::as_before(settings, content, attributes, before.base_inode)
                    }
                    None => Demand::of_file(settings, content, attributes, forced),
                }
            }
            Kind::Symlink(target) if target.len() >= inode::MAP_SIZE => {
                // With quota a symlink is never inline, because the kernel counts such a link and
                // e2fsck does not. With an xattr block it is not inline either, because e2fsck then
                // assumes that it has a block of data.
                let xattr_block = self.xattrs().is_some_and(|xattrs| xattrs.block.is_some());
                self.inline = fits_inline(target.len() as u64)
                    && !settings.has(Feature::Quota)
                    && !xattr_block;
                Demand::solid(settings, u64::from(!self.inline))
            }
            Kind::Symlink(_)
            | Kind::Directory
            | Kind::CharDevice(_)
            | Kind::BlockDevice(_)
            | Kind::Fifo
            | Kind::Socket => Demand::default(),
        })
    }
}

/// The `i_links_count` of a directory. With `dir_nlink`, 1 stands for more links than the field may
/// count.
fn directory_links(settings: &Settings, directory: &Directory<'_>) -> Result<u32, Limit> {
    let below = directory.entries.iter().filter(|entry| entry.file_type == FileType::Directory);
    match u32::try_from(2 + below.count()) {
        Ok(links) if links <= inode::MAX_LINKS => Ok(links),
        _ => [Feature::DirNlink, Feature::DirIndex]
            .into_iter()
            .try_for_each(|f| limit::needs(settings, true, "more than 64998 subdirectories", f))
            .map(|()| 1),
    }
}
