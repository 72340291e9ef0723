//! SELinux labels, from the `file_contexts` of a policy.

mod aliases;
mod expression;
mod lookup;
mod rule;

use crate::document::Document;
use crate::{Entry, Error, Node, NodeId, Result, Tree};
use aliases::Aliases;
use lookup::Lookup;
use rayon::prelude::*;
use rule::Rule;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

const XATTR: &str = "security.selinux";
const LOST_FOUND: &[u8] = b"lost+found";
/// The first bytes of what `sefcontext_compile` writes.
const COMPILED_MAGIC: u32 = 0xF97C_FF8A;

/// Rules that give each path of a tree its SELinux label. `docs/rules.md` describes the format.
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
    files: Vec<File>,
    /// Those of `.subs`, and then those of `.subs_dist`, which see the result of the first.
    aliases: [Aliases; 2],
}

/// A file that the user named, with the rules of its companions after its own.
#[derive(Clone, Debug)]
struct File {
    document: Arc<Document>,
    rules: Vec<Rule>,
}

impl FileContexts {
    /// Reads a file, in UTF-8 or in UTF-16 with a byte-order mark, and those beside it whose names
    /// add `.homedirs`, `.local`, `.subs` or `.subs_dist` to its own.
    ///
    /// # Errors
    /// A mistake is reported with its file and line. A compiled file is refused.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let document = Document::read(path).map_err(|error| compiled(path).unwrap_or(error))?;
        let mut file = File::parse(document)?;
        for suffix in [".homedirs", ".local"] {
            if let Some(document) = companion(path, suffix)? {
                file.rules.extend(File::parse(document)?.rules);
            }
        }
        let aliases = |suffix| match companion(path, suffix)? {
            Some(document) => Aliases::parse(&document),
            None => Ok(Aliases::default()),
        };
        Ok(Self { files: vec![file], aliases: [aliases(".subs")?, aliases(".subs_dist")?] })
    }

    /// Reads text as if it were the file at `path`, with no companions.
    ///
    /// # Errors
    /// A mistake is reported with its line.
    pub fn parse(path: impl AsRef<Path>, text: impl Into<String>) -> Result<Self> {
        let file = File::parse(Document::new(path.as_ref(), text.into()))?;
        Ok(Self { files: vec![file], aliases: Default::default() })
    }

    /// Makes one policy of two, as if the lines of `later` came after these.
    #[must_use]
    pub fn followed_by(mut self, later: Self) -> Self {
        self.files.extend(later.files);
        self.aliases.iter_mut().zip(later.aliases).for_each(|(own, later)| own.extend(later));
        self
    }

    /// Labels the tree, on the current `rayon` pool. It gets a `/lost+found` if it has none, since
    /// the one that planning would add could have no label.
    ///
    /// # Errors
    /// Some line of each file must match.
    pub fn apply(&self, tree: &mut Tree) -> Result<()> {
        self.apply_around(tree, |_| Ok(()))
    }

    /// Labels the tree as [`apply`](Self::apply) does, runs `change`, and labels what that has
    /// added without a label. So `change` has the last word on every label that it sets.
    ///
    /// # Errors
    /// `change` must succeed, and some line of each file must match the tree that it leaves.
    pub fn apply_around(
        &self,
        tree: &mut Tree,
        change: impl FnOnce(&mut Tree) -> Result<()>,
    ) -> Result<()> {
        let lookup = Lookup::new(self.files.iter().flat_map(|file| &file.rules), &self.aliases);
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
        self.files.iter().try_for_each(|file| file.check_use(tree, &self.aliases))
    }
}

impl File {
    fn parse(document: Document) -> Result<Self> {
        let (document, mut rules) = (Arc::new(document), Vec::new());
        document.for_each_row(|offset, words| {
            Rule::parse(&document, offset, words).map(|rule| rules.push(rule))
        })?;
        Ok(Self { document, rules })
    }

    /// A policy is written for every system, so only a file that is of no use at all is a mistake.
    fn check_use(&self, tree: &Tree, aliases: &[Aliases]) -> Result<()> {
        let lookup = Lookup::new(&self.rules, aliases);
        for entry in tree.entries() {
            if lookup.find(&entry)?.is_some() {
                return Ok(());
            }
        }
        let cause = Error::syntax(
            "no line of this file matches anything; write paths from the image's root, which is \
             `/` wherever it will be mounted, or leave the file out",
        );
        Err(match self.rules.first() {
            Some(rule) => rule.error(cause),
            None => self.document.error_at(0, cause),
        })
    }
}

fn add_lost_found(tree: &mut Tree) -> Result<()> {
    match tree.child(NodeId::ROOT, LOST_FOUND) {
        Some(_) => Ok(()),
        None => tree.insert(LOST_FOUND, Node::directory().with_mode(0o700)),
    }
}

fn label(tree: &mut Tree, lookup: &Lookup<'_>, wanted: impl Fn(&Entry<'_>) -> bool) -> Result<()> {
    let entries: Vec<_> = tree.entries().filter(wanted).collect();
    // Errors are collected too, so that the one reported does not depend on the threads.
    let found: Vec<_> = entries.par_iter().map(|entry| (entry.id, lookup.find(entry))).collect();
    // Of a file's names, setfiles keeps the first that has a label: backwards, that is set last.
    for (id, rule) in found.into_iter().rev() {
        if let Some(label) = rule?.and_then(Rule::label) {
            tree.attributes_of(id).xattrs.set(XATTR, label);
        }
    }
    Ok(())
}

fn companion(path: &Path, suffix: &str) -> Result<Option<Document>> {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    let path = PathBuf::from(name);
    path.exists().then(|| Document::read(&path)).transpose()
}

/// The error for a compiled file, if `path` is one.
fn compiled(path: &Path) -> Option<Error> {
    let mut magic = [0; 4];
    // Opening a pipe a second time could wait for ever.
    path.is_file().then(|| std::fs::File::open(path))?.ok()?.read_exact(&mut magic).ok()?;
    let cause = "it is a compiled file_contexts.bin; give the text file that it was made from";
    [u32::from_le_bytes(magic), u32::from_be_bytes(magic)]
        .contains(&COMPILED_MAGIC)
        .then(|| Error::read(path, io::Error::other(cause)))
}
