//! Extended attributes.

use super::error::{Site, require};
use super::{Image, Inode, Result, Structure};
use crate::Xattrs;
use crate::ext::format::acl;
use crate::ext::format::inode::{BASE_SIZE, flag};
use crate::ext::format::xattr::{self, BlockHeader, Entry, Namespace};
use crate::util::{Le32, fit, get, zero_extended};

/// An attribute as it is stored.
pub(crate) struct StoredXattr {
    pub site: Site,
    pub entry: Entry,
    pub name: Vec<u8>,
    /// The value with its padding, which `e_hash` covers. It is empty if the value has its own
    /// inode.
    pub padded_value: Vec<u8>,
}

impl StoredXattr {
    pub(super) fn is_inline_data(&self) -> bool {
        self.entry.namespace == Namespace::System as u8
            && self.name == xattr::INLINE_DATA_NAME
            && self.entry.value_inode == 0
    }
}

/// Parses the list of entries that starts at byte `at`. Each `e_value_offs` counts from the start
/// of `area`.
fn list(site: Site, area: &[u8], mut at: usize) -> Result<Vec<StoredXattr>> {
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
        found.push(StoredXattr { site, entry, name: name.into(), padded_value: value.into() });
    }
    Ok(found)
}

impl Inode {
    /// The attributes that are stored inside the inode.
    pub(super) fn own_xattrs(&self) -> Result<Vec<StoredXattr>> {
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
    /// Fails if the attributes, their block, or an inode that holds a value is damaged.
    pub fn xattrs(&self, inode: &Inode) -> Result<Xattrs> {
        self.all_xattrs(inode).map(|(listed, _)| listed)
    }

    /// [`Image::xattrs`], and the names without prefix of those that the kernel would not list.
    pub(super) fn all_xattrs(&self, inode: &Inode) -> Result<(Xattrs, Vec<Vec<u8>>)> {
        let (mut xattrs, mut unlisted) = (Xattrs::default(), Vec::new());
        let in_block = self.xattr_block(inode)?.map(|(_, list)| list).unwrap_or_default();
        // If a name is both in the inode and in the block, the kernel uses the value in the inode.
        // That value is therefore set last.
        for stored in in_block.iter().chain(&inode.own_xattrs()?) {
            if let Some(name) = xattr::join_name(stored.entry.namespace, &stored.name) {
                xattrs.set(name, self.xattr_value(stored)?);
            } else if !stored.is_inline_data() {
                unlisted.push(stored.name.clone());
            }
        }
        Ok((xattrs, unlisted))
    }

    /// The `h_refcount` and the attributes of an inode's xattr block, if it has one.
    pub(super) fn xattr_block(&self, inode: &Inode) -> Result<Option<(u32, Vec<StoredXattr>)>> {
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

    /// The inode that holds an attribute's value, if the value has its own inode.
    pub(super) fn value_inode(&self, stored: &StoredXattr) -> Result<Option<Inode>> {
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

    /// The value that an inode with `EXT4_EA_INODE_FL` holds.
    pub(super) fn value_of(&self, inode: &Inode) -> Result<Vec<u8>> {
        require!(
            inode.site,
            inode.size <= xattr::MAX_VALUE as u64,
            "a value cannot have {} bytes",
            inode.size
        );
        let mut value = vec![0; fit(inode.size)];
        self.content(inode)?.read_at(0, &mut value)?;
        // The value's checksum is stored in `i_atime`.
        inode
            .site
            .require_checksum(inode.raw().atime == xattr::value_checksum(self.seed, &value))?;
        Ok(value)
    }

    pub(super) fn xattr_value(&self, stored: &StoredXattr) -> Result<Vec<u8>> {
        let value = match self.value_inode(stored)? {
            Some(inode) => self.value_of(&inode)?,
            None => stored.padded_value[..stored.entry.value_len.get() as usize].into(),
        };
        match xattr::is_acl(stored.entry.namespace) {
            true => acl::from_disk(&value).ok_or_else(|| stored.site.damage("an ACL is malformed")),
            false => Ok(value),
        }
    }

    /// The value of `system.data`: the inline data for which `i_block` has no room.
    pub(super) fn inline_overflow(&self, inode: &Inode) -> Result<Vec<u8>> {
        let data = inode.own_xattrs()?.into_iter().find(StoredXattr::is_inline_data);
        self.xattr_value(&data.ok_or_else(|| inode.site.damage("its inline data is missing"))?)
    }
}
