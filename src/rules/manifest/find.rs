//! Finds the entries that a rule's glob matches, and removes those that a pattern matches.
//!
//! At first, each glob is matched by walking down the tree. Once those walks have cost more than a
//! few walks of the whole tree, a [`NameIndex`] is built for the remaining rules. The total time
//! then grows with the sum of paths and rules, and not with their product.

use super::rule::Rule;
use crate::source::pattern::{
    self, Glob, LiteralIndex, NameGlob, Part, Tally, delimited, match_upward, quoted,
};
use crate::tree::Name;
use crate::tree::path::Follow;
use crate::{Node, NodeId, Pattern, Result, SyntaxProblem, Tree};
use std::collections::{HashMap, HashSet};

/// The most alternatives that braces may add in all rules of a file.
const MAX_ALTERNATIVES: usize = 1 << 21;
/// Making an index costs about as much as looking at every name this many times.
const INDEX_COST: usize = 4;
/// Checking an entry from the index costs about as much as looking at this many names.
const CANDIDATE_COST: usize = 4;

/// A name in a directory, and the node that it leads to.
pub(crate) struct Found {
    pub dir: NodeId,
    pub name: Name,
    pub id: NodeId,
}

/// Matches the globs of one manifest, and decides when an index is worth building.
#[derive(Default)]
pub(crate) struct Finder {
    index: Option<NameIndex>,
    /// How many names have been looked at since the index was last built.
    names_examined: usize,
    /// How many alternatives braces have added so far.
    alternatives: usize,
}

impl Finder {
    /// The entries that the rule's glob matches, each once. `ahead` holds the rule and all that
    /// follow it.
    pub(crate) fn find(&mut self, rule: &Rule, ahead: &[Rule], tree: &Tree) -> Result<Vec<Found>> {
        let globs = if rule.is_glob() { pattern::rooted(&rule.path)? } else { Vec::new() };
        self.alternatives += globs.len().saturating_sub(1);
        if self.alternatives > MAX_ALTERNATIVES {
            return Err(SyntaxProblem::TooLarge.says(format!(
                "the braces of a manifest may make {MAX_ALTERNATIVES} alternatives; use `*` or \
                 brackets in place of some"
            )));
        }
        let ahead = ahead.iter().filter(|rule| rule.is_glob());
        Ok(self.find_all(&globs, rule.offset, ahead.map(|rule| (rule.offset, &*rule.path)), tree))
    }

    /// The entries that the alternatives of one pattern match, each once. `ahead` has the position
    /// and the text of that pattern and of all that follow it.
    fn find_all<'a>(
        &mut self,
        globs: &[Glob],
        position: usize,
        ahead: impl Iterator<Item = (usize, &'a str)> + Clone,
        tree: &Tree,
    ) -> Vec<Found> {
        let (mut found, mut seen) = (Vec::new(), HashSet::new());
        for glob in globs {
            let covered = self.index.as_ref().is_some_and(|index| position <= index.last_rule);
            if !covered && self.names_examined > INDEX_COST * tree.id_limit() {
                (self.index, self.names_examined) = (Some(NameIndex::new(ahead.clone(), tree)), 0);
            }
            let is_new = |f: &Found| globs.len() == 1 || seen.insert((f.dir, f.name.clone()));
            found.extend(self.matches(glob, tree).into_iter().filter(is_new));
        }
        found
    }

    /// Runs `add`, which puts an entry at `path`, and keeps the index up to date.
    pub(crate) fn adding<T>(
        &mut self,
        path: &[u8],
        tree: &mut Tree,
        add: impl FnOnce(&mut Tree) -> Result<T>,
    ) -> Result<T> {
        let Some(index) = &mut self.index else { return add(tree) };
        let located = tree.locate(path, Follow::Parents)?;
        let added = add(tree)?;
        located.names.iter().try_fold(located.dir, |dir, name| {
            tree.child(dir, name).inspect(|&id| index.note(tree, dir, name, id))
        });
        Ok(added)
    }

    /// The entries that one glob matches. It walks down the tree, but gives that up if it would
    /// cost more than starting from the index's entries for the glob's rarest component.
    fn matches(&mut self, glob: &Glob, tree: &Tree) -> Vec<Found> {
        // Up to the first wildcard, the path is resolved like any other, through symlinks.
        let Some((_, parents)) = glob.parts.split_last() else { return Vec::new() };
        let fixed: Vec<_> = parents.iter().map_while(Part::as_literal).collect();
        let Some(top) = tree.directory_at(&fixed.join(&b'/')) else { return Vec::new() };
        let parts = &glob.parts[fixed.len()..];
        let rarest = self.index.as_ref().and_then(|index| Some((index, index.rarest(parts)?)));
        let budget = rarest.map_or(usize::MAX, |(_, (_, names))| CANDIDATE_COST * names.len());
        let mut walk = Walk::new(tree, parts, glob.directories_only);
        walk.pending.push((top, 0));
        let is_done = walk.run(budget);
        if let (false, Some((index, (step, candidates)))) = (is_done, rarest) {
            walk = Walk::new(tree, parts, glob.directories_only);
            let mut seen = HashSet::new();
            for (dir, name) in candidates.iter().filter(|&candidate| seen.insert(candidate)) {
                if let Some(id) = tree.child(*dir, name)
                    && let Some(names) = index.names_up_to(tree, *dir, top)
                    && match_upward(&parts[..step], names.iter().copied())
                {
                    walk.matched(*dir, name, id, step);
                }
            }
            walk.run(usize::MAX);
        }
        self.names_examined = self.names_examined.saturating_add(walk.names_examined);
        walk.found
    }
}

/// Follows the parts of one glob down a tree.
struct Walk<'a> {
    tree: &'a Tree,
    parts: &'a [Part],
    directories_only: bool,
    /// The directories still to search, each with the index of the part that its entries must
    /// match.
    pending: Vec<(NodeId, usize)>,
    /// The directories that have already been searched for a `**` part, with the index of that
    /// part. A glob with several `**` can reach one directory in many ways.
    entered: HashSet<(NodeId, usize)>,
    /// How many names were looked at.
    names_examined: usize,
    found: Vec<Found>,
}

impl<'a> Walk<'a> {
    fn new(tree: &'a Tree, parts: &'a [Part], directories_only: bool) -> Self {
        let (pending, entered, found) = Default::default();
        Self { tree, parts, directories_only, pending, entered, names_examined: 0, found }
    }

    /// Searches the pending directories. Returns false, unfinished, as soon as it would have to
    /// look at more than `budget` names.
    fn run(&mut self, budget: usize) -> bool {
        let (tree, parts) = (self.tree, self.parts);
        while let Some((dir, step)) = self.pending.pop() {
            if let Some(name) = parts[step].as_literal() {
                self.names_examined += 1;
                if let Some(id) = tree.child(dir, name) {
                    self.matched(dir, &name.into(), id, step);
                }
                continue;
            }
            if parts[step] == Part::AnyDepth && !self.entered.insert((dir, step)) {
                continue;
            }
            let children = tree.shared_children(dir);
            self.names_examined = self.names_examined.saturating_add(children.len());
            if self.names_examined > budget {
                return false;
            }
            match &parts[step] {
                Part::Name(glob) => children
                    .filter(|(name, _)| glob.matches(name))
                    .for_each(|(name, &id)| self.matched(dir, name, id, step)),
                Part::AnyDepth => {
                    let below = children.filter(|(_, id)| tree.node(**id).is_directory());
                    self.pending.extend(below.map(|(_, &id)| (id, step)).chain([(dir, step + 1)]));
                }
            }
        }
        true
    }

    /// Handles an entry that matches the part at index `step`: it is a result if that part is the
    /// last, and otherwise a directory to search for the next part.
    fn matched(&mut self, dir: NodeId, name: &Name, id: NodeId, step: usize) {
        let (is_last, is_directory) =
            (step + 1 == self.parts.len(), self.tree.node(id).is_directory());
        if is_last && (is_directory || !self.directories_only) {
            self.found.push(Found { dir, name: name.clone(), id });
        } else if is_directory {
            self.pending.push((id, step + 1));
        }
    }
}

impl Tree {
    /// Removes every name that a pattern from [`Pattern::path`] matches, and everything below it.
    /// Symlinks are followed up to the first wildcard, but not at the end of the path.
    ///
    /// ```
    /// use ext4img::{Node, Pattern, Tree};
    ///
    /// let mut tree = Tree::new();
    /// tree.insert("/lib", Node::symlink("usr/lib"))?;
    /// tree.insert("/usr/lib/libz.a", Node::file(""))?;
    /// tree.remove_matching(&Pattern::path("/lib/*.a")?)?;
    /// assert!(tree.get("/usr/lib/libz.a").is_none());
    /// # Ok::<(), ext4img::Error>(())
    /// ```
    ///
    /// # Errors
    /// The pattern must match something other than the root.
    pub fn remove_matching(&mut self, pattern: &Pattern) -> Result<()> {
        self.remove_all_matching(std::slice::from_ref(pattern))
    }

    /// As [`Tree::remove_matching`], for several patterns in turn.
    pub(crate) fn remove_all_matching(&mut self, patterns: &[Pattern]) -> Result<()> {
        let rooted =
            |it: &Pattern| format!("{}{}", if it.is_rooted() { "" } else { "**/" }, it.as_str());
        let from_root = Vec::from_iter(patterns.iter().map(rooted));
        let mut finder = Finder::default();
        for (position, text) in patterns.iter().map(Pattern::as_str).enumerate() {
            // A name such as `[` needs no escape.
            let is_named = |node: &Node| node.is_directory() || !text.ends_with('/');
            if patterns[position].is_rooted() && self.get(text).is_some_and(is_named) {
                self.remove(text)?;
                continue;
            }
            let ahead = (position..).zip(from_root[position..].iter().map(String::as_str));
            let globs = pattern::rooted(&from_root[position])?;
            let found = finder.find_all(&globs, position, ahead, self);
            if found.is_empty() {
                return Err(SyntaxProblem::Path(text.into())
                    .says(format!("`{}` matches nothing to remove", quoted(text))));
            }
            found.iter().for_each(|found| self.unlink(found.dir, &found.name));
        }
        Ok(())
    }
}

/// The lists may hold `SPARE_ENTRIES` entries in all, plus `ENTRIES_PER_NODE` for each node.
const SPARE_ENTRIES: usize = 1 << 20;
const ENTRIES_PER_NODE: usize = 4;

/// An entry as it was indexed: its directory and its name. It may since have been removed or
/// replaced.
pub(crate) type Listed = (NodeId, Name);

/// An index for a batch of consecutive rules. A *component* is a part of a glob between slashes.
pub(crate) struct NameIndex {
    /// The position of the last rule that is indexed.
    last_rule: usize,
    /// The index of each component in `lists`.
    list_of: HashMap<NameGlob, usize>,
    /// Each component, with the entries whose names match it, or `None` if they were too many to
    /// keep.
    lists: Vec<(NameGlob, Option<Vec<Listed>>)>,
    /// How many more entries the lists may hold.
    room: usize,
    /// Finds the few components that a name could match.
    literals: LiteralIndex,
    /// The parent and the name of each directory.
    parents: HashMap<NodeId, Listed>,
}

impl NameIndex {
    /// Indexes the tree for the first of `rules`, and for as many more as fit in a batch. Each is
    /// given as its position and its pattern.
    fn new<'a>(rules: impl Iterator<Item = (usize, &'a str)>, tree: &Tree) -> Self {
        let (mut list_of, mut lists) = (HashMap::new(), Vec::new());
        let (mut tally, mut last_rule) = (Tally::default(), 0);
        for (position, text) in rules {
            if tally.is_too_large() {
                break;
            }
            last_rule = position;
            // A mistake in a pattern is reported when its rule has its turn.
            for glob in pattern::rooted(text).unwrap_or_default() {
                tally.add(glob.len);
                for name in glob.parts.iter().filter_map(Part::as_name) {
                    if !list_of.contains_key(name) {
                        list_of.insert(name.clone(), lists.len());
                        lists.push((name.clone(), Some(Vec::new())));
                    }
                }
            }
        }
        let literals = LiteralIndex::new(
            lists.len(),
            lists.iter().map(|(name, _)| name.literals()).enumerate(),
        );
        let room = SPARE_ENTRIES + ENTRIES_PER_NODE * tree.id_limit();
        let mut index = Self { last_rule, list_of, lists, room, literals, parents: HashMap::new() };
        for dir in tree.nodes_from(&[NodeId::ROOT]) {
            tree.shared_children(dir).for_each(|(name, &id)| index.note(tree, dir, name, id));
        }
        index
    }

    /// Adds the entry `name` in `dir`, which leads to the node `id`, to the lists that it belongs
    /// in.
    pub(crate) fn note(&mut self, tree: &Tree, dir: NodeId, name: &Name, id: NodeId) {
        if tree.node(id).is_directory() {
            self.parents.insert(id, (dir, name.clone()));
        }
        for list_index in self.literals.candidates(&delimited(name)) {
            let (glob, list) = &mut self.lists[list_index];
            let Some(entries) = list.as_mut().filter(|_| glob.matches(name)) else { continue };
            if self.room == 0 {
                self.room = entries.len();
                *list = None;
            } else {
                self.room -= 1;
                entries.push((dir, name.clone()));
            }
        }
    }

    /// Finds the one of `parts` that the fewest entries match. Returns its index, and those
    /// entries.
    fn rarest(&self, parts: &[Part]) -> Option<(usize, &[Listed])> {
        let listed = parts.iter().enumerate().filter_map(|(step, part)| {
            let (_, entries) = &self.lists[*self.list_of.get(part.as_name()?)?];
            Some((step, entries.as_deref()?))
        });
        listed.min_by_key(|(_, entries)| entries.len())
    }

    /// The names of the directories from `dir` up to `top`, or `None` if `dir` is not, or is no
    /// longer, below `top`.
    fn names_up_to(&self, tree: &Tree, mut dir: NodeId, top: NodeId) -> Option<Vec<&[u8]>> {
        let mut names = Vec::new();
        while dir != top {
            let (parent, name) = self.parents.get(&dir)?;
            if tree.child(*parent, name) != Some(dir) {
                return None;
            }
            names.push(&**name);
            dir = *parent;
        }
        Some(names)
    }
}
