//! For each component of the globs of some rules, the entries of a tree whose names match it.

use super::rule::Rule;
use crate::source::pattern::{self, LiteralIndex, NameGlob, Part, Tally, delimited};
use crate::tree::Name;
use crate::{NodeId, Tree};
use std::collections::HashMap;

/// The lists may hold `SPARE_ENTRIES` entries in all, plus `ENTRIES_PER_NODE` for each node.
const SPARE_ENTRIES: usize = 1 << 20;
const ENTRIES_PER_NODE: usize = 4;

/// An entry as it was indexed: its directory and its name. It may since have been removed or
/// replaced.
pub(crate) type Listed = (NodeId, Name);

/// An index for a batch of consecutive rules. A *component* is a part of a glob between slashes.
pub(crate) struct NameIndex {
    /// The offset in the manifest of the last rule that is indexed.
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
    /// Indexes the tree for the first of `rules`, and for as many more as fit in a batch.
    pub(crate) fn new(rules: &[Rule], tree: &Tree) -> Self {
        let (mut list_of, mut lists) = (HashMap::new(), Vec::new());
        let (mut tally, mut last_rule) = (Tally::default(), 0);
        for rule in rules.iter().filter(|rule| rule.is_glob()) {
            if tally.is_too_large() {
                break;
            }
            last_rule = rule.offset;
            // A mistake in a pattern is reported when its rule has its turn.
            for glob in pattern::rooted(&rule.path).unwrap_or_default() {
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

    /// Whether the components of this rule's glob are indexed.
    pub(crate) fn covers(&self, rule: &Rule) -> bool {
        rule.offset <= self.last_rule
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
    pub(crate) fn rarest(&self, parts: &[Part]) -> Option<(usize, &[Listed])> {
        let listed = parts.iter().enumerate().filter_map(|(step, part)| {
            let (_, entries) = &self.lists[*self.list_of.get(part.as_name()?)?];
            Some((step, entries.as_deref()?))
        });
        listed.min_by_key(|(_, entries)| entries.len())
    }

    /// The names of the directories from `dir` up to `top`, or `None` if `dir` is not, or is no
    /// longer, below `top`.
    pub(crate) fn names_up_to(
        &self,
        tree: &Tree,
        mut dir: NodeId,
        top: NodeId,
    ) -> Option<Vec<&[u8]>> {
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
