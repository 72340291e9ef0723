//! What `inspect` shows of an image, and `plan` of one that is still to be written.

mod overview;
mod svg;
mod terminal;

pub(crate) use overview::Overview;

use super::failure::{Failure, Result};
use super::guards::{self, Override};
use super::report;
use super::stdout::is_stdout;
use super::warnings::Notices;
use crate::ext::read::State;
use crate::host::FileKind;
use crate::util::json::Json;
use crate::util::text::Escaped;
use crate::{Artifact, Layout, Options, Purpose, Summary};
use std::path::Path;

/// What can be shown of an image that is too damaged to map.
pub(crate) fn show_figures(summary: &Summary, label: &[u8], state: State, json: bool) -> Result {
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

/// The file of `flag` may be a pipe or a terminal, but a mistyped path must not overwrite a disk.
pub(crate) fn write_text(flag: &str, path: &Path, text: &str) -> Result {
    let name = Escaped::path(path);
    if FileKind::of_path(path) == Some(FileKind::BlockDevice) {
        return Err(Failure::usage(format!(
            "{flag} {name} is a block device; name a regular file"
        )));
    }
    guards::keep_other_files(path, Override::Remove)?;
    std::fs::write(path, text)
        .map_err(|cause| Failure::Failed(format!("{name}: cannot write it: {cause}")))
}

impl Overview {
    pub(crate) fn of_layout(layout: &Layout<'_>, options: &Options, artifact: Artifact) -> Self {
        let (summary, label) = (layout.summary().clone(), options.label.clone().into());
        Self { summary, map: layout.space_map(), label, state: None, artifact }
    }

    /// A picture on standard output takes the place of the text. `notices` are the warnings of a
    /// planned image.
    pub(crate) fn show(&self, json: bool, svg: Option<&Path>, notices: Option<&Notices>) -> Result {
        match svg {
            Some(path) if is_stdout(path) => return report::print(self.svg().trim_end()),
            Some(path) => write_text("--svg", path, &self.svg())?,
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
        super::wrapping::add_to_json(&mut object, &self.artifact);
        if let Some(notices) = notices {
            object.set("warnings", notices.json());
        }
        object
    }
}
