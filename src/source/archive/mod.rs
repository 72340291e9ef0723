//! tar and cpio archives. Headers are read in turn into a list of members, whose content stays in
//! the archive if that is a plain file and goes to a spool if not. No member's name ever reaches
//! the host: it is only resolved inside a tree.

mod assemble;
mod cpio;
mod decompress;
mod input;
mod lookahead;
pub mod problem;
mod spool;
mod tar;

pub use assemble::Assembly;
pub use decompress::Tap;
pub use input::Input;
pub use problem::ArchiveProblem;

use super::SourceOptions;
use super::acl::AclKind;
use super::filter::Filter;
use crate::tree::holes::is_zero;
use crate::{Node, Result, Tree};
use decompress::Compression;
use spool::Spool;

/// An initramfs may go from plain to compressed and back this often.
const MAX_NESTING: usize = 16;

/// What the readers of one source share.
pub struct Context<'a> {
    pub options: &'a SourceOptions,
    filter: Filter<'a>,
    spool: Spool,
}

impl<'a> Context<'a> {
    pub fn new(options: &'a SourceOptions) -> Result<Self> {
        let spool = Spool::new(options.spool_folder.clone());
        Ok(Self { options, filter: Filter::new(options)?, spool })
    }
}

pub struct Member {
    pub path: Vec<u8>,
    pub body: Body,
}

pub enum Body {
    Node(Node, TextAcls),
    /// A hard link to whatever has this path.
    Link(Vec<u8>),
    /// A hard link to the earlier member with this place in the list.
    Same(usize),
}

/// ACLs whose names can be looked up only once the tree is whole.
pub type TextAcls = Box<[(AclKind, String)]>;

/// The members of an archive, in order.
#[derive(Default)]
pub struct Members {
    pub list: Vec<Member>,
    /// The users and groups that its headers name.
    pub names: assemble::Names,
}

impl Members {
    fn push(&mut self, member: Member, context: &Context<'_>) -> Result<()> {
        if self.list.len() == problem::MAX_ENTRIES {
            return Err(ArchiveProblem::TooMany.into());
        }
        self.list.push(member);
        context.options.count(1);
        Ok(())
    }

    /// Places an error that has no member of its own after the last whole one.
    fn after_last(&self, error: crate::Error) -> crate::Error {
        match self.list.last() {
            Some(last) => error.inside([b"after member ", &last.path[..]].concat()),
            None => error,
        }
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
    let name = input.name();
    let mut assembly = Assembly::default();
    let tree = members(input, Ending::Marked, context)
        .and_then(|members| assembly.add(members))
        .and_then(|()| assembly.finish(context));
    tree.map_err(|error| error.inside(name))
}

/// Reads to the very end, where a compressed stream keeps its checksum.
pub fn members(mut input: Input, ending: Ending, context: &Context<'_>) -> Result<Members> {
    let (mut members, mut nesting, mut started) = (Members::default(), 0, false);
    loop {
        if started {
            input.skip_zeros().map_err(|error| members.after_last(error))?;
        }
        if !started && is_image(input.peek(3 * tar::BLOCK)?) {
            return Err(
                ArchiveProblem::Unsupported("an ext2, ext3 or ext4 image as a source").into()
            );
        }
        let head = input.peek(tar::BLOCK)?;
        if head.is_empty() && (started || ending == Ending::Digested) {
            input.finish()?;
            return Ok(members);
        } else if tar::recognises(head) {
            tar::read(&mut input, ending, context, &mut members)?;
            started = true;
        } else if cpio::recognises(head) {
            cpio::read(&mut input, context, &mut members)?;
            started = true;
        } else if Compression::of(head).is_some() && nesting < MAX_NESTING {
            input = input.decompressed(None)?;
            nesting += 1;
        } else {
            let problem = match unsupported(head) {
                Some(format) => ArchiveProblem::Unsupported(format),
                None if started => ArchiveProblem::Damaged("what follows the end marker"),
                None if tar::resembles(head) && head.len() == tar::BLOCK => {
                    ArchiveProblem::Damaged("the first header")
                }
                None if tar::resembles(head) => ArchiveProblem::Cut,
                None if head.is_empty() => ArchiveProblem::Empty,
                None => ArchiveProblem::Unknown,
            };
            return Err(members.after_last(problem.into()));
        }
    }
}

/// Whether a file that starts with this block is an archive, or compressed.
pub fn is_archive(head: &[u8]) -> bool {
    let old_tar = tar::recognises(head) && !is_zero(head);
    old_tar || tar::resembles(head) || cpio::recognises(head) || Compression::of(head).is_some()
}

/// An ext4 image starts with zeros, as an empty tar archive does.
fn is_image(head: &[u8]) -> bool {
    const MAGIC_AT: usize = 1080;
    head.get(..1024).is_some_and(is_zero) && head.get(MAGIC_AT..MAGIC_AT + 2) == Some(b"\x53\xef")
}

fn unsupported(head: &[u8]) -> Option<&'static str> {
    Some(match head {
        [0x04, 0x22, 0x4D, 0x18, ..] | [0x02, 0x21, 0x4C, 0x18, ..] => "lz4 compression",
        [0x89, b'L', b'Z', b'O', ..] => "lzo compression",
        [0x5D, 0, 0, ..] => "lzma compression",
        [b'P', b'K', 3, 4, ..] => "zip",
        [b'h', b's', b'q', b's', ..] => "squashfs",
        [0xC7, 0x71, ..] | [0x71, 0xC7, ..] => "binary cpio",
        _ => return None,
    })
}

/// Linux gives every symlink mode 777, whatever the system that archived it did.
fn node(kind: crate::Kind, mode: u16) -> Node {
    match kind {
        crate::Kind::Symlink(_) => Node::new(kind),
        _ => Node::new(kind).with_mode(mode),
    }
}
