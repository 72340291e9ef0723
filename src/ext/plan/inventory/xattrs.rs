//! Converts extended attributes to the form that ext4 stores, and decides where each goes: in the
//! inode, or in an xattr block that inodes share. With `ea_inode`, its value may go in an inode of
//! its own.

use super::XattrLocation;
use crate::diag::error::Lift;
use crate::ext::format::xattr::{self, Namespace};
use crate::ext::format::{Block, InodeNumber, acl, inode};
use crate::ext::old::{OldImage, OldValue, OldXattr, OldXattrs};
use crate::ext::plan::limit;
use crate::ext::plan::policy::choose;
use crate::ext::plan::settings::Settings;
use crate::ext::survey::BaseInodeId;
use crate::{Feature, Kind, Limit, Node, Xattrs};
use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Attribute<'t> {
    /// `e_name_index`.
    pub namespace: u8,
    pub name: &'t [u8],
    /// The value as ext4 stores it, which for an ACL differs from what `getxattr` gives.
    pub value: Cow<'t, [u8]>,
    /// If the value has an inode of its own, its index among the store's values.
    pub own_inode: Option<usize>,
}

impl Attribute<'_> {
    /// The bytes that it takes in an inode or a block.
    pub(super) fn size(&self) -> usize {
        let value = if self.own_inode.is_some() { 0 } else { xattr::value_size(self.value.len()) };
        xattr::entry_size(self.name) + value
    }
}

/// One set of attributes, split between the inode and an xattr block. Nodes with equal sets share
/// this.
#[derive(Debug)]
pub(crate) struct Split<'t> {
    pub in_inode: Vec<Attribute<'t>>,
    /// Sorted by namespace, length of name, and name, as the kernel expects in a block.
    pub in_block: Arc<[Attribute<'t>]>,
}

impl Split<'_> {
    /// The lengths of the values that have inodes of their own, which count as the owner's usage.
    pub(crate) fn outside_values(&self) -> impl Iterator<Item = u64> {
        let all = self.in_inode.iter().chain(&*self.in_block);
        all.filter(|a| a.own_inode.is_some()).map(|a| a.value.len() as u64)
    }
}

/// The attributes that are stored: all but empty ACLs.
pub(crate) fn stored(xattrs: &Xattrs) -> impl Iterator<Item = (&[u8], &[u8])> {
    xattrs.iter().filter(|(name, value)| !acl::is_empty(name, value))
}

pub(crate) fn refuse(name: &[u8], reason: &'static str, lift: Option<Lift>) -> Limit {
    Limit::xattr(name, reason, lift)
}

/// `listed` is the length of the list that `listxattr` gives, up to and including this name.
pub(crate) fn encode<'t>(
    settings: &Settings,
    name: &'t [u8],
    value: &'t [u8],
    listed: usize,
) -> Result<Attribute<'t>, Limit> {
    let no = |reason| refuse(name, reason, None);
    if !settings.has(Feature::ExtAttr) {
        return Err(refuse(name, "feature ext_attr is off", Some(Lift::UseExtAttr)));
    }
    let (namespace, rest) = xattr::split_name(name).ok_or_else(|| {
        no("ext4 holds ACLs and names that start with user., trusted. or security.")
    })?;
    if name.len() > xattr::MAX_NAME
        || value.len() > xattr::MAX_VALUE
        || listed > xattr::MAX_NAME_LIST
    {
        return Err(no(
            "Linux allows names of 255 bytes, values of 64 KiB, and 64 KiB of names on a file",
        ));
    }
    let value = match namespace {
        Namespace::AccessAcl | Namespace::DefaultAcl => acl::to_disk(value).map_err(no)?.into(),
        _ => value.into(),
    };
    Ok(Attribute { namespace: namespace as u8, name: rest, value, own_inode: None })
}

/// An attribute of an edited image, with its value in its entry.
fn old_attribute<'t>(image: &'t OldImage, old: &'t OldXattr) -> Attribute<'t> {
    let value = old.value_inode.map_or(&old.value, |number| &image.values[&number].bytes);
    Attribute {
        namespace: old.namespace,
        name: &old.name,
        value: Cow::Borrowed(value),
        own_inode: None,
    }
}

/// Refuses what the kernel would not show on this kind of node.
fn check_owner(node: &Node, split: &Split<'_>) -> Result<(), Limit> {
    for (name, _) in stored(&node.attributes.xattrs) {
        let reason = match (xattr::split_name(name).map(|(namespace, _)| namespace), &node.kind) {
            (_, Kind::Directory) => continue,
            (Some(Namespace::DefaultAcl), _) => "only a directory has a default ACL",
            (_, Kind::File(_)) => continue,
            (Some(Namespace::User), _) => "Linux shows it only on regular files and directories",
            (Some(Namespace::AccessAcl), Kind::Symlink(_)) => "a symlink has no ACL",
            // Before 6.17, the kernel recognises a fast symlink by its `i_blocks`, which such a
            // value raises.
            (_, Kind::Symlink(target))
                if target.len() < inode::MAP_SIZE && split.outside_values().next().is_some() =>
            {
                let reason = "Linux misreads a short symlink whose xattrs outgrow a block";
                return Err(refuse(name, reason, Some(Lift::LargerBlocksOrInodes)));
            }
            _ => continue,
        };
        return Err(refuse(name, reason, None));
    }
    Ok(())
}

/// A node's attributes.
#[derive(Clone, Debug)]
pub(crate) struct Assigned<'t> {
    pub split: Arc<Split<'t>>,
    /// The index of its xattr block in [`Store::blocks`].
    pub block: Option<u32>,
}

#[derive(Debug)]
pub(crate) struct SharedBlock<'t> {
    pub attributes: Arc<[Attribute<'t>]>,
    pub references: u32,
    /// Where it lies in the base image.
    pub base_block: Option<Block>,
    /// Whether an edit has left that block's attributes as they are.
    pub is_carried: bool,
}

#[derive(Debug)]
pub(crate) struct Value<'t> {
    pub bytes: Cow<'t, [u8]>,
    /// How many entries, in inodes and blocks, point to it.
    pub references: u64,
    /// Its inode in an edited image, if another inode there holds the same bytes.
    pub duplicate: Option<BaseInodeId>,
}

#[derive(Debug, Default)]
pub(crate) struct Store<'t> {
    pub blocks: Vec<SharedBlock<'t>>,
    pub values: Vec<Value<'t>>,
    splits: HashMap<(&'t Xattrs, Option<XattrLocation>), Arc<Split<'t>>>,
    /// The newest block for each list of attributes. A block that has reached the most references
    /// is followed by a copy.
    latest_blocks: HashMap<Arc<[Attribute<'t>]>, u32>,
    value_indexes: HashMap<Cow<'t, [u8]>, usize>,
    /// The splits of an edited image, by the address of each [`OldXattrs`].
    old_splits: HashMap<usize, Arc<Split<'t>>>,
    /// The indexes of its values, by their inodes.
    old_values: HashMap<InodeNumber, usize>,
}

/// The attributes that an inode has in an edited image.
pub(crate) type Stored<'t> = (&'t OldImage, &'t OldXattrs);

/// An inode's use of an xattr block, for [`Store::regroup`].
pub(crate) struct BlockUser<'a> {
    /// The index of its block in [`Store::blocks`].
    pub index: &'a mut u32,
    /// The block that it had in the base.
    pub base_block: Option<Block>,
    /// Whether an edit leaves its attributes as they are stored.
    pub is_carried: bool,
}

/// The bytes for attribute entries and values at the end of an inode.
fn inode_room(settings: &Settings) -> usize {
    settings
        .inode_size()
        .saturating_sub(size_of::<inode::Inode>() + size_of::<u32>() + xattr::TERMINATOR_SIZE)
}

/// The longest value of `system.data` that fits in the inode beside its attributes. It is `None` if
/// the inode cannot have inline data.
pub(crate) fn inline_room(settings: &Settings, assigned: Option<&Assigned<'_>>) -> Option<usize> {
    let used = assigned.map_or(0, |a| a.split.in_inode.iter().map(Attribute::size).sum());
    let room = inode_room(settings).checked_sub(used + xattr::entry_size(xattr::INLINE_DATA_NAME));
    room.filter(|_| settings.has(Feature::InlineData))
}

impl<'t> Store<'t> {
    /// Stores the attributes of a node, with those of its `old` inode that a node cannot have.
    pub(crate) fn assign(
        &mut self,
        settings: &Settings,
        node: &'t Node,
        location: Option<XattrLocation>,
        old: Option<Stored<'t>>,
    ) -> Result<Option<Assigned<'t>>, Limit> {
        let xattrs = &node.attributes.xattrs;
        let old = old.filter(|(_, old)| old.unlisted().next().is_some());
        if stored(xattrs).next().is_none() && old.is_none() {
            return Ok(None);
        }
        let split = match self.splits.get(&(xattrs, location)).filter(|_| old.is_none()) {
            Some(split) => split.clone(),
            None => {
                let split = Arc::new(self.split(settings, xattrs, location, old)?);
                if old.is_none() {
                    self.splits.insert((xattrs, location), split.clone());
                }
                split
            }
        };
        check_owner(node, &split)?;
        self.refer(&split.in_inode);
        let block = (!split.in_block.is_empty()).then(|| self.share(&split.in_block));
        Ok(Some(Assigned { split, block }))
    }

    /// Stores attributes that an edit leaves where they are.
    pub(crate) fn assign_old(&mut self, (image, old): Stored<'t>) -> Assigned<'t> {
        let key = std::ptr::from_ref(old).addr();
        let split = self.old_splits.get(&key).cloned().unwrap_or_else(|| {
            let mut convert = |it: &'t OldXattr| Attribute {
                own_inode: it.value_inode.map(|number| self.old_value_index(image, number)),
                ..old_attribute(image, it)
            };
            let in_inode = old.in_inode.iter().map(&mut convert).collect();
            let in_block = old.in_block.iter().flatten().map(convert).collect();
            self.old_splits.entry(key).or_insert(Arc::new(Split { in_inode, in_block })).clone()
        });
        self.refer(&split.in_inode);
        let block = old.in_block.is_some().then(|| self.share(&split.in_block));
        Assigned { split, block }
    }

    fn old_value_index(&mut self, image: &'t OldImage, number: InodeNumber) -> usize {
        if let Some(&index) = self.old_values.get(&number) {
            return index;
        }
        let OldValue { id, bytes, is_duplicate } = &image.values[&number];
        let index = if *is_duplicate {
            self.values.push(Value {
                bytes: Cow::Borrowed(bytes),
                references: 0,
                duplicate: Some(*id),
            });
            self.values.len() - 1
        } else {
            self.value_index(Cow::Borrowed(bytes))
        };
        *self.old_values.entry(number).or_insert(index)
    }

    fn refer(&mut self, attributes: &[Attribute<'t>]) {
        for index in attributes.iter().filter_map(|attribute| attribute.own_inode) {
            self.values[index].references += 1;
        }
    }

    /// Returns the index of a block that holds these attributes, and counts one more reference to
    /// it.
    fn share(&mut self, attributes: &Arc<[Attribute<'t>]>) -> u32 {
        if let Some(&index) = self.latest_blocks.get(attributes) {
            let block = &mut self.blocks[index as usize];
            if block.references < xattr::MAX_REFERENCES {
                block.references += 1;
                return index;
            }
        }
        let index = crate::util::num::fit(self.blocks.len());
        self.blocks.push(SharedBlock {
            attributes: attributes.clone(),
            references: 1,
            base_block: None,
            is_carried: false,
        });
        self.latest_blocks.insert(attributes.clone(), index);
        self.refer(attributes);
        index
    }

    /// Shares the blocks out again, so that inodes which had one block in a base image keep it.
    ///
    /// Where the users of an old block now differ, it goes to those that an edit leaves alone, or
    /// else to the attributes that most of them have.
    pub(crate) fn regroup(&mut self, users: Vec<BlockUser<'_>>) {
        let old = std::mem::take(&mut self.blocks);
        let values = old.iter().flat_map(|block| &*block.attributes).filter_map(|a| a.own_inode);
        values.for_each(|index| self.values[index].references -= 1);
        // Copies of one block count as the last of them.
        let same: Vec<u32> =
            old.iter().map(|block| self.latest_blocks[&block.attributes]).collect();
        self.latest_blocks.clear();
        let mut votes = BTreeMap::<Block, BTreeMap<u32, (bool, u64)>>::new();
        for BlockUser { index, base_block, is_carried } in &users {
            if let Some(base_block) = base_block {
                let vote = votes
                    .entry(*base_block)
                    .or_default()
                    .entry(same[**index as usize])
                    .or_default();
                *vote = (vote.0 || *is_carried, vote.1 + 1);
            }
        }
        let mut kept = HashMap::new();
        for (base_block, votes) in votes {
            let Some((winner, (is_carried, _))) = votes.into_iter().max_by_key(|&(_, vote)| vote)
            else {
                continue;
            };
            let attributes = old[winner as usize].attributes.clone();
            let index: u32 = crate::util::num::fit(self.blocks.len());
            kept.insert((base_block, winner), index);
            self.refer(&attributes);
            self.latest_blocks.insert(attributes.clone(), index);
            self.blocks.push(SharedBlock {
                attributes,
                references: 0,
                base_block: Some(base_block),
                is_carried,
            });
        }
        let mut others = Vec::new();
        for BlockUser { index, base_block, is_carried } in users {
            match base_block.and_then(|base_block| kept.get(&(base_block, same[*index as usize]))) {
                Some(&at)
                    if is_carried
                        || self.blocks[at as usize].references < xattr::MAX_REFERENCES =>
                {
                    self.blocks[at as usize].references += 1;
                    *index = at;
                }
                _ => others.push(index),
            }
        }
        for index in others {
            *index = self.share(&old[*index as usize].attributes);
        }
    }

    /// Shares attributes out between the inode and one block. While they do not fit, the largest
    /// value that is left moves to an inode of its own.
    fn split(
        &mut self,
        settings: &Settings,
        xattrs: &'t Xattrs,
        location: Option<XattrLocation>,
        old: Option<Stored<'t>>,
    ) -> Result<Split<'t>, Limit> {
        let mut listed = 0;
        let encoded = stored(xattrs).map(|(name, value)| {
            listed += name.len() + 1;
            Ok((name, encode(settings, name, value, listed)?))
        });
        let mut all = encoded.collect::<Result<Vec<_>, Limit>>()?;
        if let Some((image, old)) = old {
            all.extend(old.unlisted().map(|it| (&*it.name, old_attribute(image, it))));
            if let (false, Some((name, _))) = (settings.has(Feature::ExtAttr), all.first()) {
                return Err(refuse(name, "feature ext_attr is off", Some(Lift::UseExtAttr)));
            }
        }
        all.sort_by_key(|(_, attribute)| attribute.size());
        let block_room =
            settings.block_size.len() - size_of::<xattr::BlockHeader>() - xattr::TERMINATOR_SIZE;
        let (inode_room, block_room) = match location {
            Some(XattrLocation::Inode) => (inode_room(settings), 0),
            Some(XattrLocation::Block) => (0, block_room),
            Some(XattrLocation::OwnInode) | None => (inode_room(settings), block_room),
        };
        if location == Some(XattrLocation::OwnInode) {
            limit::needs(settings, true, "a value in an inode of its own", Feature::EaInode)?;
            for (_, attribute) in
                all.iter_mut().filter(|(_, attribute)| !attribute.value.is_empty())
            {
                attribute.own_inode = Some(self.value_index(attribute.value.clone()));
            }
        }
        let mut largest = (0..all.len()).rev();
        let in_inode = loop {
            let sizes: Vec<_> = all.iter().map(|(_, attribute)| attribute.size()).collect();
            if let Some(chosen) = choose(&sizes, inode_room, block_room) {
                break chosen;
            }
            match largest.find(|&at| !all[at].1.value.is_empty()) {
                Some(at) if settings.has(Feature::EaInode) => {
                    all[at].1.own_inode = Some(self.value_index(all[at].1.value.clone()));
                }
                at => {
                    let lift =
                        if at.is_some() { Lift::UseEaInode } else { Lift::LargerBlocksOrInodes };
                    let reason = "a file's xattrs must fit in its inode and one block";
                    return Err(refuse(all[all.len() - 1].0, reason, Some(lift)));
                }
            }
        };
        let mut halves = [Vec::new(), Vec::new()];
        for ((_, attribute), inside) in all.into_iter().zip(in_inode) {
            halves[usize::from(inside)].push(attribute);
        }
        let [mut in_block, in_inode] = halves;
        in_block.sort_by_key(|a| (a.namespace, a.name.len(), a.name));
        Ok(Split { in_inode, in_block: in_block.into() })
    }

    fn value_index(&mut self, bytes: Cow<'t, [u8]>) -> usize {
        *self.value_indexes.entry(bytes.clone()).or_insert_with(|| {
            self.values.push(Value { bytes, references: 0, duplicate: None });
            self.values.len() - 1
        })
    }
}
