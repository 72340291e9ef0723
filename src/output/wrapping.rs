//! What a caller can ask to have put around a filesystem.

use crate::OptionError;
use crate::ext::format::discoverable::{PLAIN, WITH_VERITY};
use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use uuid::Uuid;

/// Asks for a dm-verity hash tree of SHA-256 over blocks of 4 KiB, as `veritysetup format` makes it.
///
/// ```
/// use ext4img::{Destination, DmVerity, Options, Tree, WriteOptions};
///
/// let mut write = WriteOptions::default();
/// write.dm_verity = Some(DmVerity::default());
/// write.gpt = Some("root-x86-64".parse()?);
///
/// let (tree, mut disk) = (Tree::new(), Vec::new());
/// let layout = ext4img::plan(&tree, &Options::default())?;
/// let artifact = layout.write(Destination::Stream(&mut disk), &write)?.artifact;
/// let root_hash = artifact.dm_verity.and_then(|tree| tree.root_hash).unwrap();
/// assert_eq!(artifact.partitions[0].uuid.unwrap().as_bytes(), &root_hash[..16]);
/// # Ok::<(), ext4img::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DmVerity {
    /// The file that gets the tree. Without one, the tree follows the filesystem, or has its own
    /// partition if the [`PartitionType`] provides for that.
    pub file: Option<PathBuf>,
    /// Up to 256 bytes. The default is derived from the filesystem's UUID.
    pub salt: Option<Vec<u8>>,
    /// The UUID in the tree's superblock. The default is derived from the filesystem's.
    pub uuid: Option<Uuid>,
}

/// The type of a GPT partition. It is parsed from `linux`, from a name of the Discoverable
/// Partitions Specification such as `root-x86-64`, or from a GUID.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PartitionType(Uuid);

fn named_types() -> impl Iterator<Item = (&'static str, u128)> + Clone {
    PLAIN.iter().copied().chain(WITH_VERITY.iter().map(|&(name, guid, _)| (name, guid)))
}

impl PartitionType {
    /// The type's GUID.
    pub fn guid(self) -> Uuid {
        self.0
    }

    pub(crate) fn name(self) -> Option<&'static str> {
        named_types().find(|&(_, guid)| guid == self.0.as_u128()).map(|(name, _)| name)
    }

    /// The type of the partition that holds this one's hash tree, if there is one.
    pub(crate) fn for_hash_tree(self) -> Option<Self> {
        let found = WITH_VERITY.iter().find(|&&(_, guid, _)| guid == self.0.as_u128());
        found.map(|&(.., verity)| Self(Uuid::from_u128(verity)))
    }
}

impl FromStr for PartitionType {
    type Err = OptionError;

    fn from_str(text: &str) -> Result<Self, OptionError> {
        let refuse = |expected| Err(OptionError::unparsed("gpt", text, expected, &[]));
        // Compilers and `uname` have other names for the same processors.
        let name = text.replace('_', "-").replace("amd64", "x86-64").replace("aarch64", "arm64");
        match Uuid::parse_str(text) {
            Ok(guid) if guid.is_nil() => refuse("another GUID, since this marks an unused entry"),
            Ok(guid) => Ok(Self(guid)),
            Err(_) if matches!(text, "root" | "usr") => {
                refuse("the processor too, as in root-x86-64 or usr-arm64")
            }
            Err(_) => crate::diag::error::choose("partition type", &name, named_types())
                .map(|guid| Self(Uuid::from_u128(guid))),
        }
    }
}

impl fmt::Display for PartitionType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => f.write_str(name),
            None => self.0.fmt(f),
        }
    }
}
