//! The filesystem that an edit starts from, and the plan of the one that it becomes.

use crate::block::BlockDevice;
use crate::ext::deferred::Defer;
use crate::ext::format::casefold;
use crate::ext::old::OldImage;
use crate::ext::plan::inventory::Role;
use crate::ext::plan::regions::{Contents, Part};
use crate::ext::plan::{Matches, inherit, plan_on};
use crate::ext::read::Image;
use crate::job::base::holes_to_keep;
use crate::rules::InstalledPolicy;
use crate::source::acl;
use crate::source::edited::{self, Edited, LateReader};
use crate::tree::Customs;
use crate::util::outside;
use crate::{Kind, Layout, Node, Options, Result, SourceOptions, Tree};
use rayon::prelude::*;
use std::fmt;
use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

pub(super) struct OldFilesystem {
    pub image: Arc<Image>,
    pub old: OldImage,
    later: Arc<LateReader>,
}

impl OldFilesystem {
    /// Reads a replayed image, and gives its files too. If it may `defer` some,
    /// [`OldFilesystem::catch_up`] must be called before a plan is made.
    pub(super) fn read(
        image: Arc<Image>,
        options: &SourceOptions,
        defer: Defer,
    ) -> Result<(Self, Tree)> {
        let Edited { old, mut tree, later } = edited::read(&image, options, defer)?;
        let linked =
            old.inodes.par_iter().filter(|it| it.names > 1).filter_map(|it| it.id).collect();
        let customs = ExtCustoms { policy: AssertUnwindSafe(InstalledPolicy::find(&tree)) };
        tree.start_inheriting(Arc::new(customs), linked);
        Ok((Self { image, old, later }, tree))
    }

    /// Takes in the deferred files that the tree has read.
    pub(super) fn catch_up(&mut self) -> Result<()> {
        self.later.hand_over(&mut self.old)
    }

    /// The options that change nothing.
    pub(super) fn options(&self) -> Options {
        inherit::options_of(&self.old.survey)
    }

    pub(super) fn plan<'t>(&'t self, tree: &'t Tree, options: &Options) -> Result<Layout<'t>> {
        let mut matches = Matches::of(tree, &self.old.survey, Some(&self.old));
        let changed = matches.par_iter().filter(|&(id, base_inode)| {
            let (new, old) = (tree.node(id), &self.old.inode(base_inode).node);
            !new.kind.is_still(&old.kind)
                || (new.attributes.allocation, new.attributes.flags)
                    != (old.attributes.allocation, old.attributes.flags)
        });
        matches.same_holes = holes_to_keep(tree, changed.collect(), &self.old.survey, &self.image)?;
        plan_on(tree, options, &self.old.survey, &matches, Some(&self.old))
    }

    /// The ranges of blocks, in order, that stay as they are stored, and so need not be copied.
    pub(super) fn unchanged_ranges(&self, layout: &Layout<'_>) -> Vec<Range<u64>> {
        let image = &self.image;
        let Some(fs) = &layout.filesystem else { return Vec::new() };
        let block = layout.block_size.bytes();
        let replayed: Vec<_> = image.replayed_ranges().collect();
        let present = (image.size() - image.missing_bytes()) / block * block;
        let mut found = Vec::new();
        let mut add = |same: Range<u64>| {
            let whole = outside(same.start..same.end.min(present), &replayed)
                .map(|part| part.start.next_multiple_of(block)..part.end / block * block);
            found.extend(whole.filter(|whole| !whole.is_empty()));
        };
        for region in layout.regions.iter().flat_map(|region| region.singly(Some(fs))) {
            let (at, end) = (region.start.0 * block, region.end().0 * block);
            if region.contents == Contents::Kept {
                add(at..end);
            } else if let Contents::Part(Part::Data(number, first)) = region.contents
                && let Role::Node(named) = fs.inventory.role(number)
                && let Kind::File(content) = &named.node.kind
                && let Some(mapped) = content.as_mapped().filter(|mapped| mapped.is_in(image))
            {
                // A file that has lost some of its blocks may keep the others.
                let offset = first.0 * block;
                let runs =
                    mapped.after(offset).iter().take_while(|run| run.offset < offset + (end - at));
                for run in runs.filter(|run| run.at + offset == at + run.offset) {
                    add(run.at.max(at)..(run.at + run.len).min(end));
                }
            }
        }
        found
    }
}

/// What Linux does with the files that are made in an ext filesystem.
struct ExtCustoms {
    /// It is only read, and parsed once, so a panic leaves nothing half changed.
    policy: AssertUnwindSafe<Option<InstalledPolicy>>,
}

impl Customs for ExtCustoms {
    fn fold(&self, name: &[u8]) -> Option<Vec<u8>> {
        casefold::fold(name)
    }

    fn chmod(&self, node: &mut Node) {
        let mode = node.attributes.mode;
        acl::chmod(&mut node.attributes, mode);
    }

    fn label(&self, path: &[u8], kind: &Kind) -> Result<Option<Box<[u8]>>, String> {
        self.policy.as_ref().map_or(Ok(None), |policy| policy.label(path, kind))
    }
}

impl fmt::Debug for ExtCustoms {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ExtCustoms").finish_non_exhaustive()
    }
}
