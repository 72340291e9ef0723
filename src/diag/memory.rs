//! Refuses an input that would not fit under `ulimit -v` or `ulimit -d`.
//!
//! A failed allocation aborts the process without a useful message. So the readers of archives and
//! of rule files estimate the memory that their entries will need, and stop with an error first.

/// The memory that an entry takes by the time that its image is written, apart from its name and
/// its extended attributes. A directory also has a table of entries, and blocks of its own to plan.
/// It includes the spare capacity of growing lists, which counts against the limit though it is not resident.
pub(crate) fn entry_bytes(is_directory: bool) -> u64 {
    if is_directory { 800 } else { 512 }
}

/// The process's limit on memory, in bytes.
#[derive(Clone, Copy)]
pub(crate) struct MemoryLimit(pub u64);

impl MemoryLimit {
    /// The limit, if the process has one.
    pub(crate) fn of_process() -> Option<Self> {
        crate::host::process::memory_limit().map(Self)
    }

    /// The most that an archive may be estimated to take. The last quarter is left for code, stacks,
    /// buffers and the allocator's own waste.
    pub(crate) fn for_archive(self) -> u64 {
        self.0 / 4 * 3
    }

    /// The most that a rule file may be estimated to take. It is more than for an archive, because
    /// there is no list of members and no decompression to leave room for.
    pub(crate) fn for_rule_file(self) -> u64 {
        self.0 / 8 * 7
    }
}
