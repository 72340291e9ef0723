//! Changes the filesystems of an image, and keeps all that it is not asked to change.

mod choice;
mod dont_care;
mod ext;
mod fat;
mod filesystem;
mod new_disk;
mod old_disk;
mod old_file;
mod parts;
mod seal;
mod slot;

pub use ext::Edit;

use super::write::directory_of;
use super::{Job, few_inodes};
use crate::ext::deferred::Defer;
use crate::rules::manifest::template::Placeholders;
use crate::target::{Lock, Original, PlaceKind, commit, is_same_file, resolve_output};
use crate::util::Escaped;
use crate::vdisk::{Container, Disk};
use crate::volume::Volume;
use crate::{
    Format, Layout, Location, Manifest, OptionError, OptionName, Result, SourceOptions, Target,
    Timestamp, WriteOptions, WriteReport,
};
use choice::Role;
use fat::FatEdit;
use old_file::OldFile;
use parts::{Part, Planned};
use std::path::{Path, PathBuf};

/// What becomes of the memory that an edit has used.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cleanup {
    Free,
    /// The process is about to end, which frees a large tree faster than dropping it does.
    #[cfg_attr(not(feature = "cli"), expect(dead_code))]
    AtExit,
}

impl Cleanup {
    fn of<T>(self, value: T) {
        // Windows does not replace a file that is open.
        if self == Self::Free || cfg!(windows) { drop(value) } else { std::mem::forget(value) }
    }
}

impl Job {
    /// Does what `ext4img edit` does: the image's files come before the sources, and the image is
    /// the base. Of [`Job::source_options`], only `drop_xattrs` applies to those files.
    ///
    /// The filesystem may be FAT, whose label and serial number are its only options that can change.
    /// A manifest's `[[partition]]` tables change the partitions that they name. All else that the job
    /// asks for is about the filesystem at `location`.
    ///
    /// The target must be a regular file or a stream. It may be the image itself, whatever its
    /// policy. Two edits of one file then take turns, so that both take effect.
    ///
    /// # Errors
    /// Those of [`Job::build`], [`Edit::open`] and [`Edit::write`]. The job must have no base.
    pub fn edit(
        self,
        image: &Path,
        location: &Location,
        target: Target<'_>,
    ) -> Result<WriteReport> {
        self.edit_and(image, location, target, Cleanup::Free, |_| ()).map(|(report, _)| report)
    }

    /// Whether an edit can do without a look into each file for its runs of zeros, which would inflate
    /// nearly all of a qcow2. Those runs matter only to a file that a rule or an option lays out anew.
    fn can_skip_content(&self, disk: &Disk) -> bool {
        let is_harmless = |key: &str| matches!(key, "size" | "free" | "label" | "uuid");
        (self.write.overlay || matches!(disk.container, Container::Qcow2 { .. }))
            && self.options.is_none()
            && self.settings.iter().all(|(key, _)| is_harmless(key))
            && self.rules.all_manifests().next().is_none()
    }

    /// An edit that is likely to need most files defers none. Reading them later would give the same
    /// result, and take longer.
    fn deferral(&self) -> Result<Defer> {
        let keeps_options = self.options.is_none()
            && self.keys()?.iter().all(|(key, _)| matches!(&**key, "size" | "label"));
        let latest = self.source_date_epoch.map_or(i64::MAX, u64::cast_signed);
        Ok(match keeps_options && !self.rules.search_the_tree() {
            true => Defer::UpTo(Timestamp::new(latest, 0)),
            false => Defer::None,
        })
    }

    /// As [`Job::edit`]. For one ext filesystem, it also gives what `describe` makes of the layout.
    pub(crate) fn edit_and<T>(
        mut self,
        image: &Path,
        location: &Location,
        target: Target<'_>,
        cleanup: Cleanup,
        describe: impl FnOnce(&Layout<'_>) -> T,
    ) -> Result<(WriteReport, Option<T>)> {
        let manifest = self.partitions_to_edit()?;
        let place = target.locate(0)?;
        let (output, file) = (&*place.path, place.regular_file());
        let is_image = place.kind != PlaceKind::Stream
            && (is_same_file(output, image)
                || resolve_output(output).is_ok_and(|it| resolve_output(image).ok() == Some(it)));
        if self.base.is_some() {
            let reason = "an edit has its image as its base";
            return Err(OptionError::unsuitable(OptionName::Base, reason).into());
        } else if place.is_in_place() && !(is_image && place.is_device) {
            let name = Escaped::path(output);
            let reason = format!("{name} is not a regular file or a pipe, which edit writes");
            return Err(OptionError::unsuitable(OptionName::Output, reason).into());
        }
        let lock = if is_image { Lock::take(image)? } else { None };
        let how = &self.source_options;
        let mut open = how.for_image(location.clone());
        open.spool_folder = open.spool_folder.or_else(|| directory_of(file?));
        let (drop_xattrs, found) = (how.drop_xattrs.clone(), how.found.clone());
        let filter = SourceOptions { drop_xattrs, found, ..SourceOptions::default() };
        let original = Original::open(image)?;
        let chosen = self.choose(image, &open, manifest.as_ref())?;
        let old = OldFile::new(original, image, chosen[0].0.covered().disk, &open.backing);
        let read = |(volume, role)| match volume {
            Volume::Ext(mut image) => {
                image.leaves_files_unread = self.can_skip_content(&old.disk);
                let edit = Edit::of_image(image, old.clone(), &filter, self.deferral()?)?;
                Ok((Part::Ext(edit.into()), role))
            }
            Volume::Fat(image) => Ok((Part::Fat(FatEdit::new(image, &old.path)?.into()), role)),
        };
        let mut parts = chosen.into_iter().map(read).collect::<Result<Vec<_>>>()?;

        if self.write.format == Format::Raw && !self.unpack {
            self.write.format = if self.write.overlay { Format::Qcow2 } else { old.format() };
        }
        let is_forced = target.is_forced();
        let mut outputs = old.outputs(target, &self.inputs(), &self.write, is_forced)?;
        outputs.image.hold(lock);
        let companions = self.write.companions().into_iter().filter_map(|(_, path)| path);
        let files = file.into_iter().chain(companions.filter(|path| *path != Path::new("-")));
        self.set_outputs(files.map(PathBuf::from).collect());
        self.source_options.outputs.push(image.into());
        let mut concerns = Vec::new();
        for (part, role) in &mut parts {
            let changed = self.change(part, *role, manifest.as_ref());
            concerns.push(role.is_main.then(|| self.host_pattern(part.tree())).flatten());
            // A change may have failed only because a directory could not be read.
            part.as_ext().map_or(Ok(()), Edit::end_changes).and(changed)?;
            if let Some(edit) = part.as_ext() {
                edit.settle_size(role.is_main && self.sets("size"), &self.write_for(*role))?;
            }
        }

        let has_deferred =
            parts.iter_mut().filter_map(|(it, _)| it.as_ext()).any(|it| it.has_deferred_files());
        let mut plans = self.plan_parts(&parts, &old);
        if plans.is_err() && has_deferred {
            drop(plans);
            parts
                .iter_mut()
                .filter_map(|(it, _)| it.as_ext())
                .try_for_each(Edit::read_deferred_files)?;
            plans = self.plan_parts(&parts, &old);
        }
        let plans = plans?;
        concerns.extend(plans.iter().map(|(plan, _)| match plan {
            Planned::Ext(edit, plan) => few_inodes(&edit.options, plan.layout.summary()),
            Planned::Fat(_) => None,
        }));
        let file = file.filter(|file| *file != image || self.write.compress.is_some());
        let of_target = outputs.check_size(0)?;
        let warnings = plans.iter().flat_map(|(plan, _)| plan.warnings()).collect();
        let warnings = self.warnings(warnings, concerns, file, of_target)?;
        let ((staged, report), description) = match &plans[..] {
            [(Planned::Ext(edit, plan), _)] if manifest.is_none() => {
                (edit.stage(plan, outputs, &self.write)?, Some(describe(&plan.layout)))
            }
            _ => (parts::stage(&plans, &old, outputs, &self.write)?, None),
        };
        cleanup.of(plans);
        let container = parts.iter_mut().find_map(|(part, _)| part.tree().container().cloned());
        cleanup.of((parts, old));
        commit(staged).map(|()| (WriteReport { warnings, container, ..report }, description))
    }

    /// Sets the options of one filesystem, and changes its tree.
    fn change(&self, part: &mut Part, role: Role, manifest: Option<&Manifest>) -> Result<()> {
        let (source_date_epoch, random) = (self.source_date_epoch, self.random);
        let others = Self { source_date_epoch, random, ..Self::default() };
        let (job, own) = (if role.is_main { self } else { &others }, manifest.zip(role.index));
        let options = own.map(|(manifest, index)| manifest.of_partition(index));
        match part {
            Part::Ext(edit) => {
                let (old, can_resize) = (edit.options.clone(), edit.old.slot.fixed.is_none());
                edit.options = job.options_over(Some(old), can_resize, options.as_ref())?;
                edit.options.check()?;
            }
            Part::Fat(edit) => edit.configure(job, options.as_ref())?,
        }
        let (tree, how, none) = (part.tree(), &self.source_options, &Placeholders::default());
        tree.add_sources(&job.sources, how)?;
        job.rules.apply_with(tree, how, none)?;
        own.map_or(Ok(()), |(manifest, index)| manifest.fill_partition(index, tree, how, none))
    }

    fn plan_parts<'t>(
        &self,
        parts: &'t [(Part, Role)],
        old: &OldFile,
    ) -> Result<Vec<(Planned<'t>, Role)>> {
        parts.iter().map(|(it, role)| Ok((it.plan(&self.write_for(*role), old)?, *role))).collect()
    }

    /// Only the main filesystem gets a hash tree that is asked for, and only the last pads the disk.
    fn write_for(&self, role: Role) -> WriteOptions {
        let format = if role.is_last { self.write.format } else { Format::Raw };
        match role.is_main {
            true => WriteOptions { format, ..self.write.clone() },
            false => WriteOptions { format, ..WriteOptions::default() },
        }
    }
}
