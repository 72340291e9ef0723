//! Extended attributes.

use super::Structure;
use super::site::{Site, require};
use super::{Image, Inode, Result};
use crate::Xattrs;
use crate::format::inode::{BASE_SIZE, flag};
use crate::format::xattr::{self, BlockHeader, Entry, Namespace};
use crate::format::{Le32, acl, get, zero_extended};
use crate::num::fit;

/// An attribute as it is stored.
pub struct Stored {
    pub site: Site,
    pub entry: Entry,
    pub name: Vec<u8>,
    /// With its padding, which the hash covers. Empty if the value has an inode of its own.
    pub padded_value: Vec<u8>,
}

/// The entries that start at `at`. Their values are placed from the start of `area`.
fn list(site: Site, area: &[u8], mut at: usize) -> Result<Vec<Stored>> {
    let (mut found, mut taken) = (Vec::new(), 0);
    let overrun = || site.damage("its list of attributes has no end");
    while get::<Le32>(area, at).ok_or_else(overrun)? != 0 {
        let entry: Entry = get(area, at).ok_or_else(overrun)?;
        let name =
            area[at + size_of::<Entry>()..].get(..entry.name_len.into()).ok_or_else(overrun)?;
        let len = entry.value_len.get() as usize;
        require!(site, len <= xattr::MAX_VALUE, "a value cannot have {len} bytes");
        let value = match (entry.value_inode.get(), len) {
            (0, 1..) => area
                .get(entry.value_offset.get().into()..)
                .and_then(|rest| rest.get(..xattr::value_size(len))),
            _ => Some(&[][..]),
        };
        let value = value.ok_or_else(|| site.damage("a value runs past its end"))?;
        taken += value.len();
        require!(site, taken <= area.len(), "its values overlap");
        at += xattr::entry_size(name);
        found.push(Stored { site, entry, name: name.into(), padded_value: value.into() });
    }
    Ok(found)
}

impl Inode {
    pub(super) fn own_xattrs(&self) -> Result<Vec<Stored>> {
        let start = BASE_SIZE + usize::from(self.raw().extra_size.get());
        if start == BASE_SIZE || get(&self.stored, start) != Some(Le32::new(xattr::MAGIC)) {
            return Ok(Vec::new());
        }
        list(self.site, &self.stored[start + size_of::<Le32>()..], 0)
    }
}

impl Image {
    /// The extended attributes that the kernel would list, as `getxattr` gives them.
    ///
    /// # Errors
    /// What holds them must be sound.
    pub fn xattrs(&self, inode: &Inode) -> Result<Xattrs> {
        let mut xattrs = Xattrs::default();
        let in_block = self.xattr_block(inode)?.map(|(_, list)| list).unwrap_or_default();
        // Of two with one name the kernel finds the one in the inode, so that is set last.
        for stored in in_block.iter().chain(&inode.own_xattrs()?) {
            if let Some(name) = xattr::join_name(stored.entry.namespace, &stored.name) {
                xattrs.set(name, self.xattr_value(stored)?);
            }
        }
        Ok(xattrs)
    }

    /// The count of references to an inode's block of attributes, and the attributes.
    pub(super) fn xattr_block(&self, inode: &Inode) -> Result<Option<(u32, Vec<Stored>)>> {
        let Some(number) = inode.xattr_block else { return Ok(None) };
        let site = inode.site_of(Structure::XattrBlock, number);
        let block = self.block(site)?;
        let header: BlockHeader = zero_extended(&block);
        require!(site, header.magic == xattr::MAGIC && header.blocks == 1, "its header is wrong");
        if let Some(seed) = self.checksums() {
            site.require_checksum(xattr::checksum_matches(seed, number, &block))?;
        }
        Ok(Some((header.references.get(), list(site, &block, size_of::<BlockHeader>())?)))
    }

    pub(super) fn value_inode(&self, stored: &Stored) -> Result<Option<Inode>> {
        let number = stored.entry.value_inode.get();
        if number == 0 {
            return Ok(None);
        }
        require!(
            stored.site,
            number <= self.geometry.inodes(),
            "a value is in inode {number}, which does not exist"
        );
        let inode = self.inode(number)?;
        let fits =
            inode.has(flag::XATTR_VALUE) && inode.size == u64::from(stored.entry.value_len.get());
        require!(stored.site, fits, "inode {number} does not hold its value");
        Ok(Some(inode))
    }

    /// All that an inode holds for an attribute.
    pub(super) fn value_of(&self, inode: &Inode) -> Result<Vec<u8>> {
        require!(
            inode.site,
            inode.size <= xattr::MAX_VALUE as u64,
            "a value cannot have {} bytes",
            inode.size
        );
        let mut value = vec![0; fit(inode.size)];
        self.content(inode)?.read_at(0, &mut value)?;
        // Such an inode keeps the checksum in place of its access time.
        inode
            .site
            .require_checksum(inode.raw().atime == xattr::value_checksum(self.seed, &value))?;
        Ok(value)
    }

    pub(super) fn xattr_value(&self, stored: &Stored) -> Result<Vec<u8>> {
        let value = match self.value_inode(stored)? {
            Some(inode) => self.value_of(&inode)?,
            None => stored.padded_value[..stored.entry.value_len.get() as usize].into(),
        };
        match xattr::is_acl(stored.entry.namespace) {
            true => acl::from_disk(&value).ok_or_else(|| stored.site.damage("an ACL is malformed")),
            false => Ok(value),
        }
    }

    /// The inline data that the inode's map has no room for.
    pub(super) fn inline_overflow(&self, inode: &Inode) -> Result<Vec<u8>> {
        let data = inode.own_xattrs()?.into_iter().find(|stored| {
            stored.entry.namespace == Namespace::System as u8
                && stored.name == xattr::INLINE_DATA_NAME
                && stored.entry.value_inode == 0
        });
        self.xattr_value(&data.ok_or_else(|| inode.site.damage("its inline data is missing"))?)
    }
}
