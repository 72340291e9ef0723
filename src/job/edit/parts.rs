//! Writes a disk in which filesystems of either family have changed. Each has been planned against
//! the old disk, and gives the new one the ranges that are its own.

use super::choice::Role;
use super::ext::Edit;
use super::fat::{FatEdit, FatPlan};
use super::new_disk;
use super::old_disk::Plan;
use super::old_file::{NewDisk, OldFile};
use super::slot::Room;
use crate::block::concat::{Concat, Window};
use crate::block::{BlockDevice, Shared};
use crate::job::artifact::Stack;
use crate::job::volume::Volume;
use crate::job::write::{Outputs, directory_of};
use crate::partition::Table;
use crate::target::{Output, PlaceKind, Revision, Staged};
use crate::util::{derived, inside, merged, outside};
use crate::{
    Artifact, Error, Filesystem, Format, GptPartition, HashTree, Remedy, Result, Tree, Warning,
    WriteOptions, WriteReport,
};
use std::cell::OnceCell;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

type Ranges = Vec<Range<u64>>;

/// A filesystem that is being changed.
pub(super) enum Part {
    Ext(Box<Edit>),
    Fat(Box<FatEdit>),
}

pub(super) enum Planned<'t> {
    Ext(&'t Edit, Box<Plan<'t>>),
    Fat(Box<FatPlan<'t>>),
}

impl Part {
    pub(super) fn tree(&mut self) -> &mut Tree {
        match self {
            Self::Ext(edit) => &mut edit.tree,
            Self::Fat(edit) => &mut edit.tree,
        }
    }

    pub(super) fn as_ext(&mut self) -> Option<&mut Edit> {
        if let Self::Ext(edit) = self { Some(edit) } else { None }
    }

    pub(super) fn plan(&self, write: &WriteOptions, file: &OldFile) -> Result<Planned<'_>> {
        Ok(match self {
            Self::Ext(edit) => Planned::Ext(edit, edit.plan_for(write)?.into()),
            Self::Fat(edit) => Planned::Fat(edit.plan(write).map_err(|it| file.named(it))?.into()),
        })
    }
}

impl Planned<'_> {
    pub(super) fn warnings(&self) -> Vec<Warning> {
        match self {
            Self::Ext(_, plan) => [plan.layout.warnings(), plan.warnings.clone()].concat(),
            Self::Fat(plan) => plan.warnings.clone(),
        }
    }

    fn room(&self) -> &Room {
        match self {
            Self::Ext(_, plan) => &plan.room,
            Self::Fat(plan) => &plan.room,
        }
    }

    fn filesystem(&self) -> Filesystem {
        match self {
            Self::Ext(_, plan) => plan.layout.filesystem(),
            Self::Fat(plan) => Filesystem::Fat(plan.volume.summary.clone()),
        }
    }

    fn hash_tree(&self) -> Option<HashTree> {
        let Self::Ext(_, plan) = self else { return None };
        plan.tree.as_ref().map(|tree| tree.get().clone())
    }

    /// The disk with this change alone, and the ranges of it that are not the filesystem's and stay.
    fn stack(&self, format: Format, scratch: Option<&Path>) -> Result<(Stack<'_>, Ranges)> {
        match self {
            Self::Ext(edit, plan) => new_disk::stack(&edit.old, plan, format, scratch),
            Self::Fat(plan) => plan.disk(format).map(|(disk, around)| ((disk, None), around)),
        }
    }

    fn unchanged_blocks(&self) -> Ranges {
        match self {
            Self::Ext(edit, plan) => edit.unchanged_blocks(plan).collect(),
            Self::Fat(plan) => plan.unchanged(),
        }
    }
}

/// The disk with all the changes.
struct Joined<'a> {
    disk: Shared<'a>,
    /// Those of the parts.
    stacks: Vec<Stack<'a>>,
    /// The ranges that no part has for its own.
    around: Ranges,
}

impl<'a> Joined<'a> {
    /// The last part gives the length of the disk, and all that is nobody's own.
    fn new(
        plans: &'a [(Planned<'_>, Role)],
        format: Format,
        scratch: Option<&Path>,
    ) -> Result<Self> {
        let (mut stacks, mut taken, mut windows) = (Vec::new(), Vec::new(), Vec::new());
        for (plan, role) in plans {
            let (stack, around) =
                plan.stack(if role.is_last { format } else { Format::Raw }, scratch)?;
            let (disk, own) =
                (stack.0.clone(), Vec::from_iter(outside(0..stack.0.size(), &merged(around))));
            if own.iter().any(|range| inside(range.clone(), &taken).next().is_some()) {
                let cause = "two of the partitions change the same bytes, such as the table".into();
                let remedies = vec![Remedy::other("edit them one at a time")];
                return Err(Error::Image { cause, remedies });
            }
            let parts =
                if role.is_last { outside(0..disk.size(), &taken).collect() } else { own.clone() };
            windows.extend(parts.into_iter().map(|range| Window { device: disk.clone(), range }));
            taken = merged(taken.into_iter().chain(own));
            stacks.push(stack);
        }
        let size = stacks.last().map_or(0, |(disk, _)| disk.size());
        let whole = windows.into_iter().fold(Concat::new(size), |whole, window| {
            whole.with(window.range.start, Arc::new(window))
        });
        Ok(Self { disk: Arc::new(whole), stacks, around: outside(0..size, &taken).collect() })
    }
}

/// Writes the whole disk, ready to be put in place. The plans are in its order.
pub(super) fn stage(
    plans: &[(Planned<'_>, Role)],
    file: &OldFile,
    outputs: Outputs<'_>,
    options: &WriteOptions,
) -> Result<(Vec<Staged>, WriteReport)> {
    let (last, main) = (plans.len() - 1, plans.iter().position(|(_, role)| role.is_main));
    let (lead, len) = (&plans[main.unwrap_or(last)].0, plans[last].0.room().disk_len);
    let is_cloned = file.can_be_cloned(&outputs.image, options)
        && plans.iter().all(|(plan, _)| plan.hash_tree().is_none());
    let place = &outputs.image.place;
    let directory = directory_of(&place.path).filter(|_| place.kind == PlaceKind::File);
    let joined = OnceCell::<Joined<'_>>::new();
    let unchanged = || {
        let around = joined.get().into_iter().flat_map(|it| it.around.clone());
        merged(plans.iter().flat_map(|(plan, _)| plan.unchanged_blocks()).chain(around))
    };
    let stack = |scratch: Option<&Path>| {
        let new = Joined::new(plans, options.format, scratch).map_err(|error| file.named(error))?;
        let Joined { disk, stacks, .. } = joined.get_or_init(|| new);
        let id = derived::uuid(&[lead.filesystem().uuid().as_bytes()]);
        let new = NewDisk { disk: disk.clone(), id, unchanged };
        let hasher = main.and_then(|index| stacks[index].1.clone());
        Ok((file.pack(new, options, directory.as_deref(), scratch)?, hasher))
    };
    let store = |output: Output<'_>, new: &dyn BlockDevice| {
        if !is_cloned {
            return file.store(output, new, options);
        }
        let (original, unchanged) = (&file.original, &unchanged());
        let revision = Revision {
            original,
            place: 0..original.len(),
            room: len,
            len,
            unchanged,
            patches: &[],
        };
        output.write_revision(new, &revision, options).map(Some)
    };
    let dm_verity = main.and_then(|_| lead.hash_tree());
    let mut artifact = Artifact { size_bytes: len, dm_verity, ..Artifact::default() };
    let staged = outputs.write_all(None, &mut artifact, options, stack, store)?;

    let Joined { disk, stacks, .. } = joined.into_inner().expect("it has been written");
    if plans.iter().all(|(_, role)| role.index.is_none()) {
        return Ok((staged, WriteReport::of_device(&*disk, Some(lead.filesystem()), artifact)));
    }
    let (table, of_main) = (Table::of_device(&*disk, None), artifact.dm_verity.take());
    artifact.partitions = table.partitions.iter().map(|it| GptPartition::of(&table, it)).collect();
    (artifact.table, artifact.is_from_manifest) = (table.description(), true);
    for ((plan, role), (_, hasher)) in plans.iter().zip(stacks) {
        let mut tree = if role.is_main { of_main.clone() } else { plan.hash_tree() };
        if let Some((tree, hasher)) = tree.as_mut().zip(hasher) {
            tree.root_hash = Some(hasher.root_hash()?);
        }
        let start = plan.room().place.start;
        if let Some(own) = artifact.partitions.iter_mut().find(|it| it.range.start == start) {
            (own.filesystem, own.dm_verity) = (Some(plan.filesystem()), tree);
        }
    }
    let ext = Some(lead.filesystem()).filter(|it| matches!(it, Filesystem::Ext { .. }));
    Ok((staged, WriteReport::of_device(&*disk, ext, artifact)))
}
