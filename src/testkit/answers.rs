//! The right answers about a fixture, as types. They are the JSON of `fixture --expect`, key for key.

use crate::util::{hex, unhex};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use std::collections::BTreeMap;

/// What a correct reader finds in a fixture.
///
/// ```
/// let answers = ext4img::Fixture::named("basic")?.build()?.answers()?;
/// let hello = answers.entries.iter().find(|entry| entry.path == "/hello.txt").unwrap();
/// assert!(hello.has_content(b"Hello, world!\n"));
/// # Ok::<(), ext4img::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Answers {
    /// The version of this format, which is 1.
    pub version: u32,
    /// The fixture's name.
    pub name: String,
    /// What it is for.
    pub description: String,
    /// The [name](crate::FixtureState::name) of its state.
    pub state: String,
    /// The UUID in the superblock.
    pub uuid: String,
    /// The seed of the directory hash.
    pub hash_seed: String,
    /// The sizes and counts in the superblock.
    pub geometry: Geometry,
    /// The names of the filesystem's features.
    pub features: Vec<String>,
    /// What was damaged on purpose.
    pub damage: Vec<Damage>,
    /// The inodes that were deleted while open.
    pub orphans: Vec<u32>,
    /// What the journal holds.
    pub transactions: Vec<Transaction>,
    /// Every name, sorted by path, as it is after recovery and before any damage.
    pub entries: Vec<Entry>,
    /// With transactions, what a reader finds if it ignores the journal.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub entries_before_replay: Option<Vec<Entry>>,
}

/// The sizes and counts in a superblock.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Geometry {
    /// The length of the image.
    pub size_bytes: u64,
    /// Bytes in a block.
    pub block_size: u32,
    /// `s_blocks_count`.
    pub blocks: u64,
    /// The number of block groups.
    pub groups: u32,
    /// `s_blocks_per_group`.
    pub blocks_per_group: u64,
    /// Bytes in an inode.
    pub inode_size: u32,
    /// `s_inodes_count`.
    pub inodes: u32,
    /// `s_inodes_per_group`.
    pub inodes_per_group: u32,
}

/// One name, and what it leads to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    /// The path as text; see [`Entry::path_bytes`].
    pub path: String,
    /// Its type.
    #[serde(rename = "type")]
    pub kind: Kind,
    /// Its inode number.
    pub inode: u32,
    /// The permission, set-id and sticky bits.
    #[serde(with = "octal")]
    pub mode: u16,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// `i_links_count`.
    pub links: u32,
    /// When it was last read.
    pub atime: Time,
    /// When its content last changed.
    pub mtime: Time,
    /// When its inode last changed.
    pub ctime: Time,
    /// When it was made, if its inode has room for that.
    pub crtime: Option<Time>,
    /// `i_size`.
    pub size: u64,
    /// Its extended attributes, with values in hexadecimal; see [`Entry::xattr`].
    pub xattrs: BTreeMap<String, String>,
    /// Whether its content is inline data.
    pub inline: bool,
    /// Its extents, or the runs of blocks in its block map.
    pub extents: Vec<Extent>,
    /// The blocks of its extent tree, or its indirect blocks.
    pub map_blocks: Vec<u64>,
    /// The path in hexadecimal, if it is not UTF-8.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path_hex: Option<String>,
    /// A symlink's target as text; see [`Entry::target_bytes`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target: Option<String>,
    /// That target in hexadecimal, if it is not UTF-8.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target_hex: Option<String>,
    /// A device's major number.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub major: Option<u32>,
    /// A device's minor number.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub minor: Option<u32>,
    /// The digest of a regular file's content, in hexadecimal; see [`Entry::has_content`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sha256: Option<String>,
    /// It takes the place of `sha256` for a file that is too long to hash. It is the digest of the
    /// bytes in the file's written extents, in order. All other bytes are zeros.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub data_sha256: Option<String>,
}

fn exact(text: &str, digits: Option<&str>) -> Vec<u8> {
    digits.and_then(unhex).unwrap_or_else(|| text.into())
}

impl Entry {
    /// The path, byte for byte.
    pub fn path_bytes(&self) -> Vec<u8> {
        exact(&self.path, self.path_hex.as_deref())
    }

    /// A symlink's target, byte for byte.
    pub fn target_bytes(&self) -> Option<Vec<u8>> {
        Some(exact(self.target.as_ref()?, self.target_hex.as_deref()))
    }

    /// The value of an extended attribute, as `getxattr` gives it.
    pub fn xattr(&self, name: &str) -> Option<Vec<u8>> {
        unhex(self.xattrs.get(name)?)
    }

    /// Whether it is a regular file that holds these bytes.
    pub fn has_content(&self, bytes: &[u8]) -> bool {
        self.sha256 == Some(hex(&Sha256::digest(bytes)))
    }
}

/// The type of an [`Entry`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Dir,
    /// A symbolic link.
    Symlink,
    /// A character device.
    Char,
    /// A block device.
    Block,
    /// A named pipe.
    Fifo,
    /// A Unix socket.
    Socket,
}

/// A moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Time {
    /// Seconds since 1970; negative before it.
    pub seconds: i64,
    /// Nanoseconds past the second.
    pub nanoseconds: u32,
}

/// A run of a file's blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Extent {
    /// Its first block in the file.
    pub logical: u64,
    /// Its first block in the image.
    pub physical: u64,
    /// How many blocks it has.
    pub length: u32,
    /// Whether it reads as zeros, whatever its blocks hold.
    pub unwritten: bool,
}

/// One transaction in the journal.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Transaction {
    /// Whether it has its commit block.
    pub committed: bool,
    /// The blocks that it logs.
    pub blocks: Vec<u64>,
    /// The blocks that it revokes.
    pub revoked: Vec<u64>,
}

/// Damage that was done on purpose.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Damage {
    /// The `kind` in the recipe.
    pub kind: String,
    /// Its effect, in words.
    pub description: String,
    /// `right` if the checksum was made to fit, and otherwise `wrong`.
    pub checksum: String,
    /// The path whose structure it is.
    pub path: Option<String>,
    /// That path's inode.
    pub inode: Option<u32>,
    /// The block that holds it.
    pub block: u64,
    /// The byte of the image at which it starts.
    pub offset: u64,
    /// The bytes that were there.
    pub old_hex: String,
    /// The bytes that are there now.
    pub new_hex: String,
}

/// A mode as four octal digits.
mod octal {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub(crate) fn serialize<S: Serializer>(mode: &u16, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(&format_args!("{mode:04o}"))
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<u16, D::Error> {
        u16::from_str_radix(&String::deserialize(from)?, 8).map_err(D::Error::custom)
    }
}
