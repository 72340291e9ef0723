//! The hash seed and UUID of an image, derived by SHA-256. `docs/reproducibility.md` gives the rule.

use super::inventory::xattrs;
use super::settings::Settings;
use crate::ext::format::superblock::Superblock;
use crate::ext::inode_kind::{disk_flags, file_type};
use crate::tree::{Cursor, NodeId};
use crate::util::derived;
use crate::{Allocation, Kind, Node, Options, Result, Tree};
use sha2::{Digest, Sha256};
use uuid::Uuid;
use zerocopy::IntoBytes;

/// Records are collected until there are this many bytes, because hashing them one by one is
/// slower.
const HASHED_AT_ONCE: usize = 16 << 10;

pub(crate) struct Identity {
    /// A digest of everything in a tree but the bytes of its files.
    tree: [u8; 32],
    /// A digest of those, if the UUID is to cover them.
    content: Option<[u8; 32]>,
}

/// The options with the digest of the tree's content, if they ask for that. This is the only reading
/// that a plan does.
pub(crate) fn with_content_digest(options: &Options, tree: &Tree) -> Result<Options> {
    let mut options = options.clone();
    if options.uuid_covers_content && options.uuid.is_none() {
        options.content_digest = Some(tree.content_digest()?);
    }
    Ok(options)
}

/// The bytes to hash. A number takes 8 bytes, little-endian, and a string is its length followed by
/// its bytes.
#[derive(Default)]
struct Record(Vec<u8>);

impl Record {
    fn numbers<const N: usize>(&mut self, numbers: [u64; N]) {
        self.0.extend(numbers.map(u64::to_le_bytes).as_flattened());
    }

    fn string(&mut self, bytes: &[u8]) {
        self.numbers([bytes.len() as u64]);
        self.0.extend(bytes);
    }

    fn node(&mut self, node: &Node, settings: &Settings) {
        let attributes = &node.attributes;
        let mtime = settings.mtime_of(attributes);
        let allocation = match attributes.allocation {
            Allocation::Sparse => 0,
            Allocation::Dense => 1,
            Allocation::Unwritten => 2,
        };
        let mode = file_type(&node.kind).mode_bits() | attributes.mode;
        let flags = disk_flags(attributes.flags);
        self.numbers(
            [mode.into(), attributes.uid, attributes.gid, flags, attributes.project, allocation]
                .map(u64::from),
        );
        self.numbers([mtime.seconds().cast_unsigned(), mtime.nanoseconds().into()]);
        self.numbers([xattrs::stored(&attributes.xattrs).count() as u64]);
        for (name, value) in xattrs::stored(&attributes.xattrs) {
            self.string(name);
            self.string(value);
        }
        match &node.kind {
            Kind::File(content) => self.numbers([content.len()]),
            Kind::Symlink(target) => self.string(target),
            Kind::CharDevice(device) | Kind::BlockDevice(device) => {
                self.numbers([device.major.into(), device.minor.into()]);
            }
            Kind::Directory | Kind::Fifo | Kind::Socket => {}
        }
    }
}

impl Identity {
    pub(crate) fn of(tree: &Tree, settings: &Settings) -> Self {
        if settings.options.uuid.is_some() && settings.options.hash_seed.is_some() {
            // Nothing is left to derive.
            return Self { tree: [0; _], content: None };
        }
        let (mut digest, mut record) = (Sha256::new(), Record::default());
        let mut first_name = vec![None::<u32>; tree.id_limit()];
        let (mut names, mut position) = (Cursor::new(tree, b"/".into(), NodeId::ROOT), 0);
        while let Some((path, id)) = names.advance() {
            record.string(path);
            record.numbers([(*first_name[id.index()].get_or_insert(position)).into()]);
            record.node(tree.node(id), settings);
            position += 1;
            if record.0.len() >= HASHED_AT_ONCE {
                digest.update(&record.0);
                record.0.clear();
            }
        }
        let tree = digest.chain_update(&record.0).finalize().into();
        Self { tree, content: settings.options.content_digest }
    }

    pub(crate) fn hash_seed(&self) -> Uuid {
        derived::uuid(&[b"ext4img hash seed", &self.tree])
    }

    /// The options reach the UUID through the superblock, which must not hold it yet. An option
    /// that is added later thus changes the UUID only of images that use it.
    pub(crate) fn uuid(&self, superblock: &Superblock) -> Uuid {
        let content = self.content.as_slice().as_flattened();
        derived::uuid(&[b"ext4img uuid", &self.tree, superblock.as_bytes(), content])
    }
}

/// The UUID of a filesystem's own external journal.
pub(crate) fn journal_uuid(filesystem: Uuid) -> Uuid {
    derived::uuid(&[b"ext4img journal", filesystem.as_bytes()])
}
