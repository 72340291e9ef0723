//! `--partition` for an output.

use super::args::ImageArgs;
use super::failure::{Failure, Result};
use super::stdout::is_stdout;
use crate::host::bytes_of;
use crate::util::text::Escaped;
use crate::{DiskProblem, Error, Partition, Source};
use std::path::Path;

impl ImageArgs {
    /// Turns `--partition` into the offset at which `output` is written. Unless `overwrite` is set,
    /// the partition must not hold anything of another kind.
    pub(crate) fn find_partition(&mut self, output: Option<&Path>, overwrite: bool) -> Result {
        let (Some(location), Some(output)) = (&self.partition, output) else { return Ok(()) };
        if is_stdout(output) {
            return Err(Failure::usage("--partition needs a file or a block device"));
        }
        let partition = Partition::find(output, location).map_err(|error| self.explain(error))?;
        if let Some(holds) = partition.holds.filter(|_| !overwrite && !partition.holds_ext()) {
            let name = format!("{}: partition {}", Escaped::path(output), partition.number);
            return Err(Failure::Failed(format!(
                "{name} holds {holds}; choose another, or use --force to overwrite it"
            )));
        }
        self.offset = Some(partition.range.start);
        Ok(())
    }

    /// If the output has no partitions and a source has, `--partition` was probably meant for that.
    fn explain(&self, error: Error) -> Failure {
        let is_no_disk = match &error {
            Error::Inside { cause, .. } => matches!(**cause, Error::Disk(DiskProblem::NoTable)),
            other => matches!(other, Error::Read { .. }),
        };
        let is_file =
            |path: &&std::path::PathBuf| matches!(Source::parse(path), Source::Archive(_));
        let has_table = |path: &&_| Partition::list(path).is_ok_and(|all| !all.is_empty());
        match self.content.sources.iter().filter(is_file).find(has_table).filter(|_| is_no_disk) {
            Some(source) => Failure::Failed(format!(
                "{}; --partition is about the output, so for a partition of the source give disk:{}:N",
                error.problem(),
                Escaped(bytes_of(source)),
            )),
            None => error.into(),
        }
    }
}
