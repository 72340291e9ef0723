//! Where bytes go: a staged file, a stream or a device. It knows nothing of filesystems.
//!
//! Only an [`Output`] or an [`OutputDirectory`] can be written to, and only their `open` functions
//! make one. So every write has passed the guards, by the policy that its caller chose.

mod bmap;
mod cloning;
mod directory;
mod guards;
mod in_place;
mod options;
mod revision;
mod staged;
mod writer;

pub(crate) use bmap::BlockMap;
pub(crate) use directory::{Form, OutputDirectory};
pub(crate) use guards::{Payload, Place, PlaceKind, STDIN_PATH, is_same_file, refuse_inputs};
pub use options::{WriteMethod, WriteOptions};
pub(crate) use revision::{Original, Revision};
pub(crate) use staged::{Lock, Staged, commit, remove_private_names, resolve_output};
pub(crate) use writer::punch_gaps;

use crate::block::BlockDevice;
use crate::block::concat::Writes;
use crate::host::FileKind;
use crate::partition::signatures;
use crate::{
    Error, Hazard, JobConcern, Location, OptionError, OptionName, Partition, Remedy, Result,
    Warning,
};
use std::fmt;
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

/// What messages call a stream that has no path.
pub(crate) const STREAM_NAME: &str = "the output stream";

/// Where an image goes.
#[non_exhaustive]
pub enum Destination<'a> {
    /// A sparse file, as for [`Layout::write_file`](crate::Layout::write_file).
    File(&'a Path),
    /// A block device or a part of a file, as for
    /// [`Layout::write_in_place`](crate::Layout::write_in_place).
    InPlace(&'a Path),
    /// Anything that takes bytes in order, as for
    /// [`Layout::write_stream`](crate::Layout::write_stream).
    Stream(&'a mut dyn Write),
    /// Whichever of those suits what is at this path, as for the command's `-o`: a block device is
    /// written in place, a FIFO or a character device is a stream, and anything else is a file.
    Auto(&'a Path),
    /// A partition or an offset of a raw disk image or a block device, which is written in place.
    Within(&'a Path, &'a Location),
}

impl fmt::Debug for Destination<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => f.debug_tuple("File").field(path).finish(),
            Self::InPlace(path) => f.debug_tuple("InPlace").field(path).finish(),
            Self::Stream(_) => f.debug_tuple("Stream").finish_non_exhaustive(),
            Self::Auto(path) => f.debug_tuple("Auto").field(path).finish(),
            Self::Within(path, at) => f.debug_tuple("Within").field(path).field(at).finish(),
        }
    }
}

/// What a write may destroy. No policy allows an input of the job, or what is mounted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Overwrite {
    /// Only what could be an earlier output; each [`Hazard`] is an error. A block device, and the
    /// range of [`Destination::InPlace`], must hold no filesystem or partition table.
    #[default]
    OwnKind,
    /// Anything, and each [`Hazard`] is a warning.
    WithWarning,
    /// Anything, as with the command's `--force`.
    Anything,
}

/// A destination, and what may be destroyed there. The policy also covers the files that are written
/// with an image: its external journal, its hash tree and its block map.
///
/// Runs that write to one file take turns, whether they are threads or processes.
pub struct Target<'a> {
    path: PathBuf,
    request: Request,
    stream: Option<&'a mut dyn Write>,
    policy: Policy,
    /// It takes the file that is written with the image and has the path `-`.
    side_stream: Option<&'a mut dyn Write>,
}

/// A [`Destination`] without what it borrows.
enum Request {
    File,
    InPlace,
    Stream,
    Auto,
    Within(Location),
}

#[derive(Clone, Copy)]
struct Policy {
    overwrite: Overwrite,
    /// The same for the files that are written with the image.
    beside: Overwrite,
    /// Whether the user has a way to ask for [`Overwrite::Anything`].
    can_force: bool,
    /// Whether [`Hazard::Filesystem`] is only a warning.
    reuses_disks: bool,
    /// Whether the output is compressed as a whole, as an earlier one then was.
    compresses: bool,
}

impl<'a> Target<'a> {
    /// Nothing is opened or examined until a job uses the target.
    pub fn new(destination: Destination<'a>, overwrite: Overwrite) -> Self {
        let (path, request, stream) = match destination {
            Destination::File(path) => (path, Request::File, None),
            Destination::InPlace(path) => (path, Request::InPlace, None),
            Destination::Stream(stream) => (Path::new(STREAM_NAME), Request::Stream, Some(stream)),
            Destination::Auto(path) => (path, Request::Auto, None),
            Destination::Within(path, at) => (path, Request::Within(at.clone()), None),
        };
        let (can_force, reuses_disks, compresses) = (true, false, false);
        let policy = Policy { overwrite, beside: overwrite, can_force, reuses_disks, compresses };
        Self { path: path.into(), request, stream, policy, side_stream: None }
    }

    /// The target of a method that takes no policy. Any regular file that it names is replaced.
    pub(crate) fn unguarded(destination: Destination<'a>) -> Self {
        let mut target = Self::new(destination, Overwrite::Anything);
        if !matches!(target.request, Request::File | Request::Stream) {
            target.policy.overwrite = Overwrite::OwnKind;
        }
        target
    }

    /// The target of a command that has no `--force`.
    pub(crate) fn without_force(destination: Destination<'a>) -> Self {
        let mut target = Self::new(destination, Overwrite::OwnKind);
        target.policy.can_force = false;
        target
    }

    /// Makes another kind of filesystem at an offset a warning, for scripts that reuse a disk image.
    pub(crate) fn reusing_disks(mut self, reuses_disks: bool) -> Self {
        self.policy.reuses_disks = reuses_disks;
        self
    }

    pub(crate) fn with_side_stream(self, side_stream: Option<&'a mut dyn Write>) -> Self {
        Self { side_stream, ..self }
    }

    /// The target for a file that is written with the image.
    pub(crate) fn beside(&mut self, path: &Path, options: &WriteOptions) -> Self {
        let policy = Policy { overwrite: self.policy.beside, ..self.policy };
        let target = match self.side_stream.take_if(|_| path == Path::new("-")) {
            Some(stream) => Self::new(Destination::Stream(stream), policy.overwrite),
            None => Self { path: path.into(), ..Self::unguarded(Destination::File(Path::new(""))) },
        };
        Self { policy, ..target }.overwriting(options)
    }

    /// The target for a partition that is written with the image.
    pub(crate) fn beside_within(&self, path: &Path, at: &Location, options: &WriteOptions) -> Self {
        let (request, policy) = (Request::Within(at.clone()), self.policy);
        Self { path: path.into(), request, stream: None, policy, side_stream: None }
            .overwriting(options)
    }

    /// Whether its caller has allowed any loss.
    pub(crate) fn is_forced(&self) -> bool {
        self.policy.overwrite != Overwrite::OwnKind
    }

    /// Takes [`WriteOptions::overwrite`] into the policy.
    pub(crate) fn overwriting(mut self, options: &WriteOptions) -> Self {
        if options.overwrite {
            self.policy.overwrite = Overwrite::Anything;
        }
        self
    }

    /// Says whether the image will be compressed as a whole.
    pub(crate) fn compressing(mut self, options: &WriteOptions) -> Self {
        self.policy.compresses = options.outer_compression().is_some();
        self
    }

    /// Finds where the bytes would go. `offset` is [`WriteOptions::offset`].
    pub(crate) fn locate(&self, offset: u64) -> Result<Place> {
        let found = self.stream.is_none().then(|| FileKind::of_path(&self.path)).flatten();
        let is_pipe = matches!(found, Some(FileKind::Fifo | FileKind::CharDevice));
        let is_device = found == Some(FileKind::BlockDevice);
        let (kind, start, partition) = match &self.request {
            Request::InPlace => (PlaceKind::InPlace, offset, None),
            _ if offset != 0 => {
                let expected = "0, except for a file or device written in place";
                return Err(OptionError::invalid(OptionName::Offset, offset, expected).into());
            }
            Request::Stream => (PlaceKind::Stream, 0, None),
            Request::Auto if is_pipe => (PlaceKind::Stream, 0, None),
            Request::Auto if is_device => (PlaceKind::InPlace, 0, None),
            Request::Auto | Request::File => (PlaceKind::File, 0, None),
            Request::Within(Location::Offset(_)) if is_pipe => {
                let reason = "an offset needs a file or a block device";
                return Err(OptionError::unsuitable(OptionName::Offset, reason).into());
            }
            Request::Within(Location::Offset(offset)) => (PlaceKind::Within, *offset, None),
            Request::Within(location) => {
                let partition = Partition::find(&self.path, location)?;
                (PlaceKind::Within, partition.range.start, Some(partition))
            }
        };
        let (path, own_kind) = (self.path.clone(), signatures::EXT);
        Ok(Place { path, kind, offset: start, is_device, partition, own_kind })
    }

    /// Runs the guards that do not depend on the size of what is written. It changes nothing.
    /// `inputs` are the files that the job reads.
    pub(crate) fn open(
        self,
        offset: u64,
        inputs: &[PathBuf],
        payload: Payload<'_>,
    ) -> Result<Output<'a>> {
        let mut place = self.locate(offset)?;
        if let Payload::Other(kind) = payload {
            place.own_kind = kind;
        }
        if self.stream.is_none() {
            refuse_inputs(inputs, &place.path)?;
        }
        let (stream, policy) = (self.stream, self.policy);
        let mut output =
            Output { place, stream, policy, warnings: Vec::new(), staged: None, lock: None };
        if policy.overwrite != Overwrite::Anything {
            output.warnings = output.judge(output.place.hazard(payload, policy.compresses))?;
        }
        Ok(output)
    }
}

impl fmt::Debug for Target<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut target = f.debug_struct("Target");
        target.field("path", &self.path).field("overwrite", &self.policy.overwrite);
        target.finish_non_exhaustive()
    }
}

/// A target that has passed its guards. Each way to write to it returns the file, if it is one, that
/// is still to be given to [`commit`].
pub(crate) struct Output<'a> {
    pub place: Place,
    stream: Option<&'a mut dyn Write>,
    policy: Policy,
    warnings: Vec<Warning>,
    staged: Option<Staged>,
    lock: Option<Lock>,
}

impl Output<'_> {
    fn judge(&self, hazards: impl IntoIterator<Item = Hazard>) -> Result<Vec<Warning>> {
        let Policy { overwrite, can_force, reuses_disks, .. } = self.policy;
        let judge = |hazard| {
            let is_tolerated = reuses_disks && matches!(hazard, Hazard::Filesystem(..));
            if is_tolerated || overwrite == Overwrite::WithWarning {
                return Ok(Warning::new(JobConcern::Overwrites(hazard)).in_file(&self.place.path));
            }
            let anyway =
                if can_force { Remedy::Overwrite } else { Remedy::other("remove it first") };
            let remedies = vec![self.place.way_around(&hazard), anyway];
            Err(Error::Guarded { path: self.place.path.clone(), hazard, remedies })
        };
        hazards.into_iter().map(judge).collect()
    }

    /// Runs the guards that depend on the size of what is written, and gives all their warnings.
    pub(crate) fn check_size(&self, size: u64) -> Result<Vec<Warning>> {
        if self.policy.overwrite == Overwrite::Anything {
            return Ok(Vec::new());
        }
        Ok([self.warnings.clone(), self.judge(self.place.hazards_of_size(size))?].concat())
    }

    /// Keeps a lock on the file, which the job took before it read that file, until the commit.
    pub(crate) fn hold(&mut self, lock: Option<Lock>) {
        self.lock = lock;
    }

    /// Makes the new file now, so that a path that cannot be used is found in time.
    pub(crate) fn reserve(&mut self, options: &WriteOptions) -> Result<()> {
        if self.place.kind == PlaceKind::File {
            self.staged = Some(self.stage(options)?);
        }
        Ok(())
    }

    fn stage(&mut self, options: &WriteOptions) -> Result<Staged> {
        let (path, lock) = (&self.place.path, self.lock.take());
        let new = || Staged::new(path, lock, options).map_err(|cause| Error::write(path, cause));
        self.staged.take().map_or_else(new, Ok)
    }

    pub(crate) fn write(
        mut self,
        device: &dyn BlockDevice,
        options: &WriteOptions,
    ) -> Result<Option<Staged>> {
        match self.place.kind {
            PlaceKind::File => writer::write_file(device, self.stage(options)?, options).map(Some),
            PlaceKind::Stream => self.write_in_order(options, |to, name| {
                writer::write_stream(device, to, name, options)
            }),
            PlaceKind::InPlace | PlaceKind::Within => {
                let _turn = Lock::take(&self.place.path)?;
                self.check_size(device.size())?;
                let must_be_blank = self.policy.overwrite == Overwrite::OwnKind
                    && (self.place.is_device || self.place.kind == PlaceKind::InPlace);
                let options = WriteOptions {
                    offset: self.place.offset,
                    overwrite: !must_be_blank,
                    ..options.clone()
                };
                in_place::write(device, &self.place.path, &options).map(|()| None)
            }
        }
    }

    /// Writes a part of a disk, and then these `records` of its table.
    pub(crate) fn write_with_records(
        self,
        device: &dyn BlockDevice,
        records: &Writes,
        options: &WriteOptions,
    ) -> Result<Option<Staged>> {
        let path = self.place.path.clone();
        let staged = self.write(device, options)?;
        if !records.is_empty() {
            let _turn = Lock::take(&path)?;
            in_place::patch(&path, records, options).map_err(|cause| Error::write(&path, cause))?;
        }
        Ok(staged)
    }

    /// Has `fill` write a file or a stream from its first byte to its last. It is also given the
    /// name for messages.
    pub(crate) fn write_in_order(
        mut self,
        options: &WriteOptions,
        fill: impl FnOnce(&mut dyn Write, &Path) -> Result<()>,
    ) -> Result<Option<Staged>> {
        let path = &self.place.path.clone();
        if self.place.kind != PlaceKind::Stream {
            let staged = self.stage(options)?;
            return writer::write_in_order(staged, options, |file| fill(file, path)).map(Some);
        }
        let (failed, mut pipe) = (|cause| Error::write(path, cause), None);
        let stream = match self.stream {
            Some(stream) => stream,
            None => pipe.insert(File::options().write(true).open(path).map_err(failed)?),
        };
        fill(stream, path)?;
        stream.flush().map(|()| None).map_err(failed)
    }

    /// Writes all of a device, or of some text, without waiting for the disk, and puts it in place.
    pub(crate) fn put(self, device: &dyn BlockDevice) -> Result<()> {
        commit(self.write(device, &WriteOptions { sync: false, ..WriteOptions::default() })?)
    }
}
