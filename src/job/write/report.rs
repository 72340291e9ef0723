//! What a write has done.

use crate::output::{Image, SpanKind};
use crate::{Artifact, Layout, Summary, Warning};

/// What [`Layout::write`] has written.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct WriteReport {
    /// The figures of the filesystem.
    pub summary: Summary,
    /// What was left out or is seldom meant, as from [`Layout::warnings_for`].
    pub warnings: Vec<Warning>,
    /// The bytes of the filesystem that hold content or metadata.
    pub data_bytes: u64,
    /// The further bytes that must read as zeros, such as the journal's. In a file they are holes.
    /// The rest of the filesystem is unused.
    pub zero_bytes: u64,
    /// The hash tree with its root hash, and the partitions.
    pub artifact: Artifact,
}

impl WriteReport {
    pub(crate) fn new(layout: &Layout<'_>, image: &dyn Image, artifact: Artifact) -> Self {
        let (mut data_bytes, mut zero_bytes) = (0, 0);
        for span in image.spans() {
            let total = match span.kind {
                SpanKind::Bytes => &mut data_bytes,
                SpanKind::Zeros => &mut zero_bytes,
            };
            *total += span.range.end - span.range.start;
        }
        Self {
            summary: layout.summary().clone(),
            warnings: layout.warnings_for(&artifact),
            data_bytes,
            zero_bytes,
            artifact,
        }
    }
}
