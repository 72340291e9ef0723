//! Puts the members of archives into a tree.

use super::member::AccountNames;
use super::{ArchiveProblem, Body, Context, Member, Members, TextAcls};
use crate::diag::error::input::{MAX_IMPLIED_DIRECTORIES, MAX_IMPLIED_PATH_BYTES};
use crate::diag::warning::Warnings;
use crate::source::accounts::{Account, Accounts};
use crate::source::acl::Acl;
use crate::source::filter::Filter;
use crate::tree::NodeId;
use crate::{Content, Error, Kind, Node, Remedy, Result, SyntaxProblem, Tree};
use rayon::prelude::*;
use std::collections::HashMap;
use std::path::Path;

/// A hard link may come before its target, and that target may be such a link too. This is the
/// longest chain of them that is resolved.
const MAX_LINK_CHAIN: usize = 40;

/// A tree that is being built from one archive, or from the layers of one container image.
#[derive(Default)]
pub(crate) struct Assembly {
    pub tree: Tree,
    /// The ACLs that came as text and are not yet set, each with its member's path for messages.
    acls: HashMap<NodeId, (Vec<u8>, TextAcls)>,
    names: AccountNames,
    accounts: Accounts,
    pub warnings: Warnings,
    /// The nodes that only stand for a node of the tree below, to which a hard link leads.
    pub lower_links: HashMap<NodeId, NodeId>,
    /// How many members have been added.
    members: u64,
    /// How many of the tree's nodes were made by members.
    made: u64,
    /// How many directories were made only because a member's path leads through them.
    implied: u64,
    /// The sum, over all implied directories, of the length of the path that implied each.
    implied_path_bytes: u64,
}

impl Assembly {
    /// Adds members in order, so that of two with the same path the later one wins.
    pub(crate) fn add(&mut self, members: Members, context: &Context<'_>) -> Result<()> {
        self.add_over(&Tree::new(), members, context)
    }

    /// As [`Assembly::add`], for a tree that is going to be laid over `lower`.
    pub(crate) fn add_over(
        &mut self,
        lower: &Tree,
        members: Members,
        context: &Context<'_>,
    ) -> Result<()> {
        self.members += members.list.len() as u64;
        self.warnings.extend(members.warnings);
        let (mut ids, mut early_links) = (Vec::with_capacity(members.list.len()), Vec::new());
        for Member { path, body } in members.list {
            crate::diag::cancel::check()?;
            let (mut made, path_len) = (None, path.len());
            match body {
                Body::Node(node, acls) => {
                    let known = self.tree.id_limit();
                    let id = *made.insert(self.tree.put(&path, node)?);
                    self.made += u64::from(id.index() >= known);
                    if acls.is_empty() {
                        self.acls.remove(&id);
                    } else {
                        self.acls.insert(id, (path, acls));
                    }
                }
                Body::Same(index) => {
                    if let Some(id) = ids[index] {
                        self.tree.name(id, &path)?;
                    }
                }
                Body::Link(target) if self.tree.find(&target).is_none() => {
                    match lower.find(&target).filter(|&id| !lower.node(id).is_directory()) {
                        Some(id) => {
                            let stand_in = self.tree.put(&path, Node::new(Kind::Fifo))?;
                            self.lower_links.insert(stand_in, id);
                            self.made += 1;
                        }
                        None => {
                            self.tree.remove(&path).ok();
                            early_links.push((path, target));
                        }
                    }
                }
                Body::Link(target) => self.link(&path, &target)?,
            }
            ids.push(made);
            self.count_implied(path_len, context)?;
        }
        self.names.extend(members.names);
        self.add_early_links(early_links, context)
    }

    /// Counts the directories that were implied since the last call, by a path of `path_len` bytes,
    /// and checks them against the limits.
    fn count_implied(&mut self, path_len: usize, context: &Context<'_>) -> Result<()> {
        let new = self.tree.id_limit() as u64 - 1 - self.made - self.implied;
        self.implied += new;
        self.implied_path_bytes += new * path_len as u64;
        if self.implied > self.members + MAX_IMPLIED_DIRECTORIES {
            return Err(ArchiveProblem::TooManyImplied.into());
        } else if self.implied_path_bytes > MAX_IMPLIED_PATH_BYTES {
            return Err(ArchiveProblem::ImpliedPathsTooLong.into());
        }
        context.budget.implied_directories(new)
    }

    fn link(&mut self, path: &[u8], target: &[u8]) -> Result<()> {
        self.tree
            .hard_link(target, path)
            .map_err(|error| error.inside([b"hard link ", path].concat()))
    }

    /// Makes the hard links that came before their targets. `links` holds the path and the target
    /// of each. A link whose path exists by now was replaced by a later member, and is skipped.
    fn add_early_links(
        &mut self,
        mut links: Vec<(Vec<u8>, Vec<u8>)>,
        context: &Context<'_>,
    ) -> Result<()> {
        links.reverse();
        for _ in 0..MAX_LINK_CHAIN {
            let waiting = links.len();
            for (path, target) in std::mem::take(&mut links) {
                let path_len = path.len();
                if self.tree.find(&path).is_none() && self.tree.hard_link(&target, &path).is_err() {
                    links.push((path, target));
                }
                self.count_implied(path_len, context)?;
            }
            if links.len() == waiting {
                break;
            }
        }
        links.iter().try_for_each(|(path, target)| self.link(path, target))
    }

    /// Does the work that needs the whole tree: sets the ACLs, applies the filter, and finds the
    /// holes in files. The warnings name `source` as their file.
    pub(crate) fn finish(mut self, source: &Path, context: &Context<'_>) -> Result<Tree> {
        self.set_acls(&context.filter)?;
        let mut tree = self.tree;
        self.warnings.into_iter().for_each(|warning| tree.warn(warning.in_file(source)));
        context.filter.prune(&mut tree)?;
        tree.all_content().into_par_iter().try_for_each(Content::examine)?;
        Ok(tree)
    }

    fn set_acls(&mut self, filter: &Filter<'_>) -> Result<()> {
        let mut acls: Vec<_> = self.acls.drain().collect();
        acls.sort_by_key(|(id, _)| id.index());
        for (id, (path, texts)) in acls {
            for (kind, text) in texts {
                if filter.drops(kind.xattr().as_bytes()) {
                    continue;
                }
                let id_of = |account, name: &str| {
                    self.id_of(account, name).ok_or_else(|| unknown(name, kind.xattr()))
                };
                let acl = Acl::parse(&text, id_of).map_err(|error| error.inside(&*path))?;
                acl.set(kind, self.tree.attributes_of(id));
            }
        }
        Ok(())
    }

    /// The id for a name in an ACL: a number as it stands, or the id that the archive's headers
    /// give that name, or else the one in the archive's own `/etc/passwd` or `/etc/group`.
    fn id_of(&mut self, account: Account, name: &str) -> Option<u32> {
        let known = name.parse().ok().or(self.names.get(account, name.as_bytes()));
        known.or_else(|| self.accounts.id(account, name, &self.tree).ok())
    }
}

fn unknown(name: &str, xattr: &str) -> Error {
    SyntaxProblem::UnknownAccount(name.into()).says_with(
        format!("its ACL names `{}`, whose id the archive does not give", name.escape_debug()),
        [Remedy::other("make it with `tar --xattrs`"), Remedy::DropXattr(xattr.into())],
    )
}
