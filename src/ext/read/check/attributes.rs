//! Checks extended attributes, and the encryption context among them.

use super::{Census, Scope};
use crate::ext::format::inode::{BASE_SIZE, flag};
use crate::ext::format::xattr::{self, BlockHeader, entry_hash, signed_entry_hash};
use crate::ext::read::error::{Site, require};
use crate::ext::read::xattr::StoredXattr;
use crate::ext::read::{Image, Inode, Result, Structure};
use crate::util::{Escaped, Le32};
use crate::{Feature, Purpose};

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

/// The part of an encryption context that a directory and all files in it share: the version, the
/// modes, the flags and the key's identifier.
#[derive(PartialEq, Eq)]
pub(crate) struct Policy(Vec<u8>);

impl Image {
    /// The policy of an inode, if it is encrypted.
    pub(super) fn encryption_policy(&self, inode: &Inode) -> Result<Option<Box<Policy>>> {
        if !inode.has(flag::ENCRYPTED) {
            return Ok(None);
        }
        let in_block = self.xattr_block(inode)?.map(|(_, list)| list).unwrap_or_default();
        // debugfs stores the context without a namespace, and e2fsck finds it there too.
        let (namespace, name) = xattr::ENCRYPTION_CONTEXT;
        let is_context =
            |it: &StoredXattr| it.name == name && [0, namespace].contains(&it.entry.namespace);
        let stored = inode.own_xattrs()?.into_iter().chain(in_block).find(is_context);
        let missing = || inode.site.damage("it is encrypted, and has no encryption context");
        let context = self.xattr_value(&stored.ok_or_else(missing)?)?;
        // `fscrypt_context_v1` and `fscrypt_context_v2` both end in a nonce of 16 bytes, and the
        // second has four more bytes before the identifier.
        let shared = match (context.first(), context.len()) {
            (Some(1), 28) => context[..12].into(),
            (Some(2), 40) => [&context[..4], &context[8..24]].concat(),
            (None | Some(0..=2), _) => {
                return Err(inode.site.damage("its encryption context is malformed"));
            }
            // Nothing is known of later versions.
            (Some(_), _) => Vec::new(),
        };
        Ok(Some(Policy(shared).into()))
    }
}

impl Census<'_> {
    pub(super) fn add_xattrs(&mut self, inode: &Inode) -> Result<Charge> {
        let start = BASE_SIZE + usize::from(inode.raw().extra_size.get()) + size_of::<Le32>();
        let room = inode.stored.len().saturating_sub(start);
        let own = self.add_attributes(&inode.own_xattrs()?, 0, room)?;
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
        let len = self.image.geometry.block_size.len();
        let mut charge = self.add_attributes(&list, size_of::<BlockHeader>(), len)?;
        charge.clusters += 1;
        let site = inode.site_of(Structure::XattrBlock, block);
        self.xattr_blocks.insert(block, SharedBlock { site, stated, found: 1, charge });
        self.claim(block..block + 1, Purpose::OtherMetadata, Some(inode.number));
        Ok(charge)
    }

    /// `first` and `len` are as for [`check_layout`].
    fn add_attributes(&mut self, list: &[StoredXattr], first: usize, len: usize) -> Result<Charge> {
        let (image, geometry) = (self.image, &self.image.geometry);
        let mut charge = Charge::default();
        if self.scope == Scope::Ownership {
            return Ok(charge);
        }
        check_layout(list, first, len)?;
        for stored in list {
            let (site, name) = (stored.site, Escaped(&stored.name));
            let named = stored.entry.namespace != 0 || site.structure == Structure::Inode;
            require!(site, named, "attribute `{name}` has no namespace");
            if let Some(inode) = image.value_inode(stored)? {
                let feature = Feature::EaInode;
                require!(site, image.has(feature), "attribute `{name}` needs feature {feature}");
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

/// Checks that no two of the entries and values share a byte. The entries start at byte `first` of
/// an area of `len` bytes.
fn check_layout(list: &[StoredXattr], first: usize, len: usize) -> Result<()> {
    let entries: usize = list.iter().map(|stored| xattr::entry_size(&stored.name)).sum();
    let mut end = first + entries + xattr::TERMINATOR_SIZE;
    let mut by_offset = Vec::from_iter(list);
    by_offset.sort_unstable_by_key(|stored| stored.entry.value_offset.get());
    for StoredXattr { site, entry, name, padded_value } in by_offset {
        let (start, name) = (usize::from(entry.value_offset.get()), Escaped(name));
        require!(site, start <= len, "the value of attribute `{name}` starts past the end");
        if !padded_value.is_empty() {
            require!(site, end <= start, "the value of attribute `{name}` overlaps something else");
            end = start + padded_value.len();
        }
    }
    Ok(())
}

/// Checks `e_hash`. Inside an inode it may be zero, which means that it was never computed.
fn check_hash(stored: &StoredXattr, value: &[u8]) -> Result<()> {
    let (name, hash) = (&stored.name, stored.entry.hash.get());
    let sound = (hash == 0 && stored.site.structure == Structure::Inode)
        || [entry_hash(name, value), signed_entry_hash(name, value)].contains(&hash);
    require!(stored.site, sound, "the hash of attribute `{}` is wrong", Escaped(name));
    Ok(())
}
