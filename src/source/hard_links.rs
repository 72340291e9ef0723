//! Decides which names in a directory of the host are hard links to one file.
//!
//! Equal device and inode numbers do not prove it: file shares and FUSE filesystems give one number
//! to different files. So everything else that is known of the names must agree too.
//!
//! The access time and the block count are not compared, since reading and write-back change them.

use crate::host::Status;
use crate::tree::host_file::Reader;
use crate::tree::{Name, NodeId};
use crate::util::fit;
use crate::{Content, Kind, Result, Tree};
use sha2::{Digest, Sha256};
use std::collections::HashMap;

/// One name of a file that has several. It has a node of its own until [`merge`] is called.
pub(crate) struct LinkedName {
    pub status: Status,
    pub directory: NodeId,
    pub name: Name,
    pub node: NodeId,
}

/// Makes the names that are hard links to one file share one node.
pub(crate) fn merge(tree: &mut Tree, mut names: Vec<LinkedName>) -> Result<()> {
    names.sort_unstable_by_key(|name| name.status);
    for alike in names.chunk_by(|a, b| a.status == b.status).filter(|alike| alike.len() > 1) {
        // More names than the link count mean either that a directory is mounted twice, or that
        // these are several files. Only the content can tell.
        let too_many = alike.len() as u64 > alike[0].status.links;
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

/// A hash of a file's data and of where its holes are.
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
