//! The built-in recipes, the mistakes of readers that they catch, and what sets each apart. One
//! that has been released never changes.

use crate::ext::options::HASHES;
use crate::{Feature, Options, Size};
use serde::Deserialize;
use std::sync::LazyLock;

macro_rules! recipes {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../templates/fixtures/", $name, ".toml")))),*]
    };
}

/// The name and the text of each recipe, for each edition.
pub(crate) const EDITIONS: [&[(&str, &str)]; 2] = [FIRST, SECOND];

pub(crate) fn recipes() -> impl Iterator<Item = (&'static str, &'static str)> + Clone {
    EDITIONS.into_iter().flatten().copied()
}

const FIRST: &[(&str, &str)] = recipes![
    "empty",
    "basic",
    "random",
    "file-types",
    "symlinks",
    "names",
    "timestamps",
    "file-sizes",
    "sparse",
    "large-file",
    "unwritten-extents",
    "extents-depth-0",
    "extents-depth-1",
    "extents-depth-2",
    "extents-depth-5",
    "extents-out-of-order",
    "extents-longest",
    "ext2-indirect",
    "ext2-revision-0",
    "ext3",
    "htree-1-level",
    "htree-2-levels",
    "htree-3-levels",
    "htree-collisions",
    "htree-tea",
    "htree-legacy",
    "htree-unsigned",
    "linear-directory",
    "deleted-entries",
    "xattrs",
    "xattrs-own-inode",
    "acls",
    "inline-data",
    "block-2k",
    "block-64k",
    "many-groups",
    "no-flex-groups",
    "meta-bg",
    "sparse-super2",
    "bigalloc",
    "modern",
    "casefold",
    "quota",
    "verity",
    "flags",
    "journal-replay",
    "journal-ext3",
    "journal-revoke",
    "journal-uncommitted",
    "journal-escaped",
    "orphan-list",
    "orphan-file",
    "bad-superblock",
    "bad-superblock-checksum",
    "bad-descriptor",
    "bad-descriptor-checksum",
    "bad-block-bitmap",
    "bad-block-bitmap-checksum",
    "bad-inode-bitmap",
    "bad-inode-bitmap-checksum",
    "bad-inode",
    "bad-inode-checksum",
    "bad-extent-node",
    "bad-extent-node-checksum",
    "bad-directory-block",
    "bad-directory-block-checksum",
    "bad-htree-node",
    "bad-htree-node-checksum",
    "bad-xattr-block",
    "bad-xattr-block-checksum",
    "bad-directory-loop",
    "bad-extent-loop",
    "bad-shared-block",
    "bad-link-count",
    "block-1k",
    "bigalloc-1k",
    "inode-128",
    "inode-groups",
    "descriptors-32",
    "meta-bg-inodes",
    "meta-bg-backups",
    "checksum-seed",
    "generations",
    "feature-encrypt",
    "feature-mmp",
    "four-times",
    "short-extra-isize",
    "symlink-xattr-block",
    "xattr-names",
    "long-names",
    "punctuated-names",
    "names-not-utf8",
    "unwritten-junk",
    "junk-tails",
    "junk-extent-slots",
    "junk-names",
    "junk-everywhere",
    "extent-32768",
    "extent-index",
    "extent-index-holes",
    "extent-index-wide",
    "extent-index-deep",
    "mixed-maps",
    "indirect-solid",
    "indirect-holes",
    "indirect-triple",
    "deleted-names",
    "no-filetype",
    "directory-blocks",
    "directory-indirect",
    "rec-len-64k",
    "htree-plain",
    "htree-nested",
    "htree-large-dir",
    "htree-high-bytes",
    "htree-tea-plain",
    "htree-split-collision",
    "journal-4k-replay",
    "journal-4k-uncommitted",
    "journal-4k-revoke",
    "journal-4k-escaped",
    "bad-4k-directory-loop",
    "bad-4k-extent-loop",
    "bad-rec-len-zero",
    "bad-extent-count",
    "bad-inodes-per-group"
];

const SECOND: &[(&str, &str)] = recipes![
    "far-data-256m",
    "far-data-4g",
    "far-data-8t",
    "far-directory-4g",
    "far-extent-index-4g",
    "far-extent-index-8t",
    "far-pointers-4g",
    "far-pointers-8t",
    "far-indirect-4g",
    "far-indirect-8t",
    "far-xattr-block-4g",
    "far-xattr-block-8t",
    "far-inode-table-4g",
    "far-inode-table-8t",
    "far-group-8t",
    "inode-70000",
    "inode-2-billion",
    "xattr-inode-70000",
    "xattr-inode-2-billion",
    "inodes-descending",
    "groups-300",
    "groups-70000",
    "meta-bg-70000",
    "meta-bg-converted",
    "meta-bg-every-backup",
    "meta-bg-no-sparse",
    "descriptors-256",
    "bigalloc-groups",
    "tables-scattered",
    "directory-scattered",
    "indirect-scattered",
    "extent-node-340",
    "extents-past-end",
    "huge-file",
    "huge-file-indirect",
    "htree-400-leaves",
    "htree-70000-leaves",
    "htree-no-seed",
    "htree-tea-no-seed",
    "links-32769",
    "widest-numbers",
    "xattr-long-name",
    "xattr-block-64k",
    "inode-1024",
    "journal-far-4g",
    "journal-far-blocks-4g",
    "journal-far-blocks-8t",
    "journal-far-revoke-8t",
    "journal-scattered",
    "journal-wrapped",
    "journal-first-block",
    "journal-sequence",
    "journal-stale",
    "journal-logged-again",
    "journal-long",
    "journal-checksum-v2",
    "journal-no-checksum",
    "journal-32-bit",
    "htree-high-seed",
    "htree-legacy-long-names",
    "htree-block-map",
    "extent-index-no-checksum",
    "meta-bg-converted-300",
    "far-meta-bg-8t",
    "huge-file-size",
    "timestamps-epochs",
    "extra-isize-each",
    "revision-0-zeros",
    "journal-start-70000",
    "journal-first-70000",
    "journal-sequence-2-billion",
];

/// Something that a reader of ext4 can get wrong.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct Mistake {
    /// A short name, such as `unwritten-read`.
    pub name: String,
    /// What the reader does.
    pub description: String,
    /// Fixtures that catch it. The first needs nothing unusual that the mistake is not about.
    pub fixtures: Vec<String>,
    /// Where a real reader is on record as having made it. There may be no such record.
    #[serde(default)]
    pub seen: Vec<String>,
    /// The attribute that comes out wrong, if it is only one.
    pub(crate) symptom: Option<String>,
}

impl Mistake {
    /// Every mistake that the catalogue is known to catch.
    pub fn all() -> &'static [Self] {
        #[derive(Deserialize)]
        struct List {
            mistake: Vec<Mistake>,
        }
        static ALL: LazyLock<List> = LazyLock::new(|| {
            toml::from_str(include_str!("../../templates/mistakes.toml"))
                .expect("the list is valid")
        });
        &ALL.mistake
    }
}

/// Each way in which `options` differ from the `ext4` profile, in the words of `-O` and of a
/// recipe. Having no journal asks nothing of a reader, so it is not among them.
pub(crate) fn of(options: &Options) -> Vec<String> {
    let usual = Options::default();
    let differing = Feature::ALL.iter().filter(|&&feature| {
        feature != Feature::HasJournal
            && options.features.has(feature) != usual.features.has(feature)
    });
    let spelt = |feature: &Feature| match options.features.has(*feature) {
        true => feature.name().into(),
        false => format!("^{feature}"),
    };
    let hash = HASHES.iter().find(|(_, hash)| *hash == options.hash && *hash != usual.hash);
    let number = |key, value: u32, usual| (value != usual).then(|| format!("{key}={value}"));
    let settings = [
        options.revision_0.then(|| "revision=0".into()),
        number("block_size", options.block_size, usual.block_size),
        number("inode_size", options.inode_size, usual.inode_size),
        options.blocks_per_group.map(|count| format!("blocks_per_group={count}")),
        hash.map(|(name, _)| format!("hash={name}")),
        options.unsigned_hash.then(|| "unsigned_hash".into()),
        is_large(options).then(|| "large-image".into()),
    ];
    // Revision 0 says that there are no features at all.
    let features = differing.filter(|_| !options.revision_0).map(spelt);
    features.chain(settings.into_iter().flatten()).collect()
}

pub(crate) fn is_large(options: &Options) -> bool {
    matches!(options.size, Size::Exact(size) if size > 1 << 30)
}
