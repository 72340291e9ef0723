//! What `inspect` shows of an image, and `plan` of one that is still to be written.

mod svg;
mod terminal;

use super::destination::is_stdout;
use super::failure::{Failure, Result};
use super::guards::{self, Override};
use super::report;
use super::warnings::Notices;
use crate::host::FileKind;
use crate::read::State;
use crate::report::json::Json;
use crate::text::Escaped;
use crate::{Purpose, SpaceMap, Summary};
use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

pub struct Overview {
    pub summary: Summary,
    pub map: SpaceMap,
    pub label: Vec<u8>,
    /// A plan has none.
    pub state: Option<State>,
}

/// How a purpose is drawn.
struct Look {
    words: &'static str,
    letter: char,
    colour: &'static str,
}

fn look(purpose: Purpose) -> Look {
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
    Look { words, letter, colour }
}

/// What can be shown of an image that is too damaged to map.
pub fn show_figures(summary: &Summary, label: &[u8], state: State, json: bool) -> Result {
    if json {
        report::print(format_args!("{:#}", figures_json(summary, label, Some(state))))
    } else {
        report::print(terminal::figures(summary, label, Some(state)).join("\n"))
    }
}

fn figures_json(summary: &Summary, label: &[u8], state: Option<State>) -> Json {
    let mut object = report::json(summary, &String::from_utf8_lossy(label));
    if let Some(state) = state {
        object.set("state", state.name());
    }
    object
}

/// A pipe or a terminal may take the picture, but a slip must not put it on a disk.
fn write_picture(path: &Path, svg: &str) -> Result {
    let name = Escaped::path(path);
    if FileKind::of_path(path) == Some(FileKind::BlockDevice) {
        return Err(Failure::usage(format!("--svg {name} is a block device; name a regular file")));
    }
    guards::keep_other_files(path, Override::Remove)?;
    std::fs::write(path, svg)
        .map_err(|cause| Failure::Failed(format!("{name}: cannot write it: {cause}")))
}

impl Overview {
    /// A picture on standard output takes the place of the text. A plan has `notices`.
    pub fn show(&self, json: bool, svg: Option<&Path>, notices: Option<&Notices>) -> Result {
        match svg {
            Some(path) if is_stdout(path) => return report::print(self.svg().trim_end()),
            Some(path) => write_picture(path, &self.svg())?,
            None => {}
        }
        report::print(if json { format!("{:#}", self.json(notices)) } else { self.text() })
    }

    fn json(&self, notices: Option<&Notices>) -> Json {
        let mut object = figures_json(&self.summary, &self.label, self.state);
        let space = Purpose::ALL.iter().map(|&purpose| (purpose.name(), self.bytes(purpose)));
        object.set("space_bytes", Json::object(space));
        object.set("backup_groups", self.map.backup_groups.clone());
        object.set("groups_per_flex", self.map.groups_per_flex);
        if let Some(notices) = notices {
            object.set("warnings", notices.json());
        }
        object
    }

    fn bytes(&self, purpose: Purpose) -> u64 {
        self.map.blocks(purpose) * u64::from(self.summary.block_size)
    }

    /// The purposes that take any space, with their bytes.
    fn space(&self) -> impl Iterator<Item = (Look, u64)> {
        Purpose::ALL
            .iter()
            .map(|&purpose| (look(purpose), self.bytes(purpose)))
            .filter(|(_, bytes)| *bytes > 0)
    }

    /// What most of the used blocks in a range are for: a little use shows among much that is free.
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
}
