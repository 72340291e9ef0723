//! Puts members into a tree.

use super::{ArchiveProblem, Body, Context, Member, Members, TextAcls};
use crate::error::archive::{MAX_IMPLIED_DIRECTORIES, MAX_IMPLIED_PATH_BYTES};
use crate::source::accounts::{Account, Accounts};
use crate::source::acl::Acl;
use crate::source::filter::Filter;
use crate::tree::NodeId;
use crate::warning::Warnings;
use crate::{Content, Error, Remedy, Result, Tree};
use rayon::prelude::*;
use std::collections::HashMap;
use std::path::Path;

/// A hard link may come before its target, which may be such a link too, this many times over.
const MAX_LINK_CHAIN: usize = 40;

/// Ids by name, for users and for groups.
#[derive(Default)]
pub struct Names([HashMap<Vec<u8>, u32>; 2]);

impl Names {
    /// Says whether the name is new.
    pub fn note(&mut self, account: Account, name: &[u8], id: u32) -> bool {
        let is_new = !name.is_empty() && self.get(account, name).is_none();
        if is_new {
            self.0[account as usize].insert(name.into(), id);
        }
        is_new
    }

    fn get(&self, account: Account, name: &[u8]) -> Option<u32> {
        self.0[account as usize].get(name).copied()
    }
}

#[derive(Default)]
pub struct Assembly {
    pub tree: Tree,
    /// With the path that each came under.
    acls: HashMap<NodeId, (Vec<u8>, TextAcls)>,
    names: Names,
    accounts: Accounts,
    pub warnings: Warnings,
    members: u64,
    /// How many of the tree's nodes members have made, and how many their names have implied.
    made: u64,
    implied: u64,
    /// For each implied directory, the length of the name that implied it.
    implied_path_bytes: u64,
}

impl Assembly {
    /// Adds members in order, so that the last of a name wins.
    pub fn add(&mut self, members: Members, context: &Context<'_>) -> Result<()> {
        self.members += members.list.len() as u64;
        self.warnings.extend(members.warnings);
        let (mut ids, mut early_links) = (Vec::with_capacity(members.list.len()), Vec::new());
        for Member { path, body } in members.list {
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
                Body::Same(place) => {
                    if let Some(id) = ids[place] {
                        self.tree.name(id, &path)?;
                    }
                }
                Body::Link(target) if self.tree.find(&target).is_none() => {
                    self.tree.remove(&path).ok();
                    early_links.push((path, target));
                }
                Body::Link(target) => self.link(&path, &target)?,
            }
            ids.push(made);
            self.count_implied(path_len, context)?;
        }
        for (all, more) in self.names.0.iter_mut().zip(members.names.0) {
            all.extend(more);
        }
        self.add_early_links(early_links, context)
    }

    /// Counts the directories that a name of this length has implied since the last call.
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

    /// A link whose own name has been taken since has been replaced by a later member.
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

    /// Does what has to wait for the whole tree. Warnings name `source` as their file.
    pub fn finish(mut self, source: &Path, context: &Context<'_>) -> Result<Tree> {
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

    /// A name means what the archive's headers say, or else what its own account files do.
    fn id_of(&mut self, account: Account, name: &str) -> Option<u32> {
        let known = name.parse().ok().or(self.names.get(account, name.as_bytes()));
        known.or_else(|| self.accounts.id(account, name, &self.tree).ok())
    }
}

fn unknown(name: &str, xattr: &str) -> Error {
    Error::syntax_with(
        format!("its ACL names `{}`, whose id the archive does not give", name.escape_debug()),
        [Remedy::other("make it with `tar --xattrs`"), Remedy::DropXattr(xattr.into())],
    )
}
