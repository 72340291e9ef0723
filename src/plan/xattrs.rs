//! Where each extended attribute goes: in the inode, in a block that inodes share, or, for its
//! value, in an inode of its own.

use super::limit::Limit;
use super::settings::Settings;
use super::shapes::XattrPlace;
use crate::format::xattr::{self, Namespace};
use crate::format::{acl, inode};
use crate::{Feature, Kind, Node, Xattrs};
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

fn refuse(name: &[u8], reason: &'static str, lift: Option<&'static str>) -> Limit {
    Limit::Xattr { name: name.into(), reason, lift }
}

impl<'t> Store<'t> {
    pub fn assign(
        &mut self,
        s: &Settings,
        node: &'t Node,
        place: Option<XattrPlace>,
    ) -> Result<Option<Assigned<'t>>, Limit> {
        let xattrs = &node.attributes.xattrs;
        if xattrs.is_empty() {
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
        let encoded = xattrs.iter().map(|(name, value)| {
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
                    let lift = if at.is_some() { "-O ea_inode" } else { "a larger -b or -I" };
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

/// `listed` is the length of the file's list of names up to this one.
fn encode<'t>(
    s: &Settings,
    name: &'t [u8],
    value: &'t [u8],
    listed: usize,
) -> Result<Attribute<'t>, Limit> {
    let no = |reason| refuse(name, reason, None);
    if !s.has(Feature::ExtAttr) {
        return Err(refuse(name, "feature ext_attr is off", Some("-O ext_attr")));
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
    Ok(Attribute { namespace, name: rest, value, own_inode: None })
}

/// Refuses what the kernel would not show on this kind of node.
fn check_owner(node: &Node, split: &Split<'_>) -> Result<(), Limit> {
    for (name, _) in node.attributes.xattrs.iter() {
        let reason = match (xattr::split_name(name).map(|(namespace, _)| namespace), &node.kind) {
            (_, Kind::Directory) => continue,
            (Some(Namespace::DefaultAcl), _) => "only a directory has a default ACL",
            (_, Kind::File(_)) => continue,
            (Some(Namespace::User), _) => "Linux shows it only on regular files and directories",
            (Some(Namespace::AccessAcl), Kind::Symlink(_)) => "a symlink has no ACL",
            // Before 6.17 the kernel tells a short link by its count of sectors.
            (_, Kind::Symlink(target))
                if target.len() < inode::MAP_SIZE && split.outside_values().next().is_some() =>
            {
                "Linux misreads a short symlink whose xattrs outgrow a block"
            }
            _ => continue,
        };
        return Err(refuse(name, reason, None));
    }
    Ok(())
}

/// Marks the sizes that go in the inode so that the rest fit a block, if there is a way.
fn choose(sizes: &[usize], inode_room: usize, block_room: usize) -> Option<Vec<bool>> {
    let least = sizes.iter().sum::<usize>().saturating_sub(block_room);
    if least > inode_room {
        return None;
    }
    // Small attributes first: they are the labels that every access reads.
    let mut used = 0;
    let take = |&size: &usize| {
        let fits = used + size <= inode_room;
        used += if fits { size } else { 0 };
        fits
    };
    let chosen: Vec<bool> = sizes.iter().map(take).collect();
    if used >= least {
        return Some(chosen);
    }
    // For each total that some subset reaches, the last size of the first such subset.
    let mut last = vec![None; inode_room + 1];
    for (at, &size) in sizes.iter().enumerate() {
        for total in (size..=inode_room).rev() {
            if last[total].is_none() && (total == size || last[total - size].is_some()) {
                last[total] = Some(at);
            }
        }
    }
    let mut total = (least..=inode_room).find(|&total| last[total].is_some())?;
    let mut chosen = vec![false; sizes.len()];
    while let Some(at) = last[total] {
        chosen[at] = true;
        total -= sizes[at];
    }
    Some(chosen)
}

#[cfg(test)]
mod tests {
    use super::choose;

    #[test]
    fn a_tight_fit_is_found_where_small_first_fails() {
        assert_eq!(choose(&[20, 40, 48, 100], 88, 200), Some(vec![true, true, false, false]));
        assert_eq!(choose(&[20, 40, 48, 100], 88, 120), Some(vec![false, true, true, false]));
        assert_eq!(choose(&[20, 40, 48, 100], 87, 121), None);
    }
}
