//! Extended attributes, at the end of an inode and in a block.

use super::PartWriter;
use crate::Result;
use crate::ext::format::Block;
use crate::ext::format::xattr::{self, BlockHeader, Entry, Namespace};
use crate::ext::plan::inventory::xattrs::Attribute;
use crate::util::{Le16, Le32, fit, put};
use zerocopy::FromZeros;

impl PartWriter<'_> {
    pub(super) fn xattr_block(&self, index: usize, at: Block, block: &mut [u8]) -> Result<()> {
        let shared = &self.fs.inventory.xattrs.blocks[index];
        if self.old_xattr_block(shared, at, block)? {
            return Ok(());
        }
        let hashes =
            self.xattr_list(shared.attributes.iter(), true, block, size_of::<BlockHeader>());
        let header = BlockHeader {
            magic: xattr::MAGIC.into(),
            references: shared.references.into(),
            blocks: 1.into(),
            hash: xattr::block_hash(&hashes).into(),
            ..BlockHeader::new_zeroed()
        };
        put(block, 0, &header);
        if let Some(seed) = self.checksums() {
            xattr::set_checksum(seed, at, block);
        }
        Ok(())
    }

    /// Fills the space for attributes at the end of an inode. `inline` is the part of its inline
    /// data that does not fit `i_block`.
    pub(super) fn xattrs_in_inode(
        &self,
        attributes: &[Attribute<'_>],
        inline: Option<&[u8]>,
        area: &mut [u8],
    ) {
        let data = inline.map(|bytes| Attribute {
            namespace: Namespace::System as u8,
            name: xattr::INLINE_DATA_NAME,
            value: bytes.into(),
            own_inode: None,
        });
        if data.is_some() || !attributes.is_empty() {
            put(area, 0, &Le32::new(xattr::MAGIC));
            self.xattr_list(
                data.iter().chain(attributes),
                false,
                &mut area[size_of::<Le32>()..],
                0,
            );
        }
    }

    /// Writes entries from `start` upward and their values from the end downward, and returns the
    /// entries' hashes. The kernel does not keep the hashes inside an inode up to date, so those
    /// are left zero unless the value has its own inode.
    fn xattr_list<'a>(
        &self,
        attributes: impl Iterator<Item = &'a Attribute<'a>>,
        hashed: bool,
        area: &mut [u8],
        start: usize,
    ) -> Vec<u32> {
        let (mut entry_at, mut value_at, mut hashes) = (start, area.len(), Vec::new());
        for Attribute { namespace, name, value, own_inode } in attributes {
            let mut entry = Entry {
                name_len: fit(name.len()),
                namespace: *namespace,
                value_len: Le32::new(fit(value.len())),
                ..Entry::new_zeroed()
            };
            if let Some(index) = own_inode {
                entry.value_inode = self.fs.inventory.value_inodes[*index].0.into();
                entry.hash =
                    xattr::entry_hash(name, &xattr::value_checksum(self.seed, value).to_le_bytes())
                        .into();
            } else {
                if !value.is_empty() {
                    value_at -= xattr::value_size(value.len());
                    entry.value_offset = Le16::new(fit(value_at));
                    put(area, value_at, &**value);
                }
                if hashed {
                    entry.hash = xattr::entry_hash(name, value).into();
                }
            }
            put(area, entry_at, &entry);
            put(area, entry_at + size_of::<Entry>(), *name);
            entry_at += xattr::entry_size(name);
            hashes.push(entry.hash.get());
        }
        hashes
    }
}
