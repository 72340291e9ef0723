//! For each component of the globs of some rules, the entries of a tree whose names match it.

use super::rule::Rule;
use crate::source::pattern::{self, LiteralIndex, NameGlob, Part, Tally, delimited};
use crate::tree::Name;
use crate::{NodeId, Tree};
use std::collections::HashMap;

/// How many entries the lists may hold, beyond a few for each node of the tree.
const SPARE_ENTRIES: usize = 1 << 20;
const ENTRIES_PER_NODE: usize = 4;

/// A directory, and a name that it had. The entry may since have been removed or replaced.
pub type Listed = (NodeId, Name);

pub struct NameIndex {
    /// The offset of the last rule whose globs it knows.
    last_rule: usize,
    /// The place of each component in `lists`.
    places: HashMap<NameGlob, usize>,
    /// Each component with its entries, unless those were too many to keep.
    lists: Vec<(NameGlob, Option<Vec<Listed>>)>,
    /// How many more entries the lists may hold.
    room: usize,
    literals: LiteralIndex,
    /// Where each directory is named.
    parents: HashMap<NodeId, Listed>,
}

impl NameIndex {
    /// Takes in as many of the rules as make a batch of bounded size, and at least one.
    pub fn new(rules: &[Rule], tree: &Tree) -> Self {
        let (mut places, mut lists) = (HashMap::new(), Vec::new());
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
                    if !places.contains_key(name) {
                        places.insert(name.clone(), lists.len());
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
        let mut index = Self { last_rule, places, lists, room, literals, parents: HashMap::new() };
        for dir in tree.nodes_from(&[NodeId::ROOT]) {
            tree.shared_children(dir).for_each(|(name, &id)| index.note(tree, dir, name, id));
        }
        index
    }

    pub fn covers(&self, rule: &Rule) -> bool {
        rule.offset <= self.last_rule
    }

    /// Takes in an entry of the tree.
    pub fn note(&mut self, tree: &Tree, dir: NodeId, name: &Name, id: NodeId) {
        if tree.node(id).is_directory() {
            self.parents.insert(id, (dir, name.clone()));
        }
        for place in self.literals.candidates(&delimited(name)) {
            let (glob, list) = &mut self.lists[place];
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

    /// The place of the part that the fewest entries match, with those entries.
    pub fn rarest(&self, parts: &[Part]) -> Option<(usize, &[Listed])> {
        let listed = parts.iter().enumerate().filter_map(|(step, part)| {
            let (_, entries) = &self.lists[*self.places.get(part.as_name()?)?];
            Some((step, entries.as_deref()?))
        });
        listed.min_by_key(|(_, entries)| entries.len())
    }

    /// The names on the way from `dir` up to `top`, if it still lies below that.
    pub fn names_up_to(&self, tree: &Tree, mut dir: NodeId, top: NodeId) -> Option<Vec<&[u8]>> {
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
