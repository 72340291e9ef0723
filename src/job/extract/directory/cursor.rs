//! Opens the directories of the output one name at a time, with few descriptors at any depth.

use super::job::Job;
use crate::Result;
use crate::host::OutputDirectory;
use crate::job::extract::listing::Index;
use std::collections::VecDeque;

/// How many directories one thread keeps open. macOS allows a process 256 descriptors.
const KEPT_OPEN: usize = 8;

pub(crate) struct Cursor<'a> {
    job: &'a Job<'a>,
    /// The last directories on the way from the top to the current one.
    open: VecDeque<(Index, OutputDirectory)>,
}

impl<'a> Cursor<'a> {
    pub(crate) fn new(job: &'a Job<'a>) -> Self {
        Self { job, open: VecDeque::new() }
    }

    pub(crate) fn go_to(&mut self, target: Index) -> Result<&OutputDirectory> {
        let way = self.job.listing.way_to(target);
        // Indexes grow on the way down.
        while self.open.back().is_some_and(|(index, _)| way.binary_search(index).is_err()) {
            self.open.pop_back();
        }
        let reached = self.open.back().map(|&(index, _)| index);
        for index in way.into_iter().filter(|&index| Some(index) > reached) {
            let next = self.current().open_directory(&self.job.listing.items[index].name);
            self.open.push_back((index, next.map_err(|cause| self.job.failed(index, cause))?));
            if self.open.len() > KEPT_OPEN {
                self.open.pop_front();
            }
        }
        Ok(self.current())
    }

    fn current(&self) -> &OutputDirectory {
        self.open.back().map_or(&self.job.top, |(_, directory)| directory)
    }
}
