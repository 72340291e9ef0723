//! What a node takes from its surroundings when it is put into the tree of an edit. It gets what
//! root's `cp` or `mkdir` would give it on a mount, apart from its owner, mode, time and ACL.

use super::path::{Name, Place};
use super::{CAPABILITY_XATTR, Flag, Kind, Node, NodeId, Tree};
use crate::{BaseConcern, SourceConcern, Warning};
use std::collections::{HashMap, HashSet};
use std::fmt::Debug;
use std::mem::discriminant;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

/// The extended attribute that holds a file's SELinux label.
pub(crate) const LABEL_XATTR: &str = "security.selinux";
const ACCESS_ACL_XATTR: &[u8] = b"system.posix_acl_access";

/// The flags that the kernel passes from a directory to what is made in it, where they suit that.
const INHERITED: [Flag; 8] = [
    Flag::NoDump,
    Flag::NoAtime,
    Flag::Sync,
    Flag::DirSync,
    Flag::JournalData,
    Flag::Dax,
    Flag::ProjectInherit,
    Flag::Casefold,
];

/// The rules of a filesystem that a tree does not know by itself.
pub(crate) trait Customs: Debug + Send + Sync + RefUnwindSafe + UnwindSafe {
    /// A name as a directory that ignores case compares it.
    fn fold(&self, name: &[u8]) -> Option<Vec<u8>>;

    /// Whether every directory ignores case, and not only one with the flag for that.
    fn always_folds(&self) -> bool {
        false
    }

    /// Changes a node's access ACL to agree with its mode.
    fn chmod(&self, _: &mut Node) {}

    /// The label that the image's own policy gives a path, or why that policy cannot be used.
    fn label(&self, _path: &[u8], _: &Kind) -> Result<Option<Box<[u8]>>, String> {
        Ok(None)
    }
}

/// What the tree of an edit has, and no other.
#[derive(Clone, Debug)]
pub(super) struct Inheritance {
    customs: Arc<dyn Customs>,
    /// The files that have several names in the image. A source replaces only the name that it has.
    linked: HashSet<NodeId>,
    /// How each name of a directory that ignores case is spelled, by its folded form.
    spellings: HashMap<(NodeId, Vec<u8>), Name>,
    /// The nodes from this one on come from the source that is being laid over the tree. Two names of
    /// one source that differ only in case stay apart, so that the planner refuses them.
    first_of_source: Option<usize>,
    /// It is off while a policy that the caller gave is going to label the new nodes.
    gives_labels: bool,
    /// It is off while a container layer is applied, since a layer gives all the extended attributes
    /// of its files but their labels.
    keeps_xattrs: bool,
}

impl Tree {
    /// Makes this the tree of an edit.
    pub(crate) fn start_inheriting(&mut self, customs: Arc<dyn Customs>, linked: HashSet<NodeId>) {
        let mut spellings = HashMap::new();
        for dir in
            self.all_directories().filter(|&id| self.ignores_case(id) || customs.always_folds())
        {
            let names = self.shared_children(dir).map(|(name, _)| name);
            spellings
                .extend(names.filter_map(|name| Some(((dir, customs.fold(name)?), name.clone()))));
        }
        let (first_of_source, gives_labels, keeps_xattrs) = (None, true, true);
        self.inheritance = Some(
            Inheritance { customs, linked, spellings, first_of_source, gives_labels, keeps_xattrs }
                .into(),
        );
    }

    fn ignores_case(&self, dir: NodeId) -> bool {
        self.node(dir).attributes.flags.has(Flag::Casefold)
            || self.inheritance.as_ref().is_some_and(|it| it.customs.always_folds())
    }

    /// Runs `add`, which adds the nodes of one source.
    pub(crate) fn adding_source<T>(&mut self, add: impl FnOnce(&mut Self) -> T) -> T {
        let first = self.id_limit();
        self.inheritance.iter_mut().for_each(|it| it.first_of_source = Some(first));
        let result = add(self);
        self.inheritance.iter_mut().for_each(|it| it.first_of_source = None);
        result
    }

    /// Runs `change`, whose new nodes take no label from the image.
    pub(crate) fn without_new_labels<T>(&mut self, change: impl FnOnce(&mut Self) -> T) -> T {
        self.inheritance.iter_mut().for_each(|it| it.gives_labels = false);
        let result = change(self);
        self.inheritance.iter_mut().for_each(|it| it.gives_labels = true);
        result
    }

    /// Runs `change`, whose nodes take no extended attribute but the label from what they replace.
    pub(crate) fn without_old_xattrs<T>(&mut self, change: impl FnOnce(&mut Self) -> T) -> T {
        self.inheritance.iter_mut().for_each(|it| it.keeps_xattrs = false);
        let result = change(self);
        self.inheritance.iter_mut().for_each(|it| it.keeps_xattrs = true);
        result
    }

    /// The entry of a directory that ignores case whose name differs from `name` only in that.
    pub(super) fn respelled(&self, dir: NodeId, name: &[u8]) -> Option<(&[u8], NodeId)> {
        let it = self.inheritance.as_ref().filter(|_| self.ignores_case(dir))?;
        let spelling = it.spellings.get(&(dir, it.customs.fold(name)?))?;
        let id = self.child(dir, spelling)?;
        it.first_of_source.is_none_or(|first| id.index() < first).then_some((spelling, id))
    }

    pub(super) fn note_spelling(&mut self, dir: NodeId, name: &Name) {
        if self.ignores_case(dir)
            && let Some(it) = &mut self.inheritance
        {
            it.spellings.extend(it.customs.fold(name).map(|folded| ((dir, folded), name.clone())));
        }
    }

    /// Completes a node that is about to get its first name, in `dir`. That name is the one of `place`
    /// which has `rest` more names after it.
    pub(super) fn inherit(&mut self, id: NodeId, dir: NodeId, place: &Place, rest: usize) {
        let Some(inheritance) = &self.inheritance else { return };
        let customs = inheritance.customs.clone();
        let is_alike =
            |old: &NodeId| discriminant(&self.node(*old).kind) == discriminant(&self.node(id).kind);
        let replaced = place.node.filter(is_alike);
        let path = place.path_without(rest);
        if let Some(old) = replaced
            && matches!(self.node(old).kind, Kind::File(_))
            && !inheritance.linked.contains(&old)
        {
            let old = self.node(old).clone();
            return self.keep(&old, id, path);
        }

        let label_of = |id: NodeId| self.node(id).attributes.xattrs.get(LABEL_XATTR).map(Box::from);
        let (mut label, mut trouble) = (label_of(id).or_else(|| label_of(replaced?)), None);
        if inheritance.gives_labels
            && label.is_none()
            && label_of(dir).or_else(|| label_of(NodeId::ROOT)).is_some()
        {
            label = customs.label(path, &self.node(id).kind).unwrap_or_else(|reason| {
                trouble = Some(Warning::new(BaseConcern::UnusablePolicy(reason)).at_path(path));
                None
            });
            label = label.or_else(|| label_of(dir));
        }
        self.warnings.extend(trouble);
        let parent = &self.node(dir).attributes;
        let (flags, project) = (parent.flags, parent.project);
        let Node { kind, attributes } = &mut self.slot_mut(id).node;
        label.into_iter().for_each(|label| attributes.xattrs.set(LABEL_XATTR, label));
        for flag in INHERITED.into_iter().filter(|&flag| flags.has(flag) && flag.suits(kind)) {
            // A verity file cannot have `dax`.
            attributes.flags.set(flag, flag != Flag::Dax || !attributes.flags.has(Flag::Verity));
        }
        if flags.has(Flag::ProjectInherit) && attributes.project == 0 {
            attributes.project = project;
        }
    }

    /// Gives a directory the attributes of `new`. In an edit it keeps those that `new` lacks.
    pub(super) fn merge(&mut self, id: NodeId, new: Node) {
        let old = std::mem::replace(self.slot_mut(id).given(), new);
        self.keep(&old, id, b"");
    }

    /// Gives the node `id` at `path` what `old` had there, and it does not say itself.
    fn keep(&mut self, old: &Node, id: NodeId, path: &[u8]) {
        let Some(inheritance) = &self.inheritance else { return };
        let (keeps_xattrs, customs) = (inheritance.keeps_xattrs, inheritance.customs.clone());
        let (node, mut loses_capabilities) = (&mut self.slot_mut(id).node, false);
        old.attributes.flags.iter().for_each(|flag| node.attributes.flags.set(flag, true));
        if node.attributes.project == 0 {
            node.attributes.project = old.attributes.project;
        }
        for (name, value) in old.attributes.xattrs.iter() {
            let may_stay = keeps_xattrs || name == LABEL_XATTR.as_bytes();
            if !may_stay || node.attributes.xattrs.get(name).is_some() {
                continue;
            } else if name == CAPABILITY_XATTR.as_bytes() && !node.is_directory() {
                loses_capabilities = true;
                continue;
            }
            node.attributes.xattrs.set(name, value);
            if name == ACCESS_ACL_XATTR {
                customs.chmod(node);
            }
        }
        if loses_capabilities {
            self.warnings.note(SourceConcern::RemovedCapabilities.into(), path);
        }
    }
}
