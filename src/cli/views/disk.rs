//! The views of a whole disk and of a FAT volume.

use super::{View, row, svg};
use crate::cli::describe;
use crate::util::{Escaped, HumanSize, Json, object};
use crate::{Artifact, FatSummary};

/// A disk that no single filesystem stands for.
pub(crate) struct DiskView<'a>(pub &'a Artifact);

impl View for DiskView<'_> {
    fn text(&self) -> String {
        Vec::from_iter(lines(self.0)).join("\n")
    }

    fn json(&self) -> Json {
        let mut object = object! {};
        describe::add_to_json(&mut object, self.0);
        object
    }

    fn svg(&self) -> String {
        svg::Picture::default().with_disk(self.0).finish()
    }
}

/// The lines about all that is around a filesystem.
pub(super) fn lines(artifact: &Artifact) -> impl Iterator<Item = String> {
    describe::rows(artifact).into_iter().map(|(name, value)| row(&name, value))
}

/// A FAT volume, and what is around it.
pub(crate) struct FatView<'a> {
    pub summary: &'a FatSummary,
    /// `None` for a volume that is only planned.
    pub state: Option<&'static str>,
    pub artifact: &'a Artifact,
    /// The disk that it was found in.
    pub disk: Option<&'a Artifact>,
}

impl View for FatView<'_> {
    fn text(&self) -> String {
        let FatSummary { bits, size_bytes, clusters, free_clusters, label, .. } = self.summary;
        let cluster = HumanSize(self.summary.cluster_size.into());
        let mut text = vec![
            row("Type", format_args!("FAT{bits}")),
            row("Size", format_args!("{} ({size_bytes} bytes)", HumanSize(*size_bytes))),
            row("Used", format_args!("{}, metadata included", HumanSize(self.summary.used_bytes))),
            row("Available", HumanSize(self.summary.available_bytes)),
            row("Clusters", format_args!("{clusters} of {cluster}, {free_clusters} free")),
            row("Sectors", format_args!("of {} bytes", self.summary.sector_size)),
            row("UUID", self.summary.uuid()),
        ];
        text.extend((!label.is_empty()).then(|| row("Label", Escaped(label.as_bytes()))));
        text.extend(self.state.map(|state| row("State", state)));
        text.extend(lines(self.disk.unwrap_or(self.artifact)));
        text.join("\n")
    }

    fn json(&self) -> Json {
        let mut object = describe::fat_json(self.summary);
        self.state.into_iter().for_each(|state| object.set("state", state));
        describe::add_to_json(&mut object, self.artifact);
        self.disk.into_iter().for_each(|disk| describe::add_table_to_json(&mut object, disk));
        object
    }

    fn svg(&self) -> String {
        let picture = svg::Picture::default().with_disk(self.disk.unwrap_or(self.artifact));
        picture.with_fat(self.summary).finish()
    }
}
