//! What `inspect` shows of an image, and `plan` of one that is still to be written.

mod disk;
mod svg;

pub(crate) use disk::{DiskView, FatView};

use super::failure::Result;
use super::output::TextOutput;
use super::warnings::Notices;
use super::{describe, report};
use crate::ext::read::State;
use crate::util::{Escaped, HumanSize, Json};
use crate::{Artifact, Layout, Purpose, SpaceMap, Summary, WriteReport};
use std::collections::BTreeMap;
use std::ops::Range;

/// Something that can be shown in three ways.
pub(crate) trait View {
    fn text(&self) -> String;
    fn json(&self) -> Json;
    fn svg(&self) -> String;
}

/// A picture on standard output takes the place of the text. The `report` of a job adds its container
/// image and its warnings.
pub(crate) fn show(
    view: &dyn View,
    json: bool,
    svg: Option<TextOutput<'_>>,
    report: Option<&WriteReport>,
) -> Result {
    match svg {
        Some(output) if output.is_stdout() => return output.write(view.svg()),
        Some(output) => output.write(view.svg())?,
        None => {}
    }
    if !json {
        return report::print(view.text());
    }
    let mut object = view.json();
    if let Some(report) = report {
        object.set("container", report.container.as_ref().map(describe::container_json));
        object.set("warnings", Notices::from_iter(&report.warnings).json());
    }
    report::print(format_args!("{object:#}"))
}

/// Shows a FAT volume or a disk of several partitions, which has been planned or written.
pub(crate) fn show_report(report: &WriteReport, json: bool, svg: Option<TextOutput<'_>>) -> Result {
    let artifact = &report.artifact;
    match &report.fat {
        Some(summary) => {
            show(&FatView { summary, state: None, artifact, disk: None }, json, svg, Some(report))
        }
        None => show(&DiskView(artifact), json, svg, Some(report)),
    }
}

/// What can be shown of an image that is too damaged to map.
pub(crate) fn show_figures(
    summary: &Summary,
    label: &[u8],
    state: State,
    disk: Option<&Artifact>,
    json: bool,
) -> Result {
    if json {
        let mut object = figures_json(summary, label, Some(state));
        disk.into_iter().for_each(|disk| describe::add_table_to_json(&mut object, disk));
        report::print(format_args!("{object:#}"))
    } else {
        let mut lines = figures(summary, label, Some(state));
        lines.extend(disk.into_iter().flat_map(disk::lines));
        report::print(lines.join("\n"))
    }
}

fn figures_json(summary: &Summary, label: &[u8], state: Option<State>) -> Json {
    let mut object = describe::ext_json(summary, &String::from_utf8_lossy(label));
    if let Some(state) = state {
        object.set("state", state.name());
    }
    object
}

pub(crate) struct Overview {
    pub summary: Summary,
    pub map: SpaceMap,
    pub label: Vec<u8>,
    /// `None` for an image that is only planned.
    pub state: Option<State>,
    pub artifact: Artifact,
    /// The disk that it was found in.
    pub disk: Option<Artifact>,
}

/// The name, letter and colour by which the maps show blocks of one purpose.
pub(crate) struct Legend {
    pub words: &'static str,
    pub letter: char,
    pub colour: &'static str,
}

pub(crate) fn legend(purpose: Purpose) -> Legend {
    let (words, letter, colour) = match purpose {
        Purpose::Data => ("File data", '#', "#4e79a7"),
        Purpose::Directories => ("Directories", 'd', "#59a14f"),
        Purpose::InodeTables => ("Inode tables", 'i', "#f28e2b"),
        Purpose::Journal => ("Journal", 'j', "#b07aa1"),
        Purpose::Superblocks => ("Superblocks", 'S', "#d62728"),
        Purpose::GrowthReserve => ("Growth reserve", 'r', "#edc948"),
        Purpose::Bitmaps => ("Bitmaps", 'b', "#76b7b2"),
        Purpose::Free => ("Free", '.', "#e8e8e8"),
        Purpose::OtherMetadata => ("Other metadata", 'm', "#9c755f"),
    };
    Legend { words, letter, colour }
}

const COLUMNS: u64 = 64;
const MAX_ROWS: u64 = 16;
const MAX_BACKUPS: usize = 12;

fn row(name: &str, value: impl std::fmt::Display) -> String {
    format!("{name:10} {value}")
}

/// The lines that need only the superblock.
fn figures(summary: &Summary, label: &[u8], state: Option<State>) -> Vec<String> {
    let mut lines = vec![describe::planned(summary)];
    if !label.is_empty() {
        lines.push(row("Label", Escaped(label)));
    }
    lines.extend(state.map(|state| row("State", state.name())));
    lines
}

impl View for Overview {
    fn text(&self) -> String {
        let mut figures = figures(&self.summary, &self.label, self.state);
        figures.extend(disk::lines(self.surroundings()));
        [figures, self.group_lines(), self.feature_lines(), self.space_lines(), self.map_lines()]
            .concat()
            .join("\n")
    }

    fn json(&self) -> Json {
        let mut object = figures_json(&self.summary, &self.label, self.state);
        let space = Purpose::ALL.iter().map(|&purpose| (purpose.name(), self.bytes(purpose)));
        object.set("space_bytes", Json::object(space));
        object.set("backup_groups", self.map.backup_groups.clone());
        object.set("groups_per_flex", self.map.groups_per_flex);
        describe::add_to_json(&mut object, &self.artifact);
        if let Some(disk) = &self.disk {
            describe::add_table_to_json(&mut object, disk);
        }
        object
    }

    fn svg(&self) -> String {
        svg::Picture::default().with_disk(self.surroundings()).with_ext(self).finish()
    }
}

impl Overview {
    /// It has nothing around the filesystem.
    pub(crate) fn of_layout(layout: &Layout<'_>) -> Self {
        let (summary, artifact) = (layout.summary().clone(), Artifact::default());
        let label = layout.superblock.label.split(|&byte| byte == 0).next().unwrap_or_default();
        let (map, label) = (layout.space_map(), label.into());
        Self { summary, map, label, state: None, artifact, disk: None }
    }

    /// See [`show`].
    pub(crate) fn show(
        &self,
        json: bool,
        svg: Option<TextOutput<'_>>,
        report: Option<&WriteReport>,
    ) -> Result {
        show(self, json, svg, report)
    }

    /// All that is around the filesystem.
    fn surroundings(&self) -> &Artifact {
        self.disk.as_ref().unwrap_or(&self.artifact)
    }

    fn bytes(&self, purpose: Purpose) -> u64 {
        self.map.blocks(purpose) * u64::from(self.summary.block_size)
    }

    /// The purposes that take any space, with their bytes.
    fn space(&self) -> impl Iterator<Item = (Legend, u64)> {
        Purpose::ALL
            .iter()
            .map(|&purpose| (legend(purpose), self.bytes(purpose)))
            .filter(|(_, bytes)| *bytes > 0)
    }

    /// What most of the used blocks in a range are for. Free blocks count only if all are free, so
    /// that a small structure still shows on the map.
    fn main_purpose(&self, blocks: Range<u64>) -> Purpose {
        let runs =
            &self.map.runs[self.map.runs.partition_point(|(run, _)| run.end <= blocks.start)..];
        let mut totals = BTreeMap::new();
        for (run, purpose) in runs.iter().take_while(|(run, _)| run.start < blocks.end) {
            *totals.entry(*purpose).or_insert(0) +=
                run.end.min(blocks.end) - run.start.max(blocks.start);
        }
        totals.remove(&Purpose::Free);
        totals
            .into_iter()
            .max_by_key(|&(_, total)| total)
            .map_or(Purpose::Free, |(purpose, _)| purpose)
    }

    fn group_lines(&self) -> Vec<String> {
        let (backups, flex) = (&self.map.backup_groups, self.map.groups_per_flex);
        let shown: Vec<_> = backups.iter().take(MAX_BACKUPS).map(u32::to_string).collect();
        let backups = match backups.len() {
            0 => "none".into(),
            1 => format!("in group {}", shown[0]),
            2..=MAX_BACKUPS => format!("in groups {}", shown.join(" ")),
            count => format!("in groups {} and {} more", shown.join(" "), count - MAX_BACKUPS),
        };
        let mut lines = vec![row("Backups", backups)];
        if flex > 1 {
            lines.push(row("Flex", format_args!("every {flex} groups keep their tables together")));
        }
        lines
    }

    fn feature_lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for feature in self.summary.features.iter() {
            // The sentences are also documentation, and mark names as code.
            lines.push(format!("  {:18} {}", feature.name(), feature.meaning().replace('`', "")));
        }
        if !lines.is_empty() {
            lines.insert(0, "\nWhat the features mean".into());
        }
        lines
    }

    fn space_lines(&self) -> Vec<String> {
        let total = self.summary.blocks as f64 * f64::from(self.summary.block_size);
        let mut lines = vec!["\nSpace".into()];
        for (legend, bytes) in self.space() {
            let (size, share) = (HumanSize(bytes).to_string(), 100.0 * bytes as f64 / total);
            lines.push(format!("  {} {:15} {size:>10} {share:5.1}%", legend.letter, legend.words));
        }
        lines
    }

    fn map_lines(&self) -> Vec<String> {
        let summary = &self.summary;
        let size = |blocks: u64| HumanSize(blocks * u64::from(summary.block_size)).to_string();
        let cell = summary.blocks.div_ceil(COLUMNS * MAX_ROWS).next_power_of_two();
        let mut lines = vec![format!("\nMap, {} to a character", size(cell))];
        for first in (0..summary.blocks.div_ceil(cell * COLUMNS)).map(|row| row * cell * COLUMNS) {
            let starts =
                (0..COLUMNS).map(|n| first + n * cell).take_while(|&at| at < summary.blocks);
            let letters: String =
                starts.map(|at| legend(self.main_purpose(at..at + cell)).letter).collect();
            lines.push(format!("{:>10} {letters}", size(first)));
        }
        lines
    }
}
