//! The tree that `-d` and the `root_` options describe.

use super::extended::Extended;
use super::messages::reword;
use super::request::Request;
use crate::cli::environment::spool_directory;
use crate::cli::failure::Result;
use crate::cli::guards;
use crate::cli::progress::Counters;
use crate::ext::format::inode::LARGE_FILE;
use crate::{Attributes, Feature, Kind, Options, Pattern, Source, SourceOptions, Timestamp, Tree};

/// Reads the tree, and turns on `large_file` if it needs that, as mke2fs does.
pub(crate) fn read(request: &Request, options: &mut Options, counters: &Counters) -> Result<Tree> {
    let source = request.args.source.as_ref().map(Source::parse);
    let inputs: Vec<_> = source.iter().flat_map(guards::files_of).collect();
    guards::keep_inputs(&inputs, &[&request.target])?;
    let mut how = SourceOptions::default();
    if request.extended.no_copy_xattrs || !options.features.has(Feature::ExtAttr) {
        how.drop_xattrs.push(Pattern::name("*").map_err(reword)?);
    }
    how.outputs.push(request.target.clone());
    how.found = Some(counters.found.clone());
    how.spool_folder = spool_directory(request.targets_a_file().then_some(&request.target));
    let mut tree = Tree::from_sources(source.as_slice(), &how).map_err(reword)?;

    if let Some(root) = tree.attributes_mut("/") {
        match source {
            // A staging directory is often private to its builder, but the image's root must not be.
            Some(Source::Directory(_)) => (root.mode, root.uid, root.gid) = (0o755, 0, 0),
            Some(_) => {}
            None => {
                let date = options.date.or(options.source_date_epoch).unwrap_or(0);
                root.mtime = Timestamp::new(date.cast_signed(), 0);
            }
        }
        change_root(&request.extended, root);
    }

    let is_large = |kind: &Kind| matches!(kind, Kind::File(content) if content.len() >= LARGE_FILE);
    let lacking = !options.features.has(Feature::LargeFile) && !options.revision_0;
    if lacking && tree.entries().any(|entry| is_large(&entry.node.kind)) {
        options.features.insert(Feature::LargeFile);
    }
    Ok(tree)
}

fn change_root(extended: &Extended, root: &mut Attributes) {
    if let Some(owner) = extended.root_owner {
        (root.uid, root.gid) = owner;
    }
    if let Some(mode) = extended.root_mode {
        root.mode = mode;
    }
    if let Some(label) = &extended.root_label {
        root.xattrs.set("security.selinux", label);
    }
}
