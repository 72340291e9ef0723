//! The filesystem that an edit starts from, and the plan of the one that it becomes.

use super::base::holes_to_keep;
use crate::ext::plan::inventory::Role;
use crate::ext::plan::regions::{Contents, Part};
use crate::ext::plan::{Matches, inherit, plan_on};
use crate::ext::read::Image;
use crate::ext::survey::Survey;
use crate::util::outside;
use crate::{
    BaseConcern, Concern, Error, Kind, Layout, Options, Remedy, Result, SourceConcern,
    SourceOptions, Tree,
};
use std::ops::Range;
use std::sync::Arc;

pub(super) struct OldFilesystem {
    pub image: Arc<Image>,
    pub survey: Survey,
}

impl OldFilesystem {
    /// Reads a replayed image, and gives its files too.
    pub(super) fn read(image: Arc<Image>, filter: &SourceOptions) -> Result<(Self, Tree)> {
        let (tree, survey) =
            rayon::join(|| Tree::from_image(&image, filter), || image.survey_placement());
        let tree = tree.map_err(without_exclude)?;
        Ok((Self { survey: survey?, image }, tree))
    }

    /// The options that change nothing.
    pub(super) fn options(&self) -> Options {
        inherit::options_of(&self.survey)
    }

    pub(super) fn plan<'t>(&'t self, tree: &'t Tree, options: &Options) -> Result<Layout<'t>> {
        let mut matches = Matches::of(tree, &self.survey);
        matches.same_holes = holes_to_keep(tree, &matches, &self.survey, &self.image)?;
        let mut layout = plan_on(tree, options, &self.survey, &matches)?;
        let warnings = layout.warnings_mut();
        let is_anew = warnings.iter().any(|warning| warning.concern.kind() == BaseConcern::ANEW);
        // The tree alone would lose such space, but the base keeps it.
        let lost = Concern::Source(SourceConcern::LostPreallocation);
        warnings.retain(|warning| is_anew || warning.concern != lost || warning.file.is_some());
        Ok(layout)
    }

    /// The ranges of file data, in order, that stay at the same offset, and so need not be copied.
    /// The last block of a file is not among them unless it is full, because the
    /// old image may have anything after the end.
    pub(super) fn unchanged_ranges(&self, layout: &Layout<'_>) -> Vec<Range<u64>> {
        let image = &self.image;
        let Some(fs) = &layout.filesystem else { return Vec::new() };
        let block = layout.block_size.bytes();
        let replayed: Vec<_> = image.replayed_ranges().collect();
        let mut found = Vec::new();
        for region in layout.regions.iter().flat_map(|region| region.singly(Some(fs))) {
            if let Contents::Part(Part::Data(number, first)) = region.contents
                && let Role::Node(named) = fs.inventory.role(number)
                && let Kind::File(content) = &named.node.kind
                && let Some(mapped) = content.as_mapped().filter(|mapped| mapped.is_in(image))
            {
                let (offset, at, end) =
                    (first.0 * block, region.start.0 * block, region.end().0 * block);
                let runs = mapped.after(offset).iter();
                for run in runs.take_while(|run| run.offset < offset + (end - at)) {
                    if run.at + offset == at + run.offset {
                        let same = run.at.max(at)..(run.at + run.len).min(end);
                        found.extend(outside(same, &replayed).filter_map(|part| {
                            let whole =
                                part.start.next_multiple_of(block)..part.end / block * block;
                            (!whole.is_empty()).then_some(whole)
                        }));
                    }
                }
            }
        }
        found
    }
}

/// A source can leave out what cannot be read. An edit cannot.
fn without_exclude(mut error: Error) -> Error {
    let mut inner = &mut error;
    while let Error::Inside { cause, .. } = inner {
        inner = cause;
    }
    if let Error::Image { remedies, .. } = inner {
        remedies.retain(|remedy| *remedy != Remedy::Exclude);
    }
    error
}
