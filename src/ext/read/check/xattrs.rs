//! Checks the hashes of extended attributes, and counts the references to them and the space that
//! each inode is charged for them.

use super::{Census, Scope};
use crate::Purpose;
use crate::ext::format::xattr::{entry_hash, signed_entry_hash};
use crate::ext::read::site::{Site, require};
use crate::ext::read::xattr::StoredXattr;
use crate::ext::read::{Inode, Result, Structure};
use crate::util::text::Escaped;

/// What an inode is charged for its attributes. Every inode that shares a block or a value is
/// charged for all of it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Charge {
    pub clusters: u64,
    /// The inodes that hold values.
    pub inodes: u64,
}

/// An xattr block, with the `h_refcount` that it states and the references that were found.
pub(crate) struct SharedBlock {
    pub site: Site,
    pub stated: u32,
    pub found: u32,
    charge: Charge,
}

impl Census<'_> {
    pub(super) fn add_xattrs(&mut self, inode: &Inode) -> Result<Charge> {
        let own = self.add_attributes(&inode.own_xattrs()?)?;
        let block = self.add_xattr_block(inode)?;
        Ok(Charge { clusters: own.clusters + block.clusters, inodes: own.inodes + block.inodes })
    }

    fn add_xattr_block(&mut self, inode: &Inode) -> Result<Charge> {
        let Some(block) = inode.xattr_block else { return Ok(Charge::default()) };
        if let Some(shared) = self.xattr_blocks.get_mut(&block) {
            shared.found += 1;
            return Ok(shared.charge);
        }
        let (stated, list) = self.image.xattr_block(inode)?.unwrap_or_default();
        let mut charge = self.add_attributes(&list)?;
        charge.clusters += 1;
        let site = inode.site_of(Structure::XattrBlock, block);
        self.xattr_blocks.insert(block, SharedBlock { site, stated, found: 1, charge });
        self.claim(block..block + 1, Purpose::OtherMetadata, Some(inode.number));
        Ok(charge)
    }

    fn add_attributes(&mut self, list: &[StoredXattr]) -> Result<Charge> {
        let (image, geometry) = (self.image, &self.image.geometry);
        let mut charge = Charge::default();
        if self.scope == Scope::Ownership {
            return Ok(charge);
        }
        for stored in list {
            if let Some(inode) = image.value_inode(stored)? {
                *self.values.entry(inode.number).or_default() += 1;
                charge.clusters +=
                    geometry.block_size.blocks_for(inode.size).div_ceil(geometry.cluster_blocks);
                charge.inodes += 1;
                // For such a value, `e_hash` covers the checksum in `i_atime` instead of the bytes.
                check_hash(stored, &inode.raw().atime.to_bytes())?;
            } else {
                image.xattr_value(stored)?;
                check_hash(stored, &stored.padded_value)?;
            }
        }
        Ok(charge)
    }
}

/// Checks `e_hash`. Zero is accepted, because it means that the hash was never computed.
fn check_hash(stored: &StoredXattr, value: &[u8]) -> Result<()> {
    let name = &stored.name;
    let right = [0, entry_hash(name, value), signed_entry_hash(name, value)];
    let sound = right.contains(&stored.entry.hash.get());
    require!(stored.site, sound, "the hash of attribute `{}` is wrong", Escaped(name));
    Ok(())
}
