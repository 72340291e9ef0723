//! The features that mke2fs would choose, before the geometry turns some on or off.

use super::messages::{fail, invalid, reword};
use super::request::Request;
use crate::Feature::{self, *};
use crate::cli::failure::Result;
use crate::{CreatorOs, Features, Options, QuotaKind};

/// The features to start from when the configuration has no `base_features`.
const BASE: &str = "sparse_super,large_file,filetype,resize_inode,dir_index";
const NOT_ON_HURD: [Feature; 5] = [Filetype, HugeFile, MetadataCsum, EaInode, Casefold];
/// Each pair is a feature and one that it needs. If the first came from mke2fs.conf and the second
/// is off, the first is dropped without a message.
const DEPENDENCIES: [(Feature, Feature); 3] =
    [(OrphanFile, HasJournal), (FastCommit, HasJournal), (MetadataCsumSeed, MetadataCsum)];

pub(crate) fn is_revision_0(request: &Request) -> Result<bool> {
    match request.extended.revision.or(request.args.revision) {
        Some(revision @ 2..) => Err(invalid("the revision", revision, "0 or 1")),
        revision => Ok(revision == Some(0)),
    }
}

/// Sets `options.features`; `options.revision_0` must be set already.
pub(crate) fn choose(request: &Request, options: &mut Options) -> Result {
    options.features = Features::default();
    if !options.revision_0 {
        configure(request, options)?;
    }
    let configured = options.features;
    request.args.features.iter().try_for_each(|list| edit(options, list))?;
    if options.features.has(JournalDev) {
        options.features = Features::from_iter([JournalDev]);
        return Ok(());
    }
    resolve_dependencies(request, configured, &mut options.features)
}

/// Applies what mke2fs.conf says.
fn configure(request: &Request, options: &mut Options) -> Result {
    let Request { args, defaults, .. } = request;
    edit(options, defaults.text("base_features").unwrap_or(BASE))?;
    defaults.each("features").try_for_each(|list| edit(options, list))?;
    if defaults.creator_os == CreatorOs::Hurd {
        NOT_ON_HURD.into_iter().for_each(|feature| options.features.remove(feature));
    }
    if args.features.is_empty() {
        edit(options, defaults.text("default_features").unwrap_or_default())?;
    }
    Ok(())
}

/// Adds the features that other options imply, and drops those that have lost their use.
fn resolve_dependencies(
    request: &Request,
    configured: Features,
    features: &mut Features,
) -> Result {
    let Request { args, defaults, extended, .. } = request;
    for (dependent, needed) in DEPENDENCIES {
        // -j turns the journal back on, but mke2fs has dropped `orphan_file` by then.
        let revived = dependent == FastCommit && args.journal.wanted();
        if configured.has(dependent) && !features.has(needed) && !revived {
            features.remove(dependent);
        }
    }
    if args.journal.wanted() {
        features.insert(HasJournal);
    }
    if extended.casefold {
        features.insert(Casefold);
    }
    if extended.quota_types.as_ref().is_some_and(|kinds| kinds.contains(&QuotaKind::Project)) {
        features.insert(Project);
    }
    if features.has(MetadataCsum) {
        features.remove(UninitBg);
    }
    if request.blocks > u32::MAX.into() {
        if !features.has(Bit64) && !defaults.switch("auto_64-bit_support", false)? {
            return Err(fail("there would be 2^32 blocks or more; use -O 64bit, or a larger -b"));
        }
        features.insert(Bit64);
        features.remove(ResizeInode);
    }
    Ok(())
}

fn edit(options: &mut Options, list: &str) -> Result {
    list.split([',', ' ', '\t', '\n']).try_for_each(|word| {
        let word = if word.eq_ignore_ascii_case("clear") { "none" } else { word };
        options.set("features", word).map_err(reword)
    })
}
