//! tar and cpio archives. Headers are read in turn into a list of members, whose content stays in
//! the archive if that is a plain file and goes to a spool if not. No member's name ever reaches
//! the host: it is only resolved inside a tree.

mod assemble;
mod budget;
mod cpio;
mod decompress;
mod input;
mod lookahead;
mod member;
mod sequence;
mod spool;
mod stream;
mod tar;

pub use assemble::Assembly;
pub use decompress::Tap;
pub use input::Input;
pub use member::{Body, Member, Members, TextAcls};
pub use sequence::{is_archive, members};

use super::SourceOptions;
use super::filter::Filter;
use crate::error::archive::MAX_SYMLINK_BYTES;
use crate::{ArchiveProblem, Kind, Node, Result, Tree};
use budget::Budget;
use spool::Spool;
use std::io::Read;
use std::path::Path;

/// What the readers of one source share.
pub struct Context<'a> {
    pub options: &'a SourceOptions,
    filter: Filter<'a>,
    spool: Spool,
    budget: Budget,
}

impl<'a> Context<'a> {
    pub fn new(options: &'a SourceOptions) -> Result<Self> {
        let spool = Spool::new(options.spool_folder.clone());
        Ok(Self { options, filter: Filter::new(options)?, spool, budget: Budget::new() })
    }
}

/// How an archive is known to be whole.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Marked,
    /// By its digest. Some tools leave the end marker off a layer.
    Digested,
}

pub fn read(input: Input, context: &Context<'_>) -> Result<Tree> {
    let name = input.name().to_owned();
    assemble(members(input, Ending::Marked, context), &name, context)
}

/// Reads an archive from the caller's own reader. `name` is for messages.
pub fn read_stream(reader: impl Read, name: &str, context: &Context<'_>) -> Result<Tree> {
    assemble(stream::members_of(reader, name, context), Path::new(name), context)
}

fn assemble(members: Result<Members>, name: &Path, context: &Context<'_>) -> Result<Tree> {
    let mut assembly = Assembly::default();
    let tree = members
        .and_then(|members| assembly.add(members, context))
        .and_then(|()| assembly.finish(name, context));
    tree.map_err(|error| error.inside(crate::host::bytes_of(name)))
}

/// Linux gives every symlink mode 777, whatever the system that archived it did.
fn node(kind: Kind, mode: u16) -> Result<Node> {
    match &kind {
        Kind::Symlink(target) if target.len() as u64 > MAX_SYMLINK_BYTES => {
            Err(ArchiveProblem::TooLong("its target", MAX_SYMLINK_BYTES).into())
        }
        Kind::Symlink(_) => Ok(Node::new(kind)),
        _ => Ok(Node::new(kind).with_mode(mode)),
    }
}
