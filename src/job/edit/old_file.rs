//! The file that an edit reads, and the form in which its new disk is stored. Nothing here depends on
//! what the disk holds.

use crate::block::{BlockDevice, Shared};
use crate::host::{bytes_of, path_of, real_path};
use crate::job::write::Outputs;
use crate::partition::Table;
use crate::target::{Original, Output, Payload, PlaceKind, Staged};
use crate::vdisk::qcow2::{BackingName, Packed};
use crate::vdisk::{Container, Disk, Form, Identity};
use crate::{
    DiskProblem, Error, Format, OptionError, OptionName, Remedy, Result, SyntaxProblem, Target,
    WriteOptions,
};
use std::ops::Range;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use uuid::Uuid;

pub(super) struct OldFile {
    pub original: Original,
    pub path: PathBuf,
    pub disk: Disk,
    /// The files that it may have below it.
    backing: Vec<PathBuf>,
}

/// The disk that an edit has made.
pub(super) struct NewDisk<'a, F> {
    pub disk: Shared<'a>,
    /// What the identity of a new virtual disk is derived from.
    pub id: Uuid,
    /// Gives ranges, in order, in which it is known to be the same as the old disk.
    pub unchanged: F,
}

impl OldFile {
    pub(super) fn new(
        original: Original,
        path: &Path,
        disk: &Disk,
        backing: &[PathBuf],
    ) -> Arc<Self> {
        Arc::new(Self { original, path: path.into(), disk: disk.clone(), backing: backing.into() })
    }

    /// The form that it has, once any compression is undone.
    pub(super) fn format(&self) -> Format {
        match self.disk.container {
            Container::AndroidSparse { .. } => Format::AndroidSparse,
            Container::Vhd(_) => Format::Vhd,
            Container::Vhdx(_) => Format::Vhdx,
            Container::Qcow2 { .. } => Format::Qcow2,
            Container::None => Format::Raw,
        }
    }

    /// Also refuses options that are for other kinds of output, and a compressed image as its own.
    /// An edit that `is_forced` may drop what a qcow2 file has besides its disk.
    pub(super) fn outputs<'a>(
        &self,
        target: Target<'a>,
        inputs: &[PathBuf],
        options: &WriteOptions,
        is_forced: bool,
    ) -> Result<Outputs<'a>> {
        let given = [
            (OptionName::Offset, (options.offset != 0).then(|| options.offset.to_string())),
            (OptionName::Gpt, options.gpt.map(|kind| kind.to_string())),
            (
                OptionName::DmVerityFile,
                options.dm_verity_partition.as_ref().map(|_| "a partition".into()),
            ),
            (OptionName::JournalOutput, options.journal.as_ref().map(|p| p.display().to_string())),
        ];
        if let Some((name, Some(value))) = given.into_iter().find(|(_, value)| value.is_some()) {
            return Err(OptionError::invalid(name, value, "none, for an edit").into());
        }
        if options.bmap.is_some() && options.format != Format::Raw {
            let expected = "raw, since a block map describes a raw image";
            return Err(OptionError::invalid(OptionName::Format, options.format, expected).into());
        }
        let (disk, place) = (&self.disk, target.locate(0)?);
        let path = &place.path;
        let is_image = place.regular_file().is_some_and(|path| self.original.is_at(path));
        if is_image {
            refuse_unwrapping(disk.form, options).map_err(|error| error.inside(bytes_of(path)))?;
        }
        self.check_qcow2(options, is_image, is_forced || options.overwrite)?;
        let (table, inputs) = (Table::of(disk), &[inputs, &self.backing].concat());
        let payload = if is_image { Payload::Successor } else { Payload::VersionOf(&table) };
        Outputs::open(target, inputs, std::slice::from_ref(&self.path), payload, options)
    }

    fn check_qcow2(&self, options: &WriteOptions, is_image: bool, is_forced: bool) -> Result<()> {
        let can_back =
            self.disk.form == Form::Raw && matches!(self.format(), Format::Raw | Format::Qcow2);
        let reason = match &self.disk.container {
            _ if options.overlay && is_image => {
                "the image stays as the backing file, so give another output"
            }
            _ if options.overlay && options.format != Format::Qcow2 => {
                "an overlay is qcow2, so give no other format"
            }
            _ if options.overlay && !can_back => {
                "a backing file is a raw or qcow2 file, so first edit the image into one"
            }
            Container::Qcow2 { file, .. } if !options.overlay && !is_forced => {
                let lost = file.extras.filter(|_| is_image || options.format == Format::Qcow2);
                let refuse =
                    |lost| Err(Error::from(DiskProblem::Unkept(lost)).inside(bytes_of(&self.path)));
                return lost.map_or(Ok(()), refuse);
            }
            _ => return Ok(()),
        };
        Err(OptionError::unsuitable(OptionName::Overlay, reason).into())
    }

    /// The bytes of the new file, which goes into `directory`, or else to a stream.
    pub(super) fn pack<'a>(
        &self,
        NewDisk { disk, id, unchanged }: NewDisk<'a, impl FnOnce() -> Vec<Range<u64>>>,
        options: &WriteOptions,
        directory: Option<&Path>,
        scratch: Option<&Path>,
    ) -> Result<Shared<'a>> {
        let (how, directory) = (options.packing(scratch), directory.unwrap_or(Path::new(".")));
        Ok(match &self.disk.container {
            _ if options.overlay => {
                let (name, format) = (relative(&self.path, directory)?, self.format().to_string());
                let backing = BackingName { name, format: Some(format.into()) };
                Arc::new(Packed::overlay(disk, (&self.disk, &unchanged()), backing, how)?)
            }
            Container::Qcow2 { file, backing } if options.format == Format::Qcow2 => {
                let mut name = file.shape.backing.clone();
                if let (Some(BackingName { name, .. }), Some(path)) = (&mut name, backing) {
                    let own = real_path(&self.path).ok().and_then(|it| Some(it.parent()?.into()));
                    if path_of(name).is_relative() && own != real_path(directory).ok() {
                        *name = relative(path, directory)?;
                    }
                }
                Arc::new(Packed::revised(disk, (file, &unchanged()), name, how)?)
            }
            old => {
                let sector = Table::of(&self.disk).sector();
                let identity = sector.map_or(Identity::of(id), |sector| Identity { id, sector });
                options.format.pack(disk, identity, old, how)?
            }
        })
    }

    /// Whether the new file can start as a clone of this one. A block map needs every block anyway.
    pub(super) fn can_be_cloned(&self, output: &Output<'_>, options: &WriteOptions) -> bool {
        matches!((self.disk.form, &self.disk.container), (Form::Raw, Container::None))
            && (options.format == Format::Raw && options.compress.is_none())
            && (output.place.kind == PlaceKind::File && options.bmap.is_none())
    }

    /// Puts the name of the file before an error about its disk.
    pub(super) fn named(&self, error: Error) -> Error {
        if matches!(error, Error::Disk(_)) { error.inside(bytes_of(&self.path)) } else { error }
    }

    /// Writes the new file. If that is no stream, it is still to be committed.
    pub(super) fn store(
        &self,
        output: Output<'_>,
        file: &dyn BlockDevice,
        options: &WriteOptions,
    ) -> Result<Option<Staged>> {
        match output.place.kind {
            PlaceKind::File => output.write_successor(file, &self.original, options).map(Some),
            _ => output.write(file, options),
        }
    }
}

/// Refuses to replace a compressed file or an archive by something of another kind.
fn refuse_unwrapping(form: Form, options: &WriteOptions) -> Result<()> {
    let mut remedies = vec![Remedy::other("give another output")];
    let problem = match form {
        Form::Archived => "it is in an archive, and the edited image will not be",
        Form::Compressed if options.outer_compression().is_none() => {
            remedies.extend((options.format != Format::Qcow2).then_some(Remedy::Compress));
            "it is compressed, and the edited image will not be"
        }
        Form::Compressed | Form::Raw => return Ok(()),
    };
    Err(SyntaxProblem::Other.says_with(problem, remedies))
}

/// The name by which QEMU finds `file` from a qcow2 file in `directory`.
fn relative(file: &Path, directory: &Path) -> Result<Vec<u8>> {
    let real =
        |path: &Path| real_path(&Path::new(".").join(path)).map_err(|it| Error::read(path, it));
    // A symlink keeps its own name.
    let file = real(file.parent().unwrap_or(file))?.join(file.file_name().unwrap_or_default());
    let directory = real(directory)?;
    let shared = file.components().zip(directory.components()).take_while(|(a, b)| a == b).count();
    if shared == 0 {
        // It is on another drive.
        return Ok(bytes_of(&file).into());
    }
    let up = directory.components().skip(shared).map(|_| Component::ParentDir);
    let parts =
        Vec::from_iter(up.chain(file.components().skip(shared)).map(|it| bytes_of(it.as_os_str())));
    // QEMU takes what stands before a colon for a protocol.
    let start: &[u8] = if parts.first().is_some_and(|it| it.contains(&b':')) { b"./" } else { b"" };
    Ok([start, &parts.join(&b'/')].concat())
}
