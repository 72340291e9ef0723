//! Reads tar and cpio archives.
//!
//! The headers are read in order into a list of members, which `assemble` then puts into a tree.
//! Members' content stays in the archive if that is an uncompressed regular file, and is otherwise
//! copied to a temporary file, the *spool*. A member's name is only ever resolved inside the tree,
//! and never reaches the host.

mod assemble;
mod cpio;
mod member;
mod sequence;
mod tar;

pub(crate) use crate::codec::input::Input;
pub(crate) use assemble::Assembly;
pub(crate) use member::{Body, Budget, Member, Members, TextAcls};
pub(crate) use sequence::{is_disk, members};

use super::SourceOptions;
use super::filter::Filter;
use crate::block::spool::Spool;
use crate::diag::error::input::MAX_SYMLINK_BYTES;
use crate::vdisk::Disk;
use crate::{ArchiveProblem, Kind, Node, Result, Tree};
use std::io::Read;
use std::path::Path;

/// What the readers of one source share.
pub(crate) struct Context<'a> {
    pub options: &'a SourceOptions,
    pub filter: Filter<'a>,
    spool: Spool,
    pub budget: Budget,
}

impl<'a> Context<'a> {
    pub(crate) fn new(options: &'a SourceOptions) -> Result<Self> {
        let spool = Spool::new(options.spool_folder.clone());
        Ok(Self { options, filter: Filter::new(options)?, spool, budget: Budget::new() })
    }
}

/// What shows that an archive has not been cut short.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    /// Its end marker.
    Marked,
    /// The digest of the container layer that it is. Some tools write layers without an end marker.
    Digested,
    /// Nothing but its end marker, though it is a container layer, whose last member may lack its
    /// padding.
    Unknown,
}

/// What an input turned out to hold.
pub(crate) enum Found {
    /// Archives, which have been read into this tree.
    Archives(Tree),
    /// A filesystem or a disk image.
    Disk(Disk),
}

/// Reads all the archives in `input` into a tree.
pub(crate) fn read(input: Input, context: &Context<'_>) -> Result<Found> {
    let name = input.name().to_owned();
    assemble(members(input, Ending::Marked, context), &name, context)
}

/// Reads an archive from the caller's own reader. `name` is for messages.
pub(crate) fn read_stream(reader: impl Read, name: &str, context: &Context<'_>) -> Result<Found> {
    assemble(sequence::members_of(reader, name, context), Path::new(name), context)
}

/// Puts `members` into a new tree, and adds the archive's `name` to any error.
fn assemble(members: Result<Members>, name: &Path, context: &Context<'_>) -> Result<Found> {
    let found = members.and_then(|mut members| match members.disk.take() {
        Some(disk) => Ok(Found::Disk(disk)),
        None => {
            let mut assembly = Assembly::default();
            assembly.add(members, context)?;
            assembly.finish(name, context).map(Found::Archives)
        }
    });
    found.map_err(|error| error.inside(crate::host::bytes_of(name)))
}

/// Makes the node for a member. A symlink's `mode` is ignored, because Linux gives every symlink
/// mode 777.
fn node(kind: Kind, mode: u16) -> Result<Node> {
    match &kind {
        Kind::Symlink(target) if target.len() as u64 > MAX_SYMLINK_BYTES => {
            Err(ArchiveProblem::TooLong("its target", MAX_SYMLINK_BYTES).into())
        }
        Kind::Symlink(_) => Ok(Node::new(kind)),
        _ => Ok(Node::new(kind).with_mode(mode)),
    }
}
