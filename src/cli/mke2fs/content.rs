//! The tree that `-d` and the `root_` options describe.

use super::geometry::LARGE_FILE;
use super::messages::reword;
use super::request::Request;
use crate::cli::failure::Result;
use crate::cli::progress::Counters;
use crate::{Feature, Kind, Options, Pattern, Source, SourceOptions, Timestamp, Tree};
use std::path::PathBuf;

/// Reads the tree, and turns on `large_file` if it needs that, as mke2fs does.
pub fn read(request: &Request, options: &mut Options, counters: &Counters) -> Result<Tree> {
    let extended = &request.extended;
    let source = request.args.source.as_ref().map(Source::parse);
    let mut how = SourceOptions::default();
    if extended.no_copy_xattrs || !options.features.has(Feature::ExtAttr) {
        how.drop_xattrs.push(Pattern::name("*").map_err(reword)?);
    }
    how.outputs.push(request.target.clone());
    how.found = Some(counters.found.clone());
    // The target's disk has room for the content, where /tmp may be memory. /dev has none.
    let beside_target = || {
        let file = request.target.is_file() || !request.target.exists();
        Some(crate::output::resolve_output(&request.target).ok().filter(|_| file)?.parent()?.into())
    };
    how.spool_folder = std::env::var_os("TMPDIR").map(PathBuf::from).or_else(beside_target);
    let mut tree = Tree::from_sources(source.as_slice(), &how).map_err(reword)?;

    if let Some(root) = tree.attributes_mut("/") {
        match source {
            // A staging directory is often private to its builder, which the image must not be.
            Some(Source::Directory(_)) => (root.mode, root.uid, root.gid) = (0o755, 0, 0),
            Some(_) => {}
            None => {
                let date = options.date.or(options.source_date_epoch).unwrap_or(0);
                root.mtime = Timestamp::new(date.cast_signed(), 0);
            }
        }
        (root.uid, root.gid) = extended.root_owner.unwrap_or((root.uid, root.gid));
        root.mode = extended.root_mode.unwrap_or(root.mode);
        if let Some(label) = &extended.root_label {
            root.xattrs.set("security.selinux", label);
        }
    }

    let is_large = |kind: &Kind| matches!(kind, Kind::File(content) if content.len() >= LARGE_FILE);
    let lacking = !options.features.has(Feature::LargeFile) && !options.revision_0;
    if lacking && tree.entries().any(|entry| is_large(&entry.node.kind)) {
        options.features.insert(Feature::LargeFile);
    }
    Ok(tree)
}
