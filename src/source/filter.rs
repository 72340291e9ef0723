//! Decides which paths and extended attributes of a source are left out: those that the options
//! name, and those that have no meaning in ext4.
//!
//! An attribute that has a meaning, but does not fit the chosen features, stays in the tree, so
//! that the planner can refuse it and name the feature.

use super::SourceOptions;
use super::pattern::PatternSet;
use crate::diag::warning::Warnings;
use crate::ext::format::xattr::{Namespace, split_name};
use crate::tree::{Cursor, NodeId};
use crate::{Error, Kind, Result, SourceConcern, Tree};
use std::collections::HashSet;
use std::marker::PhantomData;

/// The patterns of some [`SourceOptions`], ready to be matched.
pub(crate) struct Filter<'a> {
    exclude: PatternSet,
    drop_xattrs: PatternSet,
    options: PhantomData<&'a SourceOptions>,
}

impl<'a> Filter<'a> {
    pub(crate) fn new(options: &'a SourceOptions) -> Result<Self> {
        Ok(Self {
            exclude: PatternSet::new(&options.exclude)?,
            drop_xattrs: PatternSet::new(&options.drop_xattrs)?,
            options: PhantomData,
        })
    }

    /// Whether no path is ever excluded, so that a caller need not put paths together.
    pub(crate) fn excludes_nothing(&self) -> bool {
        self.exclude.is_empty()
    }

    /// Whether a path, which starts with `/`, is left out. `is_directory` is called only if the
    /// answer depends on it.
    pub(crate) fn excludes(&self, path: &[u8], is_directory: impl FnOnce() -> bool) -> bool {
        self.exclude.matches(path, is_directory)
    }

    /// Whether the extended attribute with this name is left out.
    pub(crate) fn drops(&self, xattr: &[u8]) -> bool {
        self.drop_xattrs.matches(xattr, || false)
    }

    /// Removes the excluded paths and dropped attributes from a tree that was read unfiltered.
    pub(crate) fn prune(&self, tree: &mut Tree) -> Result<()> {
        if !self.drop_xattrs.is_empty() {
            tree.all_attributes()
                .for_each(|attributes| attributes.xattrs.retain(|name| !self.drops(name)));
        }
        if !self.excludes_nothing() {
            tree.remove_where(|path, node| self.excludes(path, || node.is_directory()));
        }
        Ok(())
    }
}

/// How many different attributes of one source get a warning of their own.
const MAX_NAMED: usize = 100;

/// Why an attribute does not go into the image.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Objection {
    /// ext4 has no namespace for it.
    Foreign,
    /// Linux does not allow it on this type of file.
    Misplaced,
    /// It is an ACL without entries, which is how some systems say that there is none.
    EmptyAcl,
    /// It is an ACL with an entry for the id that a user namespace shows for an unmapped one.
    UnmappedAcl,
}

/// Whether an attribute is left out whatever its value, which then need not be read.
pub(crate) fn is_foreign(name: &[u8]) -> bool {
    split_name(name).is_none()
}

/// The name under which a foreign attribute is reported. macOS gives a tree dozens of different ones,
/// so they share a warning, under the pattern that drops them all.
fn family(name: &[u8]) -> &[u8] {
    if name.starts_with(b"com.apple.") { b"com.apple.*" } else { name }
}

/// The entries of an ACL as `getxattr` gives it: a 4-byte version, and then a tag, permissions and
/// an id for each entry. Returns `None` if the value is malformed.
fn acl_entries(value: &[u8]) -> Option<&[[u8; 8]]> {
    match value {
        [] => Some(&[]),
        [2, 0, 0, 0, rest @ ..] if rest.len() % 8 == 0 => Some(rest.as_chunks().0),
        _ => None,
    }
}

/// Whether an entry is for a named user (`ACL_USER`) or group (`ACL_GROUP`) whose id is -1.
fn is_unmapped(entry: &[u8; 8]) -> bool {
    matches!(entry, [0x02 | 0x08, 0, _, _, 0xFF, 0xFF, 0xFF, 0xFF])
}

/// Why this attribute cannot stay on a node of this `kind`, or `None` if it can.
fn objection(kind: &Kind, name: &[u8], value: &[u8]) -> Option<Objection> {
    let Some((namespace, _)) = split_name(name) else { return Some(Objection::Foreign) };
    let is_acl = matches!(namespace, Namespace::AccessAcl | Namespace::DefaultAcl);
    let allowed = match namespace {
        Namespace::User => matches!(kind, Kind::File(_) | Kind::Directory),
        Namespace::AccessAcl => !matches!(kind, Kind::Symlink(_)),
        Namespace::DefaultAcl => matches!(kind, Kind::Directory),
        _ => true,
    };
    if is_acl && acl_entries(value).is_some_and(<[_]>::is_empty) {
        Some(Objection::EmptyAcl)
    } else if !allowed {
        Some(Objection::Misplaced)
    } else {
        (is_acl && acl_entries(value).unwrap_or_default().iter().any(is_unmapped))
            .then_some(Objection::UnmappedAcl)
    }
}

/// Removes the attributes that cannot go into the image, and returns one warning for each name.
/// No ACL may name an id that a user namespace has hidden: leaving out such an entry could grant
/// access as well as deny it.
pub(crate) fn leave_out(tree: &mut Tree) -> Result<Warnings> {
    let mut warnings = Warnings::default();
    // Nearly every tree has nothing to leave out, and this is quicker than a walk by name.
    let objectionable = |node: &crate::Node| {
        let mut xattrs = node.attributes.xattrs.iter();
        xattrs.any(|(name, value)| objection(&node.kind, name, value).is_some())
    };
    if !tree.all_nodes().any(objectionable) {
        return Ok(warnings);
    }
    let mut changed = HashSet::new();
    let mut cursor = Cursor::new(tree, b"/".to_vec(), NodeId::ROOT);
    while let Some((path, id)) = cursor.advance() {
        let node = tree.node(id);
        if !objectionable(node) || !changed.insert(id) {
            continue;
        }
        for (name, value) in node.attributes.xattrs.iter() {
            let concern = match objection(&node.kind, name, value) {
                None | Some(Objection::EmptyAcl) => continue,
                Some(Objection::UnmappedAcl) => {
                    return Err(Error::UnmappedAcl { path: path.into(), name: name.into() });
                }
                Some(Objection::Foreign) => SourceConcern::ForeignXattr(family(name).into()).into(),
                Some(Objection::Misplaced) => SourceConcern::MisplacedXattr(name.into()).into(),
            };
            let named = warnings.iter().len() < MAX_NAMED || warnings.has(&concern);
            warnings.note(if named { concern } else { SourceConcern::FurtherXattrs.into() }, path);
        }
    }
    for id in changed {
        let node = tree.node(id).clone();
        let stays = |name: &[u8]| {
            let value = node.attributes.xattrs.get(name).unwrap_or_default();
            objection(&node.kind, name, value).is_none()
        };
        tree.attributes_of(id).xattrs.retain(stays);
    }
    Ok(warnings)
}
