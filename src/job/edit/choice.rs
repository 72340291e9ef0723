//! Finds the filesystems that an edit is about.

use crate::ext::read::OpenOptions;
use crate::host::bytes_of;
use crate::job::base::{named, open_with};
use crate::volume::{Opened, Volume};
use crate::{DiskProblem, Error, Job, Location, Manifest, Remedy, Result, SyntaxProblem};
use std::path::Path;

/// What an edit asks of one filesystem.
#[derive(Clone, Copy)]
pub(super) struct Role {
    /// Whether the job's own sources, rules and options are for it.
    pub is_main: bool,
    /// The `[[partition]]` table that names it.
    pub index: Option<usize>,
    /// Whether it lies after all the others.
    pub is_last: bool,
}

impl Job {
    /// The manifest with `[[partition]]` tables, if there is one. Each must name a partition, and say
    /// nothing of the layout of a disk.
    pub(super) fn partitions_to_edit(&self) -> Result<Option<Manifest>> {
        let manifest = self.rules.disk_manifest()?;
        let Some(spec) = manifest.and_then(Manifest::disk) else { return Ok(None) };
        if let Some((key, line)) = &spec.first_of_layout {
            let remedy = match key.as_str() {
                "size" => "move it to [partition.filesystem]",
                "mount" => "give the partition its own `sources`",
                _ => "leave it out",
            };
            let message =
                format!("`{key}` is for a new disk, and an edit keeps the old one; {remedy}");
            return Err(line.error(SyntaxProblem::Key(key.clone()).says(message)));
        } else if let Some(unnamed) = spec.partitions.iter().find(|it| it.name.is_empty()) {
            let message = "an edit needs the partition's `name`: its name, label or number";
            return Err(unnamed.line.error(SyntaxProblem::Key("name".into()).says(message)));
        }
        Ok(manifest.cloned())
    }

    /// Opens the filesystems, in the order of the disk. There is at least one.
    pub(super) fn choose(
        &self,
        path: &Path,
        how: &OpenOptions,
        manifest: Option<&Manifest>,
    ) -> Result<Vec<(Volume, Role)>> {
        let main = Role { is_main: true, index: None, is_last: false };
        let Some(spec) = manifest.and_then(Manifest::disk) else {
            let volume = open_with(path, how, Opened::into_volume)?;
            return Ok(vec![(volume, Role { is_last: true, ..main })]);
        };
        let whole = OpenOptions { location: Location::Auto, ..how.clone() };
        let Opened::Disk(disk) = open_with(path, &whole, Ok)? else {
            return Err(spec.line.error(Error::from(DiskProblem::NoTable).inside(bytes_of(path))));
        };
        let mut chosen = Vec::<(Volume, Role)>::new();
        let asks_nothing = (self.sources.is_empty() && self.rules.is_empty())
            && (self.settings.is_empty() && self.options.is_none())
            && (self.source_options.drop_xattrs.is_empty() && self.write.dm_verity.is_none());
        if !asks_nothing || how.location != Location::Auto {
            let volume = match &how.location {
                Location::Auto => disk.main_volume(),
                location => disk.volume_at(location),
            };
            chosen.push((volume.map_err(|error| named(path, error))?, main));
        }
        for (index, partition) in spec.partitions.iter().enumerate() {
            let location = Location::of_partition(&partition.name);
            if let Err(DiskProblem::Choice { reason, partitions, .. }) =
                disk.table.choose(&location)
            {
                let remedy = Some(Remedy::other("give `name` one's name, label or number"));
                let error = Error::from(DiskProblem::Choice { reason, partitions, remedy });
                return Err(partition.line.error(error.inside(bytes_of(path))));
            }
            let volume = disk.volume_at(&location);
            let volume = volume.map_err(|error| partition.line.error(named(path, error)))?;
            let start = volume.covered().start;
            match chosen.iter_mut().find(|(other, _)| other.covered().start == start) {
                Some((_, Role { index: Some(_), .. })) => {
                    let message = "an earlier table names this partition too; join the two";
                    return Err(partition
                        .line
                        .error(SyntaxProblem::Key("name".into()).says(message)));
                }
                Some((_, role)) => role.index = Some(index),
                None => chosen.push((volume, Role { is_main: false, index: Some(index), ..main })),
            }
        }
        chosen.sort_by_key(|(volume, _)| volume.covered().start);
        chosen.last_mut().into_iter().for_each(|(_, role)| role.is_last = true);
        Ok(chosen)
    }
}
