//! What sets a fixture's filesystem apart from an ordinary one.

use crate::ext::options::HASHES;
use crate::{Feature, Options};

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
    ];
    // Revision 0 says that there are no features at all.
    let features = differing.filter(|_| !options.revision_0).map(spelt);
    features.chain(settings.into_iter().flatten()).collect()
}
