//! Plans an image on a base. Tries to keep the base's layout. If the files do not fit, keeps only
//! their blocks and inode numbers; failing that, only the UUID and settings.

use super::geometry::kept;
use super::identity::with_content_digest;
use super::layout::Layout;
use super::reuse::{Matches, Reuse, Scope};
use super::stages::{NO_OVERRIDES, checked_settings, run};
use super::{consequences, deferred};
use crate::ext::old::OldImage;
use crate::ext::survey::Survey;
use crate::{
    BaseConcern, Error, Feature, Inodes, OptionError, Options, Result, Size, Tree, Warning,
};

/// Plans an image that keeps as much of the base as the tree and the options allow. An edit gives
/// its `old` image, whose survey that is.
pub(crate) fn plan_on<'t>(
    tree: &'t Tree,
    options: &Options,
    survey: &Survey,
    matches: &Matches,
    old: Option<&'t OldImage>,
) -> Result<Layout<'t>> {
    if options.features.has(Feature::JournalDev) {
        return Err(OptionError::SettingExcludes("a base", Feature::JournalDev).into());
    }
    let options = &with_content_digest(options, tree)?;
    let base = Reuse { survey, matches, scope: Scope::Groups, highest_inode: u32::MAX };
    let settings = checked_settings(options, Some(base))?;
    let obstacle = if !kept::is_asked_for(&settings, survey) {
        Some(BaseConcern::OtherGeometry)
    } else if !kept::is_writable(&settings, &survey.geometry) {
        Some(BaseConcern::UnusualGeometry)
    } else {
        None
    };
    let scopes = [Scope::Groups, Scope::Files];
    let scopes = &scopes[usize::from(obstacle.is_some())..];
    // Inodes keep their numbers only in the groups that an image of this size would have.
    let at_size = |size: u64| {
        let room = size / survey.geometry.block_size.bytes();
        let geometry = (obstacle.is_none() && size < survey.size_bytes)
            .then(|| kept::geometry(&settings, survey, (size, room), 0));
        let highest_inode = match geometry {
            Some(found) => found.map_or(0, |geometry| geometry.inodes()),
            None if size < survey.size_bytes => 0,
            None => u32::MAX,
        };
        Reuse { highest_inode, ..base }
    };
    let rebuild = Rebuild { tree, old, options, scopes };
    let (scope, mut layout) = match options.size {
        Size::Exact(size) => rebuild.exact(at_size(size))?,
        Size::Auto | Size::Min => rebuild.computed(base, at_size)?,
    };
    if scope != Scope::Groups {
        let concern = obstacle.unwrap_or_else(|| reason(options, survey, &layout));
        layout.warnings.push(Warning::new(concern));
    }
    match old {
        Some(old) => layout.warnings.extend(consequences::of_edit(&layout, old)?),
        None => layout.warnings.extend(consequences::of_build(survey)),
    }
    Ok(layout)
}

struct Rebuild<'t, 'a> {
    tree: &'t Tree,
    old: Option<&'t OldImage>,
    options: &'a Options,
    /// What is tried before the layout of a new image, in order.
    scopes: &'a [Scope],
}

impl<'t> Rebuild<'t, '_> {
    fn run(&self, reuse: Reuse<'_>, scope: Scope, size: Size) -> Result<Layout<'t>> {
        let options = Options { size, ..self.options.clone() };
        let partial = self.old.filter(|old| old.deferred.count > 0);
        partial.map_or(Ok(()), |old| deferred::check_options(old, &options, scope))?;
        let layout =
            run(self.tree, &options, Some(Reuse { scope, ..reuse }), self.old, &NO_OVERRIDES)?;
        partial.map_or(Ok(()), |old| deferred::check_layout(old, &layout)).map(|()| layout)
    }

    /// If nothing fits, the error names a size at which most is kept, unless that is wasteful.
    fn exact(&self, reuse: Reuse<'_>) -> Result<(Scope, Layout<'t>)> {
        let mut refusals = Vec::new();
        for &scope in self.scopes {
            match self.run(reuse, scope, self.options.size) {
                Ok(layout) => return Ok((scope, layout)),
                Err(error) => refusals.push(error),
            }
        }
        match self.run(reuse, Scope::Identity, self.options.size) {
            Ok(layout) => Ok((Scope::Identity, layout)),
            Err(last @ Error::TooSmall { needed: least, .. }) => {
                let is_modest = |error: &Error| match *error {
                    Error::TooSmall { needed, .. } => is_modest(reuse, Size::Min, needed, least),
                    _ => false,
                };
                Err(refusals.into_iter().find(is_modest).unwrap_or(last))
            }
            Err(error) => Err(error),
        }
    }

    fn computed<'b>(
        &self,
        base: Reuse<'b>,
        at_size: impl Fn(u64) -> Reuse<'b>,
    ) -> Result<(Scope, Layout<'t>)> {
        let size = self.options.size;
        let anew = self.run(base, Scope::Identity, size)?;
        let fresh = anew.summary.size_bytes;
        // A base that was sized by these options for this tree stays as it is.
        if fresh == base.survey.size_bytes
            && self.scopes.contains(&Scope::Groups)
            && let Ok(layout) = self.run(base, Scope::Groups, Size::Exact(fresh))
        {
            return Ok((Scope::Groups, layout));
        }
        for &scope in self.scopes {
            if let Ok(layout) = self.run(at_size(fresh), scope, size)
                && is_modest(base, size, layout.summary.size_bytes, fresh)
            {
                return Ok((scope, layout));
            }
        }
        Ok((Scope::Identity, anew))
    }
}

/// Whether keeping the base is worth an image of `kept` bytes, where a new layout has `fresh`. An
/// image that must grow gets the most leeway, and one that is to be as small as it can the least.
fn is_modest(base: Reuse<'_>, size: Size, kept: u64, fresh: u64) -> bool {
    let leeway = match size {
        _ if kept >= base.survey.size_bytes && fresh >= base.survey.size_bytes / 5 * 4 => fresh / 4,
        Size::Auto => (fresh / 10).max(1 << 20),
        Size::Min | Size::Exact(_) => fresh / 50,
    };
    kept <= fresh.saturating_add(leeway)
}

/// Why groups that the options allow were not kept.
fn reason(options: &Options, survey: &Survey, layout: &Layout<'_>) -> BaseConcern {
    let (summary, base) = (&layout.summary, &survey.geometry);
    let needed = u64::from(summary.inodes - summary.free_inodes)
        + u64::from(options.free_inodes.unwrap_or(0));
    let groups = (summary.blocks - base.first_block.0).div_ceil(base.blocks_per_group);
    if options.inodes != Inodes::Auto {
        BaseConcern::OtherGeometry
    } else if needed > groups * u64::from(base.inodes_per_group) {
        BaseConcern::TooFewInodes
    } else {
        BaseConcern::TooLittleRoom
    }
}
