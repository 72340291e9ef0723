//! What `inspect` shows of an image, and `plan` of one that is still to be written.

mod overview;
mod svg;

pub(crate) use overview::Overview;

use super::failure::Result;
use super::output::TextOutput;
use super::report;
use super::warnings::Notices;
use crate::ext::read::State;
use crate::util::json::Json;
use crate::{Artifact, Layout, Purpose, Summary};

/// What can be shown of an image that is too damaged to map.
pub(crate) fn show_figures(summary: &Summary, label: &[u8], state: State, json: bool) -> Result {
    if json {
        report::print(format_args!("{:#}", figures_json(summary, label, Some(state))))
    } else {
        report::print(overview::figures(summary, label, Some(state)).join("\n"))
    }
}

fn figures_json(summary: &Summary, label: &[u8], state: Option<State>) -> Json {
    let mut object = report::json(summary, &String::from_utf8_lossy(label));
    if let Some(state) = state {
        object.set("state", state.name());
    }
    object
}

impl Overview {
    /// It has nothing around the filesystem.
    pub(crate) fn of_layout(layout: &Layout<'_>) -> Self {
        let (summary, artifact) = (layout.summary().clone(), Artifact::default());
        let label = layout.superblock.label.split(|&byte| byte == 0).next().unwrap_or_default();
        Self { summary, map: layout.space_map(), label: label.into(), state: None, artifact }
    }

    /// A picture on standard output takes the place of the text. `notices` are the warnings of a
    /// planned image.
    pub(crate) fn show(
        &self,
        json: bool,
        svg: Option<TextOutput<'_>>,
        notices: Option<&Notices>,
    ) -> Result {
        match svg {
            Some(output) if output.is_stdout() => return output.write(self.svg()),
            Some(output) => output.write(self.svg())?,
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
