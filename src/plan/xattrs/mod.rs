//! Where each extended attribute goes: in the inode, in a block that inodes share, or, for its
//! value, in an inode of its own.

mod encode;
mod packing;

use super::settings::Settings;
use super::shapes::XattrPlace;
use crate::Limit;
use crate::error::Lift;
use crate::format::xattr::{self, Namespace};
use crate::format::{acl, inode};
use crate::{Feature, Node, Xattrs};
use encode::{check_owner, encode, refuse};
use packing::choose;
use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Attribute<'t> {
    pub namespace: Namespace,
    pub name: &'t [u8],
    /// As ext4 stores it.
    pub value: Cow<'t, [u8]>,
    /// The value's place among [`Store::values`], if it has an inode of its own.
    pub own_inode: Option<usize>,
}

impl Attribute<'_> {
    fn size(&self) -> usize {
        let value = if self.own_inode.is_some() { 0 } else { xattr::value_size(self.value.len()) };
        xattr::entry_size(self.name) + value
    }
}

/// One set of attributes, split. Nodes with equal sets share this.
#[derive(Debug)]
pub struct Split<'t> {
    pub in_inode: Vec<Attribute<'t>>,
    /// In the order that a block must keep.
    pub in_block: Arc<[Attribute<'t>]>,
}

impl Split<'_> {
    /// The lengths of the values that have inodes of their own, which count as the owner's usage.
    pub fn outside_values(&self) -> impl Iterator<Item = u64> {
        let all = self.in_inode.iter().chain(&*self.in_block);
        all.filter(|a| a.own_inode.is_some()).map(|a| a.value.len() as u64)
    }
}

/// A node's attributes.
#[derive(Clone, Debug)]
pub struct Assigned<'t> {
    pub split: Arc<Split<'t>>,
    /// Its place among [`Store::blocks`].
    pub block: Option<u32>,
}

#[derive(Debug)]
pub struct SharedBlock<'t> {
    pub attributes: Arc<[Attribute<'t>]>,
    pub references: u32,
}

#[derive(Debug)]
pub struct Value<'t> {
    pub bytes: Cow<'t, [u8]>,
    /// How many entries, in inodes and blocks, point to it.
    pub references: u64,
}

#[derive(Debug, Default)]
pub struct Store<'t> {
    pub blocks: Vec<SharedBlock<'t>>,
    pub values: Vec<Value<'t>>,
    splits: HashMap<(&'t Xattrs, Option<XattrPlace>), Arc<Split<'t>>>,
    latest_blocks: HashMap<Arc<[Attribute<'t>]>, u32>,
    value_places: HashMap<Cow<'t, [u8]>, usize>,
}

/// The attributes that are stored: all but empty ACLs.
pub fn stored(xattrs: &Xattrs) -> impl Iterator<Item = (&[u8], &[u8])> {
    xattrs.iter().filter(|(name, value)| !acl::is_empty(name, value))
}

/// The room for entries and values in an inode.
fn inode_room(s: &Settings) -> usize {
    s.inode_size()
        .saturating_sub(size_of::<inode::Inode>() + size_of::<u32>() + xattr::TERMINATOR_SIZE)
}

/// How long a `system.data` the inode has room for beside its attributes, if any.
pub fn inline_room(s: &Settings, assigned: Option<&Assigned<'_>>) -> Option<usize> {
    let used = assigned.map_or(0, |a| a.split.in_inode.iter().map(Attribute::size).sum());
    let room = inode_room(s).checked_sub(used + xattr::entry_size(xattr::INLINE_DATA_NAME));
    room.filter(|_| s.has(Feature::InlineData))
}

impl<'t> Store<'t> {
    pub fn assign(
        &mut self,
        s: &Settings,
        node: &'t Node,
        place: Option<XattrPlace>,
    ) -> Result<Option<Assigned<'t>>, Limit> {
        let xattrs = &node.attributes.xattrs;
        if stored(xattrs).next().is_none() {
            return Ok(None);
        }
        let split = match self.splits.get(&(xattrs, place)) {
            Some(split) => split.clone(),
            None => {
                let split = Arc::new(self.split(s, xattrs, place)?);
                self.splits.insert((xattrs, place), split.clone());
                split
            }
        };
        check_owner(node, &split)?;
        self.refer(&split.in_inode);
        let block = (!split.in_block.is_empty()).then(|| self.share(&split.in_block));
        Ok(Some(Assigned { split, block }))
    }

    fn refer(&mut self, attributes: &[Attribute<'t>]) {
        for place in attributes.iter().filter_map(|attribute| attribute.own_inode) {
            self.values[place].references += 1;
        }
    }

    fn share(&mut self, attributes: &Arc<[Attribute<'t>]>) -> u32 {
        if let Some(&place) = self.latest_blocks.get(attributes) {
            let block = &mut self.blocks[place as usize];
            if block.references < xattr::MAX_REFERENCES {
                block.references += 1;
                return place;
            }
        }
        let place = crate::num::fit(self.blocks.len());
        self.blocks.push(SharedBlock { attributes: attributes.clone(), references: 1 });
        self.latest_blocks.insert(attributes.clone(), place);
        self.refer(attributes);
        place
    }

    fn split(
        &mut self,
        s: &Settings,
        xattrs: &'t Xattrs,
        place: Option<XattrPlace>,
    ) -> Result<Split<'t>, Limit> {
        let mut listed = 0;
        let encoded = stored(xattrs).map(|(name, value)| {
            listed += name.len() + 1;
            Ok((name, encode(s, name, value, listed)?))
        });
        let mut all = encoded.collect::<Result<Vec<_>, Limit>>()?;
        all.sort_by_key(|(_, attribute)| attribute.size());
        let block_room =
            s.block_size.len() - size_of::<xattr::BlockHeader>() - xattr::TERMINATOR_SIZE;
        let (inode_room, block_room) = match place {
            Some(XattrPlace::Inode) => (inode_room(s), 0),
            Some(XattrPlace::Block) => (0, block_room),
            Some(XattrPlace::OwnInode) | None => (inode_room(s), block_room),
        };
        if place == Some(XattrPlace::OwnInode) {
            super::limit::needs(s, true, "a value in an inode of its own", Feature::EaInode)?;
            for (_, attribute) in
                all.iter_mut().filter(|(_, attribute)| !attribute.value.is_empty())
            {
                attribute.own_inode = Some(self.value_place(attribute.value.clone()));
            }
        }
        let mut largest = (0..all.len()).rev();
        let in_inode = loop {
            let sizes: Vec<_> = all.iter().map(|(_, attribute)| attribute.size()).collect();
            if let Some(chosen) = choose(&sizes, inode_room, block_room) {
                break chosen;
            }
            match largest.find(|&at| !all[at].1.value.is_empty()) {
                Some(at) if s.has(Feature::EaInode) => {
                    all[at].1.own_inode = Some(self.value_place(all[at].1.value.clone()));
                }
                at => {
                    let lift =
                        if at.is_some() { Lift::UseEaInode } else { Lift::LargerBlocksOrInodes };
                    let reason = "a file's xattrs must fit in its inode and one block";
                    return Err(refuse(all[all.len() - 1].0, reason, Some(lift)));
                }
            }
        };
        let mut places = [Vec::new(), Vec::new()];
        for ((_, attribute), inside) in all.into_iter().zip(in_inode) {
            places[usize::from(inside)].push(attribute);
        }
        let [mut in_block, in_inode] = places;
        in_block.sort_by_key(|a| (a.namespace, a.name.len(), a.name));
        Ok(Split { in_inode, in_block: in_block.into() })
    }

    fn value_place(&mut self, bytes: Cow<'t, [u8]>) -> usize {
        *self.value_places.entry(bytes.clone()).or_insert_with(|| {
            self.values.push(Value { bytes, references: 0 });
            self.values.len() - 1
        })
    }
}
