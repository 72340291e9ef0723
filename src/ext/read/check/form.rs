//! Checks that an inode's flags and size suit its type and the features of the filesystem.

use crate::Feature;
use crate::ext::format::inode::{LARGE_FILE, MAP_SIZE, flag};
use crate::ext::read::site::require;
use crate::ext::read::{FileType, Image, Inode, Result};

impl Image {
    pub(super) fn check_flags_and_size(&self, inode: &Inode) -> Result<()> {
        let (site, size) = (inode.site, inode.size);
        for (bit, feature) in
            [(flag::EXTENTS, Feature::Extent), (flag::INLINE_DATA, Feature::InlineData)]
        {
            require!(site, !inode.has(bit) || self.has(feature), "it needs feature {feature}");
        }
        let inline = inode.has(flag::INLINE_DATA);
        require!(
            site,
            !(inline && inode.has(flag::EXTENTS)),
            "it has both inline data and extents"
        );
        let not_for_special_files = flag::INDEX | flag::IMMUTABLE | flag::APPEND;
        let unsuited = match inode.file_type {
            FileType::Directory => 0,
            FileType::Regular => flag::INDEX,
            FileType::Symlink if size < MAP_SIZE as u64 => not_for_special_files | flag::EXTENTS,
            FileType::Symlink => not_for_special_files,
            FileType::Char | FileType::Block | FileType::Fifo | FileType::Socket => {
                not_for_special_files | flag::EXTENTS | flag::INLINE_DATA
            }
        } & inode.raw().flags.get();
        require!(site, unsuited == 0, "its type cannot have the flags {unsuited:#x}");

        let possible = match inode.file_type {
            FileType::Regular => size < LARGE_FILE || self.has(Feature::LargeFile),
            _ if inline => size == (MAP_SIZE + self.inline_overflow(inode)?.len()) as u64,
            FileType::Directory => size.is_multiple_of(self.geometry.block_size.bytes()),
            FileType::Symlink => true,
            FileType::Char | FileType::Block | FileType::Fifo | FileType::Socket => size == 0,
        };
        require!(site, possible, "it cannot have {size} bytes");
        Ok(())
    }

    pub(super) fn check_symlink(&self, inode: &Inode) -> Result<()> {
        self.read_link(inode)?;
        if inode.has(flag::INLINE_DATA) {
            require!(
                inode.site,
                inode.xattr_block.is_none(),
                "it is an inline symlink with an xattr block, whose target e2fsck takes for block \
                 numbers"
            );
        } else {
            let mut after = [0];
            self.content(inode)?.fill(inode.size, &mut after)?;
            require!(inode.site, after == [0], "its target is longer than its size");
        }
        Ok(())
    }
}
