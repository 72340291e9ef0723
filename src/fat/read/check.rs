//! Checks a whole volume. It fails what `fsck.fat -n` fails, and the names that no path can hold.

use super::chain::Fat;
use super::directory::{Directory, text};
use super::{BootSector, CUT_SHORT, Entry, Fault, Part, Volume, Walk};
use crate::Result;
use crate::block::{BlockDevice, BlockDeviceExt};
use crate::fat::format::{Bpb32, DirEntry, FsInfo, NO_LABEL, Width, attribute};
use crate::util::Escaped;
use std::collections::HashSet;
use std::fmt::Display;

/// The check stops at this many faults.
const MOST_FAULTS: usize = 100;

/// Something unusual that fsck.fat accepts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Oddity {
    FewClusters,
    StaleBackup,
    StaleLongName,
}

struct Check<'a> {
    volume: &'a Volume,
    faults: Vec<Fault>,
    oddities: Vec<Oddity>,
}

impl Volume {
    pub(crate) fn check(&self) -> Result<(Vec<Fault>, Vec<Oddity>)> {
        let mut check = Check { volume: self, faults: Vec::new(), oddities: Vec::new() };
        if let Err(error) = check.all() {
            check.faults.push(Fault::of(error)?);
        }
        self.device.finish()?;
        Ok((check.faults, check.oddities))
    }
}

impl Check<'_> {
    /// Records a fault. The one that reaches the limit ends the check.
    fn add(&mut self, fault: Fault) -> Result<()> {
        if self.faults.len() + 1 == MOST_FAULTS {
            return Err(fault.into());
        }
        self.faults.push(fault);
        Ok(())
    }

    /// Records the fault that an error reports, so that the check goes on.
    fn record<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        result.map(Some).or_else(|error| self.add(Fault::of(error)?).map(|()| None))
    }

    fn in_boot_sector(&mut self, problem: impl Display) -> Result<()> {
        self.add(self.volume.fault(Part::BootSector, 0, problem))
    }

    fn note(&mut self, oddity: Oddity) {
        if !self.oddities.contains(&oddity) {
            self.oddities.push(oddity);
        }
    }

    fn all(&mut self) -> Result<()> {
        self.boot_sector()?;
        let free = self.tables()?;
        if let Some(bpb) = self.volume.bpb32() {
            self.reserved_sectors(&bpb, free)?;
        }
        let (mut walk, root, before) =
            (Walk::new(self.volume), self.volume.root(), self.faults.len());
        let directory = walk.read_directory(&root, b"/")?;
        self.labels(directory.label)?;
        let entries = self.directory(directory, &root, b"/", 0)?;
        walk.descend((entries, b"/", 0), |walk, entry, path, &parent| -> Result<_> {
            let entries = self.entry(walk, entry, path, parent)?;
            Ok(entries.map(|entries| (entries, entry.cluster)))
        })?;
        // The clusters of what could not be read would all seem lost.
        if self.faults.len() == before {
            self.lost_clusters(&walk)?;
        }
        Ok(())
    }

    fn boot_sector(&mut self) -> Result<()> {
        let (geometry, room) = (self.volume.geometry, self.volume.device.size());
        if room < geometry.size() {
            self.in_boot_sector(format_args!(
                "{CUT_SHORT}: it has {room} of {} bytes",
                geometry.size()
            ))?;
        }
        if geometry.fats > 2 {
            self.in_boot_sector(format_args!("it has {} FATs, and not one or two", geometry.fats))?;
        }
        if !geometry.root_entries.is_multiple_of(16) {
            self.in_boot_sector("the root directory does not end with a sector")?;
        }
        if geometry.width > Width::of(geometry.clusters()) {
            self.note(Oddity::FewClusters);
        }
        if self.volume.is_dirty()? {
            self.in_boot_sector("it was not unmounted, or is still mounted")?;
        }
        Ok(())
    }

    /// Checks each entry of the first FAT, and that the second agrees. Returns how many are free.
    fn tables(&mut self) -> Result<u32> {
        let (volume, width) = (self.volume, self.volume.geometry.width);
        let (mut first, mut free) = (Fat::new(volume, 0), 0);
        let mut second = (volume.geometry.fats > 1).then(|| Fat::new(volume, 1));
        if first.entry(0)? | 0xF != width.end_of_chain() {
            self.add(volume.fat_fault(0, "its first entry is not a media descriptor"))?;
        }
        for cluster in 0..volume.clusters().end {
            let entry = first.entry(cluster)?;
            if let Some(other) = &mut second
                && other.stored(cluster)? != first.stored(cluster)?
            {
                second = None;
                let problem = format!("its two copies differ, first at cluster {cluster}");
                self.add(volume.fat_fault(cluster, problem))?;
            }
            free += u32::from(entry == 0 && volume.clusters().contains(&cluster));
        }
        Ok(free)
    }

    /// Checks the backup of FAT32's boot sector, and its `FSInfo`.
    fn reserved_sectors(&mut self, bpb: &Bpb32, free: u32) -> Result<()> {
        let volume = self.volume;
        let offset = |sector: u16| u64::from(sector) * u64::from(volume.geometry.sector_size);
        let (backup, at) = (offset(bpb.backup_sector.get()), offset(bpb.info_sector.get()));
        if backup == 0 || volume.device.structure_at::<BootSector>(backup) != Some(volume.boot) {
            self.note(Oddity::StaleBackup);
        }
        if at == 0 {
            return Ok(());
        }
        let signatures = |it: &FsInfo| (it.lead_signature, it.signature, it.trail_signature);
        let info = volume.device.structure_at(at);
        let info = info.filter(|info| signatures(info) == signatures(&FsInfo::new(0, 0)));
        let problem = match info.map(|info| info.free_clusters.get()) {
            None => "its signatures are wrong".into(),
            Some(stated) if stated == free || stated == u32::MAX => return Ok(()),
            Some(stated) => format!("it counts {stated} free clusters, and the FAT has {free}"),
        };
        self.add(volume.fault(Part::FsInfo, at, problem))
    }

    fn labels(&mut self, in_root: Option<[u8; 11]>) -> Result<()> {
        let in_boot = self.volume.boot_label().unwrap_or(NO_LABEL);
        let show = |label: [u8; 11]| Escaped(text(&label).as_bytes()).to_string();
        let is_forbidden = |byte: &u8| *byte < b' ' || b"*?.,;:/\\|+=<>[]\"".contains(byte);
        let problem = match in_root {
            None if in_boot == NO_LABEL => return Ok(()),
            None => {
                format!("it has the label `{}`, and the root directory has none", show(in_boot))
            }
            Some(label) if label != in_boot => {
                format!(
                    "its label is `{}`, and the root directory's is `{}`",
                    show(in_boot),
                    show(label)
                )
            }
            Some(label) if label[0] == b' ' || label.iter().any(is_forbidden) => {
                format!("`{}` cannot be a label", show(label))
            }
            Some(_) => return Ok(()),
        };
        self.in_boot_sector(problem)
    }

    /// Checks an entry and its chain, and returns the entries of a directory.
    fn entry(
        &mut self,
        walk: &mut Walk<'_>,
        entry: &Entry,
        path: &[u8],
        parent: u32,
    ) -> Result<Option<Vec<Entry>>> {
        let volume = self.volume;
        let fault = |problem: &str| volume.fault(Part::Directory, entry.offset, problem).at(path);
        if !has_sound_short_name(entry) {
            let name = entry.short_name();
            self.add(fault(&format!("`{}` cannot be a short name", Escaped(name.as_bytes()))))?;
        }
        if !entry.is_directory() {
            if let Some((_, false)) = self.record(walk.file_runs(entry, path))? {
                self.add(fault(&format!("its chain is longer than its {} bytes", entry.size())))?;
            }
            return Ok(None);
        } else if entry.stored.size.get() != 0 {
            self.add(fault("it is a directory, and has a size"))?;
        }
        let directory = self.record(walk.read_directory(entry, path))?;
        directory.map(|directory| self.directory(directory, entry, path, parent)).transpose()
    }

    /// `parent` is the cluster that its `..` must have.
    fn directory(
        &mut self,
        found: Directory,
        own: &Entry,
        path: &[u8],
        parent: u32,
    ) -> Result<Vec<Entry>> {
        let volume = self.volume;
        let Directory { entries, first_two, unusable, blemish, has_stale_name, .. } = found;
        let mut faults = Vec::from_iter(unusable.into_iter().chain(blemish));
        if has_stale_name {
            self.note(Oddity::StaleLongName);
        }
        let dots = [(DirEntry::DOT, own.cluster, "."), (DirEntry::DOT_DOT, parent, "..")];
        for (stored, (name, cluster, shown)) in first_two.iter().zip(dots) {
            let is_right = stored.name == name
                && stored.attributes & attribute::DIRECTORY != 0
                && volume.first_cluster(stored) == cluster;
            let problem = match own.is_root() {
                true if stored.name == name => format!("the root directory has `{shown}`"),
                false if !is_right => format!("its `{shown}` is missing or wrong"),
                _ => continue,
            };
            faults.push(volume.fault(Part::Directory, own.offset, problem));
        }
        let mut names = HashSet::new();
        let mut named = entries.iter().filter(|entry| !lacks_short_name(entry));
        if let Some(again) = named.find(|entry| !names.insert(entry.stored.name)) {
            let name = again.short_name();
            let problem = format!("it has the short name `{}` twice", Escaped(name.as_bytes()));
            faults.push(volume.fault(Part::Directory, again.offset, problem));
        }
        faults.into_iter().try_for_each(|fault| self.add(fault.at(path)))?;
        Ok(entries)
    }

    fn lost_clusters(&mut self, walk: &Walk<'_>) -> Result<()> {
        let (volume, all) = (self.volume, self.volume.clusters());
        let (mut fat, bad) = (Fat::new(volume, 0), volume.geometry.width.bad_cluster());
        let (mut next, mut first, mut lost) = (all.start, None, 0u32);
        for claimed in walk.chains.claimed().chain(std::iter::once(all.end..all.end)) {
            for cluster in next..claimed.start {
                if ![0, bad].contains(&fat.entry(cluster)?) {
                    (first, lost) = (first.or(Some(cluster)), lost + 1);
                }
            }
            next = claimed.end;
        }
        let Some(first) = first else { return Ok(()) };
        let problem = match lost {
            1 => format!("cluster {first} is in use, and belongs to no file"),
            _ => format!("{lost} clusters from {first} on are in use, and belong to no file"),
        };
        self.add(volume.fat_fault(first, problem))
    }
}

/// Whether its `DIR_NTRes` says that only the long name counts, as some versions of Linux wrote it.
fn lacks_short_name(entry: &Entry) -> bool {
    entry.stored.case & 0x20 != 0
}

fn has_sound_short_name(entry: &Entry) -> bool {
    /// The files in which OS/2 keeps extended attributes.
    const OS2: [&[u8; 11]; 2] = [b"EA DATA  SF", b"WP ROOT  SF"];
    let name = &entry.stored.name;
    let is_allowed = |(at, &byte): (usize, &u8)| {
        (byte >= b' ' || (at, byte) == (0, 5)) && !b"\x7f*?<>|\"\\/:.".contains(&byte)
    };
    match lacks_short_name(entry) {
        true => entry.has_long_name,
        false => OS2.contains(&name) || name[0] != b' ' && name.iter().enumerate().all(is_allowed),
    }
}
