//! Carries out `[[entry]]` rules, and warns of those that are valid but seldom meant.

use super::change::Change;
use super::find::Finder;
use super::rule::{Action, FileData, Rewrite, Rule};
use super::template::Placeholders;
use crate::diag::warning::RuleConcern;
use crate::rules::growth::Growth;
use crate::source::accounts::Accounts;
use crate::source::acl::AclKind;
use crate::source::pattern::{has_wildcards, looks_like_pattern, quoted};
use crate::tree::path::Follow;
use crate::{Content, Device, Error, Flag, Kind, Node, NodeId, Result, SyntaxProblem, Tree};
use std::collections::HashMap;
use std::path::Path;

impl Rule {
    /// Applies a single rule that is not part of a manifest. Relative paths of host files start at
    /// `directory`.
    pub(crate) fn apply(&self, tree: &mut Tree, directory: &Path) -> Result<()> {
        Run::new(tree, directory, &Placeholders::default(), 0).apply(
            self,
            std::slice::from_ref(self),
            tree,
        )
    }

    /// Whether the path names only directories.
    fn ends_in_slash(&self) -> bool {
        self.path.ends_with('/') || self.path.ends_with("/.")
    }

    fn refuse(&self, problem: &str) -> Error {
        SyntaxProblem::Path(self.path.as_bytes().into())
            .says(format!("`{}` {problem}", quoted(&self.path)))
    }

    /// Fails, with the likeliest remedy, if the rule matched no entry and is not optional.
    fn check_matched(&self, count: usize, tree: &Tree) -> Result<()> {
        if count > 0 || self.optional {
            return Ok(());
        }
        let remedy = if self.is_glob() && !self.path.trim_end_matches('/').contains('/') {
            format!("write `**/{}` to look below the root", quoted(&self.path))
        } else if self.ends_in_slash() && (self.is_glob() || tree.get(&self.path).is_some()) {
            "remove the slash at its end, which asks for a directory".into()
        } else {
            "correct it, give a `type` to add it".into()
        };
        Err(self.refuse(&format!("matches nothing; {remedy}, or set optional = true")))
    }
}

/// The state that is kept while the rules of one manifest are applied. Nothing else may change the
/// tree in that time.
pub(crate) struct Run<'a> {
    /// The directory at which relative paths of host files start.
    directory: &'a Path,
    placeholders: &'a Placeholders,
    accounts: Accounts,
    finder: Finder,
    growth: Growth,
    /// The original content of the files that `size` alone has lengthened. A later `size` starts
    /// from this again, so that layers of padding do not pile up.
    unpadded: HashMap<NodeId, Content>,
}

impl<'a> Run<'a> {
    /// `file_bytes` is the memory that the manifest itself takes.
    pub(crate) fn new(
        tree: &Tree,
        directory: &'a Path,
        placeholders: &'a Placeholders,
        file_bytes: u64,
    ) -> Self {
        let (accounts, finder, unpadded) = Default::default();
        Self {
            directory,
            placeholders,
            accounts,
            finder,
            growth: Growth::new(tree, file_bytes),
            unpadded,
        }
    }

    /// Applies one rule. `ahead` holds that rule and all that follow it, so that their globs can be
    /// indexed together.
    pub(crate) fn apply(&mut self, rule: &Rule, ahead: &[Rule], tree: &mut Tree) -> Result<()> {
        let nodes = match &rule.action {
            Action::Remove => return self.remove(rule, ahead, tree),
            action if action.finds() => self.find(rule, ahead, tree)?,
            _ => self.add(rule, tree)?.into_iter().collect(),
        };
        if let Action::Rewrite(rewrite) = &rule.action {
            self.rewrite(rule, rewrite, &nodes, tree)?;
        }
        for change in &rule.changes {
            for change in change.resolve(tree, &mut self.accounts)? {
                self.change(rule, &change, &nodes, tree)?;
            }
        }
        Ok(())
    }

    /// The nodes that the rule's path or glob matches. A path that exists as written is not taken
    /// as a glob, so `/usr/bin/[` needs no escape.
    fn find(&mut self, rule: &Rule, ahead: &[Rule], tree: &Tree) -> Result<Vec<NodeId>> {
        let path = rule.path.as_bytes();
        let nodes = match tree.find(path) {
            // As with chmod, a slash at the end leads through a symlink.
            Some(_) if rule.ends_in_slash() => tree.directory_at(path).into_iter().collect(),
            Some(id) => vec![id],
            None => self.finder.find(rule, ahead, tree)?.iter().map(|found| found.id).collect(),
        };
        rule.check_matched(nodes.len(), tree).map(|()| nodes)
    }

    fn remove(&mut self, rule: &Rule, ahead: &[Rule], tree: &mut Tree) -> Result<()> {
        match tree.get(&rule.path) {
            Some(node) if rule.ends_in_slash() && !node.is_directory() => {
                rule.check_matched(0, tree)
            }
            Some(_) => tree.remove(&rule.path),
            None => {
                let found = self.finder.find(rule, ahead, tree)?;
                found.iter().for_each(|found| tree.unlink(found.dir, &found.name));
                rule.check_matched(found.len(), tree)
            }
        }
    }

    /// Adds the entry that a rule with a `type` describes, and returns its node.
    fn add(&mut self, rule: &Rule, tree: &mut Tree) -> Result<Option<NodeId>> {
        let path = rule.path.as_bytes();
        if let Action::Add(Kind::Directory) = rule.action {
            // An existing directory, even one behind a symlink, keeps its entries, and the
            // attributes that the rule does not set.
            if let Some(id) = tree.directory_at(path) {
                return Ok(Some(id));
            }
        } else if tree.find(path).is_some_and(|id| tree.children(id).len() > 0) {
            return Err(rule.refuse(
                "is a directory with entries; to replace it, first give it an entry with \
                 remove = true",
            ));
        }
        let id = self.finder.adding(path, tree, |tree| match &rule.action {
            Action::Add(kind) => tree.put(path, Node::new(kind.clone())).map(Some),
            Action::AddFile { data, size } => {
                let content = read(data, self.directory, self.placeholders)?
                    .unwrap_or_else(|| [].as_slice().into());
                // Generated content has its size already.
                let size = size.filter(|_| !matches!(data, FileData::Generated(_)));
                tree.put(path, Node::file(padded(content, size)?)).map(Some)
            }
            Action::HardLink(target) => tree.hard_link(target, path).map(|()| tree.find(path)),
            Action::Change | Action::Rewrite(_) | Action::Remove => Ok(None),
        })?;
        self.growth.count_entries(tree, path).map(|()| id)
    }

    /// Gives new content, a new target or a new device number to those `matched` nodes that are of
    /// the right type. Fails if none is, unless the rule is optional.
    fn rewrite(
        &mut self,
        rule: &Rule,
        rewrite: &Rewrite,
        matched: &[NodeId],
        tree: &mut Tree,
    ) -> Result<()> {
        let given = match rewrite {
            Rewrite::File { data, size } if !matched.is_empty() => {
                read(data, self.directory, self.placeholders)?
                    .map(|content| padded(content, *size))
                    .transpose()?
            }
            _ => None,
        };
        let mut rewritten = false;
        for id in if rule.recursive { tree.nodes_from(matched) } else { matched.to_vec() } {
            let kind = match (rewrite, &tree.node(id).kind, &given) {
                (Rewrite::File { .. }, Kind::File(_), Some(given)) => {
                    self.unpadded.remove(&id);
                    Kind::File(given.clone())
                }
                (Rewrite::File { size, .. }, Kind::File(own), None) => {
                    let own = self.unpadded.entry(id).or_insert_with(|| own.clone());
                    Kind::File(padded(own.clone(), *size)?)
                }
                (Rewrite::Symlink(target), Kind::Symlink(_), _) => Kind::Symlink(target.clone()),
                (&Rewrite::Device { major, minor }, Kind::CharDevice(own), _) => {
                    Kind::CharDevice(renumbered(*own, major, minor))
                }
                (&Rewrite::Device { major, minor }, Kind::BlockDevice(own), _) => {
                    Kind::BlockDevice(renumbered(*own, major, minor))
                }
                _ => continue,
            };
            let attributes = std::mem::take(tree.attributes_of(id));
            tree.replace(id, Node { kind, attributes });
            self.accounts.forget(id);
            rewritten = true;
        }
        if !rewritten && !matched.is_empty() && !rule.optional {
            let noun = rewrite.noun();
            return Err(rule.refuse(&format!(
                "matches no {noun}; name the {noun} itself, or give a `type` to replace what is there"
            )));
        }
        Ok(())
    }

    /// Applies a change to those `matched` nodes that can have it. Fails if none can, unless the
    /// rule is optional.
    fn change(
        &mut self,
        rule: &Rule,
        change: &Change,
        matched: &[NodeId],
        tree: &mut Tree,
    ) -> Result<()> {
        // In the kernel, new files inherit casefolding and the project id from their directory. So
        // a rule applies these two to everything below, even without `recursive`.
        let inherited = matches!(change, Change::Flag(Flag::Casefold, _) | Change::Project(_));
        let mut nodes =
            if rule.recursive || inherited { tree.nodes_from(matched) } else { matched.to_vec() };
        nodes.retain(|&id| change.suits(&tree.node(id).kind));
        if nodes.is_empty() && !matched.is_empty() && !rule.optional {
            return Err(rule.refuse(&format!(
                "matches no kind of entry that can have this `{}`; name the file or directory itself",
                change.key()
            )));
        }
        nodes.into_iter().try_for_each(|id| {
            let directory = tree.node(id).is_directory();
            self.growth.change(tree, id, |attributes| change.apply(attributes, directory))
        })
    }
}

impl Rewrite {
    fn noun(&self) -> &'static str {
        match self {
            Self::File { .. } => "regular file",
            Self::Symlink(_) => "symlink",
            Self::Device { .. } => "device",
        }
    }
}

fn renumbered(device: Device, major: Option<u32>, minor: Option<u32>) -> Device {
    Device { major: major.unwrap_or(device.major), minor: minor.unwrap_or(device.minor) }
}

/// The content that `data` gives, or `None` if the rule gave none.
fn read(data: &FileData, directory: &Path, placeholders: &Placeholders) -> Result<Option<Content>> {
    Ok(match data {
        FileData::Unsaid => None,
        FileData::Bytes(bytes) => Some(bytes.as_slice().into()),
        FileData::Template(template) => Some(placeholders.content(template)?),
        FileData::Generated(content) => Some(content.clone()),
        FileData::Host(path) => Some(Content::from_file(directory.join(path))?),
    })
}

/// The content with zeros after it, up to `size`.
fn padded(content: Content, size: Option<u64>) -> Result<Content> {
    match size {
        Some(size) if size > content.len() => Content::sparse(size, [(0, content)]),
        Some(size) if size < content.len() => Err(Error::syntax(format!(
            "`size` must be at least the content's {} bytes",
            content.len()
        ))),
        _ => Ok(content),
    }
}

/// `S_IROTH`.
const OTHERS_READ: u16 = 0o004;

/// The warnings that a rule deserves, given the tree before the rule is applied.
pub(crate) fn concerns(rule: &Rule, tree: &Tree) -> Vec<RuleConcern> {
    let mut concerns = Vec::new();
    if rule.action.finds() {
        return concerns;
    }
    if rule.path.ends_with('/') && !matches!(rule.action, Action::Add(Kind::Directory)) {
        concerns.push(RuleConcern::SlashAfterFile);
    }
    if !rule.literal && has_wildcards(&rule.path) && makes_wildcard(&rule.path, tree) {
        concerns.push(RuleConcern::WildcardInNewName);
    }
    if let Action::AddFile { data, .. } = &rule.action
        && let Some(old) = tree.get(&rule.path)
    {
        concerns.extend(loss(rule, data, old));
    }
    concerns
}

/// Whether a name that `path` adds to the tree reads as a pattern.
fn makes_wildcard(path: &str, tree: &Tree) -> bool {
    tree.locate(path.as_bytes(), Follow::Parents).is_ok_and(|located| {
        let new = located.names.join(&b'/');
        located.node.is_none() && looks_like_pattern(&String::from_utf8_lossy(&new))
    })
}

/// The warning to give if replacing `old` by a new file loses its content, its target or its
/// privacy, and the rule does not show that this is meant.
fn loss(rule: &Rule, data: &FileData, old: &Node) -> Option<RuleConcern> {
    let sets_mode = rule.changes.iter().any(|change| {
        matches!(
            change,
            Change::Mode(_) | Change::SymbolicMode(_) | Change::AclText(AclKind::Access, _)
        )
    });
    match (&old.kind, data) {
        (Kind::File(content), FileData::Unsaid) if !content.is_empty() => {
            Some(RuleConcern::EmptiedFile)
        }
        (Kind::Symlink(_), FileData::Unsaid) => Some(RuleConcern::EmptiedSymlink),
        (Kind::File(_), _) if !sets_mode && old.attributes.mode & OTHERS_READ == 0 => {
            Some(RuleConcern::ExposedFile)
        }
        _ => None,
    }
}
