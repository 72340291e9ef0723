//! SELinux labels, from the `file_contexts` of a policy.

mod expression;
mod installed;
mod rule;

pub(crate) use installed::InstalledPolicy;

use super::growth::Growth;
use crate::document::{Document, Quotes};
use crate::source::pattern::LiteralIndex;
use crate::tree::LABEL_XATTR;
use crate::tree::path::mounted_at;
use crate::{Entry, Error, Kind, Node, NodeId, Result, Timestamp, Tree};
use expression::CacheBudget;
use rayon::prelude::*;
use rule::{PolicyFile, Rule, companion};
use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::ops::Bound::{Included, Unbounded};
use std::path::Path;
use std::sync::Arc;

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
        rules().filter_map(|rule| rule.warning()).for_each(|warning| tree.warn(warning));
        let lookup = Lookup::new(rules(), &self.aliases);
        add_lost_found(tree)?;
        label(tree, &lookup, b"", |_| true)?;
        let known = tree.id_limit();
        tree.without_new_labels(|tree| change(tree).and_then(|()| add_lost_found(tree)))?;
        if tree.id_limit() > known {
            label(tree, &lookup, b"", |entry| {
                entry.id.index() >= known && entry.node.attributes.xattrs.get(LABEL_XATTR).is_none()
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

    /// Labels what has no label yet in a tree that is mounted at `mount`, which ends in no slash.
    pub(crate) fn label_rest(&self, tree: &mut Tree, mount: &[u8]) -> Result<()> {
        let lookup = Lookup::new(self.files.iter().flat_map(|file| &file.rules), &self.aliases);
        add_lost_found(tree)?;
        label(tree, &lookup, mount, |it| it.node.attributes.xattrs.get(LABEL_XATTR).is_none())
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

/// Labels the entries that `wanted` accepts, by their paths with `mount` before them.
fn label(
    tree: &mut Tree,
    lookup: &Lookup,
    mount: &[u8],
    wanted: impl Fn(&Entry<'_>) -> bool,
) -> Result<()> {
    let mut labelled = Vec::new();
    let mut entries = tree.entries().filter(wanted).peekable();
    while entries.peek().is_some() {
        crate::diag::cancel::check()?;
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while let Some(mut entry) = entries.next_if(|_| bytes < BATCH_BYTES) {
            if !mount.is_empty() {
                entry.path = mounted_at(mount, &entry.path);
            }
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
        let set = growth.change(tree, id, |attributes| attributes.xattrs.set(LABEL_XATTR, label));
        set.map_err(|cause| rule.error(cause))
    })
}

/// If more rules than this share a prefix, they are indexed by the other literal text in them.
const MAX_UNINDEXED: usize = 32;

/// An index over the rules of a policy.
pub(crate) struct Lookup {
    /// All the rules, from the lowest precedence to the highest. A rule's index here is its *rank*.
    rules: Vec<Arc<Rule>>,
    /// The rules, grouped by the literal prefix that a path must have to match them.
    by_prefix: BTreeMap<Box<[u8]>, Group>,
    aliases: Vec<Aliases>,
    cache_budget: CacheBudget,
}

/// The rules that have one prefix.
#[derive(Default)]
struct Group {
    /// The ranks of these rules, in ascending order.
    ranks: Vec<usize>,
    index: Option<Box<LiteralIndex>>,
}

impl Group {
    /// The ranks of the rules in this group that could match `path`, in ascending order.
    fn ranks(&self, path: &[u8]) -> Cow<'_, [usize]> {
        match &self.index {
            // For a very long path, trying each rule is faster than sliding over it for the index.
            Some(index) if path.len() < self.ranks.len() * MAX_UNINDEXED => {
                index.candidates(path).into()
            }
            _ => Cow::Borrowed(&self.ranks),
        }
    }
}

impl Lookup {
    pub(crate) fn new<'a>(
        rules: impl IntoIterator<Item = &'a Arc<Rule>>,
        aliases: &[Aliases],
    ) -> Self {
        let mut rules: Vec<_> = rules.into_iter().cloned().collect();
        // The sort is stable: exact paths beat expressions, and among equals the last line wins.
        rules.sort_by_key(|rule| rule.expression.is_exact());
        let mut by_prefix = BTreeMap::<Box<[u8]>, Group>::new();
        for (rank, rule) in rules.iter().enumerate() {
            by_prefix.entry(rule.expression.prefix().into()).or_default().ranks.push(rank);
        }
        for group in by_prefix.values_mut().filter(|group| group.ranks.len() > MAX_UNINDEXED) {
            let literals = group.ranks.iter().flat_map(|&rank| {
                rules[rank].expression.literals().into_iter().map(move |runs| (rank, runs))
            });
            group.index = Some(LiteralIndex::new(group.ranks.len(), literals).into());
        }
        Self { rules, by_prefix, aliases: aliases.into(), cache_budget: CacheBudget::default() }
    }

    /// The rule of the highest rank that matches a node of this `kind` at `path`, after aliases.
    pub(crate) fn find(&self, path: &[u8], kind: &Kind) -> Result<Option<&Rule>> {
        let path = self.aliases.iter().fold(Cow::from(path), |path, aliases| aliases.resolve(path));
        let mut best = None;
        for group in self.candidates(&path) {
            for &rank in group.ranks(&path).iter().rev() {
                if best.is_some_and(|best| rank < best) {
                    break;
                }
                if self.rules[rank].matches(&path, kind, &self.cache_budget)? {
                    best = Some(rank);
                }
            }
        }
        Ok(best.map(|rank| &*self.rules[rank]))
    }

    /// The groups whose prefix `path` starts with, the longest prefix first.
    fn candidates(&self, path: &[u8]) -> impl Iterator<Item = &Group> {
        let mut left = Some(path);
        std::iter::from_fn(move || {
            loop {
                let head = left?;
                let (key, group) =
                    self.by_prefix.range::<[u8], _>((Unbounded, Included(head))).next_back()?;
                let shared = key.iter().zip(head).take_while(|(a, b)| a == b).count();
                if shared == key.len() {
                    left = head[..shared].split_last().map(|(_, shorter)| shorter);
                    return Some(group);
                }
                // A longer prefix of the path would have sorted between this key and the path.
                left = Some(&head[..shared]);
            }
        })
    }
}

/// The lines of a `.subs` or `.subs_dist` file, by the directory that each renames.
#[derive(Clone, Debug, Default)]
pub(crate) struct Aliases {
    by_directory: HashMap<Box<[u8]>, Alias>,
    /// The length of the longest key in `by_directory`.
    longest: usize,
    lines: usize,
}

#[derive(Clone, Debug)]
struct Alias {
    /// How many lines came before this one. Of the aliases that fit a path, the last one wins.
    rank: usize,
    /// The path that replaces the directory before a label is looked up.
    original: Box<[u8]>,
}

impl Aliases {
    pub(crate) fn parse(document: &Document) -> Result<Self> {
        let mut aliases = Self::default();
        document.for_each_row(Quotes::Kept, |_, words| match *words {
            [directory, original] if directory.starts_with('/') && original.starts_with('/') => {
                let alias = Alias { rank: aliases.lines, original: original.as_bytes().into() };
                aliases.by_directory.insert(directory.as_bytes().into(), alias);
                aliases.longest = aliases.longest.max(directory.len());
                aliases.lines += 1;
                Ok(())
            }
            _ => Err(Error::syntax("write two paths from the root, such as `/lib64 /usr/lib`")),
        })?;
        Ok(aliases)
    }

    /// Adds the aliases of `later`, as if its lines came after these.
    pub(crate) fn extend(&mut self, later: Self) {
        for (directory, alias) in later.by_directory {
            self.by_directory.insert(directory, Alias { rank: self.lines + alias.rank, ..alias });
        }
        self.longest = self.longest.max(later.longest);
        self.lines += later.lines;
    }

    /// Rewrites a path once, by the last alias that names it or one of its parents.
    pub(crate) fn resolve<'a>(&self, path: Cow<'a, [u8]>) -> Cow<'a, [u8]> {
        let ends = (1..=path.len().min(self.longest))
            .filter(|&end| path.get(end).is_none_or(|&byte| byte == b'/'));
        let aliases = ends.filter_map(|end| Some((self.by_directory.get(&path[..end])?, end)));
        match aliases.max_by_key(|(alias, _)| alias.rank) {
            Some((alias, end)) if *alias.original == *b"/" && end < path.len() => {
                path[end..].to_vec().into()
            }
            Some((alias, end)) => [&alias.original, &path[end..]].concat().into(),
            None => path,
        }
    }
}
