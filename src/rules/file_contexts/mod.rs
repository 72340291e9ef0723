//! SELinux labels, from the `file_contexts` of a policy.

mod expression;
mod lookup;
mod rule;

use super::growth::Growth;
use crate::document::Document;
use crate::{Entry, Node, NodeId, Result, Timestamp, Tree};
use lookup::{Aliases, Lookup};
use rayon::prelude::*;
use rule::{PolicyFile, Rule, companion};
use std::path::Path;

const XATTR: &str = "security.selinux";
const LOST_FOUND: &[u8] = b"lost+found";
/// Paths are labelled in batches of this many bytes, because all the paths of a deep tree might not
/// fit in memory at once.
const BATCH_BYTES: usize = 4 << 20;

/// Rules that give each path of a tree its SELinux label, in the text format that `setfiles` reads.
///
/// ```
/// use ext4img::{FileContexts, Node, Tree};
///
/// let text = "
///     /.*           system_u:object_r:default_t:s0
///     /bin/.*   --  system_u:object_r:bin_t:s0
/// ";
/// let mut tree = Tree::new();
/// tree.insert("/bin/sh", Node::file(""))?;
/// FileContexts::parse("file_contexts", text)?.apply(&mut tree)?;
/// let label = tree.get("/bin/sh").and_then(|sh| sh.attributes.xattrs.get("security.selinux"));
/// assert_eq!(label, Some(&b"system_u:object_r:bin_t:s0\0"[..]));
/// # Ok::<(), ext4img::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct FileContexts {
    files: Vec<PolicyFile>,
    /// The aliases from `.subs`, and those from `.subs_dist`, which apply to the result of the
    /// first.
    aliases: [Aliases; 2],
    /// The files that were read, and their companions, which need not exist.
    pub(super) inputs: Vec<std::path::PathBuf>,
}

impl FileContexts {
    /// Reads a file, in UTF-8 or in UTF-16 with a byte-order mark, and those beside it whose names
    /// add `.homedirs`, `.local`, `.subs` or `.subs_dist` to its own.
    ///
    /// # Errors
    /// A mistake is reported with its file and line. A compiled file is refused.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let file = PolicyFile::read(path)?;
        let aliases = |suffix| match companion(path, suffix)? {
            Some(document) => Aliases::parse(&document),
            None => Ok(Aliases::default()),
        };
        let inputs = ["", ".homedirs", ".local", ".subs", ".subs_dist"].map(|suffix| {
            std::ffi::OsString::from_iter([path.as_os_str(), suffix.as_ref()]).into()
        });
        let aliases = [aliases(".subs")?, aliases(".subs_dist")?];
        Ok(Self { files: vec![file], aliases, inputs: inputs.into() })
    }

    /// Reads text as if it were the file at `path`, with no companions.
    ///
    /// # Errors
    /// A mistake is reported with its line.
    pub fn parse(path: impl AsRef<Path>, text: impl Into<String>) -> Result<Self> {
        let file = PolicyFile::parse(Document::new(path.as_ref(), text.into()))?;
        Ok(Self { files: vec![file], aliases: Default::default(), inputs: Vec::new() })
    }

    /// Makes one policy of two, as if the lines of `later` came after these.
    #[must_use]
    pub fn followed_by(mut self, later: Self) -> Self {
        self.files.extend(later.files);
        self.inputs.extend(later.inputs);
        for (own, later) in self.aliases.iter_mut().zip(later.aliases) {
            own.extend(later);
        }
        self
    }

    /// Labels the tree, on the current `rayon` pool. If the tree has no `/lost+found`, one is added
    /// here, because the one that planning would add could have no label. Like that one, it gets
    /// the filesystem's date when the image is planned.
    ///
    /// # Errors
    /// Some line of the file must match.
    pub fn apply(&self, tree: &mut Tree) -> Result<()> {
        self.apply_around(tree, |_| Ok(()))
    }

    /// Labels the tree as [`apply`](Self::apply) does, runs `change`, and then labels the nodes
    /// that `change` added without a label. A label that `change` sets is therefore never replaced.
    pub(crate) fn apply_around(
        &self,
        tree: &mut Tree,
        change: impl FnOnce(&mut Tree) -> Result<()>,
    ) -> Result<()> {
        let rules = || self.files.iter().flat_map(|file| &file.rules);
        rules().filter_map(Rule::warning).for_each(|warning| tree.warn(warning));
        let lookup = Lookup::new(rules(), &self.aliases);
        add_lost_found(tree)?;
        label(tree, &lookup, |_| true)?;
        let known = tree.id_limit();
        change(tree)?;
        add_lost_found(tree)?;
        if tree.id_limit() > known {
            label(tree, &lookup, |entry| {
                entry.id.index() >= known && entry.node.attributes.xattrs.get(XATTR).is_none()
            })?;
        }
        if let [file] = &self.files[..] {
            return file.check_use(tree, &lookup);
        }
        drop(lookup);
        let check =
            |file: &PolicyFile| file.check_use(tree, &Lookup::new(&file.rules, &self.aliases));
        self.files.iter().try_for_each(check)
    }
}

fn add_lost_found(tree: &mut Tree) -> Result<()> {
    if tree.child(NodeId::ROOT, LOST_FOUND).is_some() {
        return Ok(());
    }
    let mut directory = Node::directory().with_mode(0o700).with_mtime(Timestamp::DEFAULT_DATE);
    directory.attributes.made_for_filesystem = true;
    tree.insert(LOST_FOUND, directory)
}

/// Labels the entries that `wanted` accepts.
fn label(tree: &mut Tree, lookup: &Lookup<'_>, wanted: impl Fn(&Entry<'_>) -> bool) -> Result<()> {
    let mut labelled = Vec::new();
    let mut entries = tree.entries().filter(wanted).peekable();
    while entries.peek().is_some() {
        crate::diag::cancel::check()?;
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while let Some(entry) = entries.next_if(|_| bytes < BATCH_BYTES) {
            bytes += entry.path.len();
            batch.push(entry);
        }
        // Errors are collected too, so that the one reported does not depend on the threads.
        let found: Vec<_> = batch.par_iter().map(|e| lookup.find(&e.path, &e.node.kind)).collect();
        for (entry, rule) in batch.iter().zip(found) {
            labelled.extend(rule?.and_then(|rule| Some((entry.id, rule, rule.label()?))));
        }
    }
    drop(entries);
    let mut growth = Growth::new(tree, 0);
    // For hard links, setfiles uses the first name that has a label. Going backwards sets that
    // label last.
    labelled.into_iter().rev().try_for_each(|(id, rule, label)| {
        let set = growth.change(tree, id, |attributes| attributes.xattrs.set(XATTR, label));
        set.map_err(|cause| rule.error(cause))
    })
}
