//! Decides which names in a directory of the host are hard links to one file.
//!
//! Equal device and inode numbers do not prove it: file shares and FUSE filesystems give one number
//! to different files. So everything else that is known of the names must agree too.

use crate::num::fit;
use crate::tree::host::{Reader, mtime_of};
use crate::tree::{Name, NodeId};
use crate::{Content, Kind, Result, Timestamp, Tree};
use rustix::fs::Stat;
use sha2::{Digest, Sha256};
use std::collections::HashMap;

/// What `stat` says of a file. The access time and the block count are left out, since reading and
/// write-back change them between one call and the next.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Identity {
    inode: u64,
    device: u64,
    links: u64,
    mode: u32,
    owner: (u32, u32),
    len: i64,
    device_number: u64,
    mtime: Timestamp,
    ctime: Timestamp,
}

impl Identity {
    #[allow(clippy::useless_conversion, reason = "the fields' types depend on the platform")]
    pub fn of(stat: &Stat) -> Self {
        Self {
            inode: stat.st_ino,
            device: stat.st_dev,
            links: stat.st_nlink.into(),
            mode: stat.st_mode,
            owner: (stat.st_uid, stat.st_gid),
            len: stat.st_size,
            device_number: stat.st_rdev,
            mtime: mtime_of(stat),
            ctime: Timestamp::new(stat.st_ctime.into(), fit(stat.st_ctime_nsec)),
        }
    }
}

/// One name of a file that has several. It has a node of its own until [`merge`] is called.
pub struct LinkedName {
    pub identity: Identity,
    pub directory: NodeId,
    pub name: Name,
    pub node: NodeId,
}

/// Gives the names of each file one node.
pub fn merge(tree: &mut Tree, mut names: Vec<LinkedName>) -> Result<()> {
    names.sort_unstable_by_key(|name| name.identity);
    for alike in names.chunk_by(|a, b| a.identity == b.identity).filter(|alike| alike.len() > 1) {
        // More names than the link count mean either that a directory is mounted twice, or that
        // these are several files. Only the content can tell.
        let too_many = alike.len() as u64 > alike[0].identity.links;
        let mut files = HashMap::new();
        for linked in alike {
            let node = tree.node(linked.node);
            let substance = match &node.kind {
                Kind::Symlink(target) => target.to_vec(),
                Kind::File(content) if too_many => digest(content)?,
                _ => Vec::new(),
            };
            let key = (node.attributes.xattrs.clone(), substance);
            let first = *files.entry(key).or_insert(linked.node);
            tree.link(linked.directory, linked.name.clone(), first);
        }
    }
    Ok(())
}

fn digest(content: &Content) -> Result<Vec<u8>> {
    const PIECE: usize = 256 << 10;
    let (mut hasher, mut reader, mut buffer) = (Sha256::new(), Reader::default(), Vec::new());
    for range in content.data_ranges() {
        hasher.update([range.start, range.end].map(u64::to_le_bytes).as_flattened());
        for offset in range.clone().step_by(PIECE) {
            buffer.resize(fit((range.end - offset).min(PIECE as u64)), 0);
            content.read(&mut reader, offset, &mut buffer)?;
            hasher.update(&buffer);
        }
    }
    Ok(hasher.finalize().to_vec())
}
