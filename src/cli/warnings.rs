//! Prints warnings, lists them in JSON, and makes them an error for `--strict`.

use super::failure::{Failure, Result};
use super::report::set_name;
use crate::util::json::{Json, object};
use crate::util::text::Escaped;
use crate::{Concern, OptionConcern, SourceConcern, Warning};
use std::fmt::Display;
use std::io::Write;

pub(crate) fn warn(message: impl Display) {
    // A warning that cannot be shown is no reason to stop.
    writeln!(std::io::stderr(), "ext4img: warning: {message}").ok();
}

/// A warning as the command words it: one of the library's, or one about the command line.
pub(crate) struct Notice {
    kind: &'static str,
    message: String,
    count: u64,
    path: Option<Vec<u8>>,
}

impl Notice {
    pub(crate) fn new(kind: &'static str, message: String) -> Self {
        Self { kind, message, count: 1, path: None }
    }

    pub(crate) fn print(&self) {
        warn(&self.message);
    }

    fn json(&self) -> Json {
        let Self { kind, message, count, path } = self;
        let mut object = object! { "kind": *kind, "message": message.as_str(), "count": *count, "path": Json::Null };
        if let Some(path) = path {
            set_name(&mut object, "path", path);
        }
        object
    }
}

impl From<&Warning> for Notice {
    fn from(warning: &Warning) -> Self {
        let message = match remedy(warning) {
            Some(remedy) => format!("{warning}; {remedy}"),
            None => warning.to_string(),
        };
        let (count, path) = (warning.count, warning.path.clone());
        Self { kind: warning.concern.kind(), message, count, path }
    }
}

/// The remedy for a warning, where it involves a flag of `build`, `plan` and `verify`.
fn remedy(warning: &Warning) -> Option<String> {
    Some(match &warning.concern {
        Concern::Source(SourceConcern::PrivateRoot) => {
            "`chmod 755` the source, or give it to --add, which keeps the root's mode".into()
        }
        Concern::Source(
            SourceConcern::ForeignXattr(name) | SourceConcern::MisplacedXattr(name),
        ) => {
            let quote = if name.ends_with(b"*") { "'" } else { "" };
            format!("--drop-xattr {quote}{}{quote} says that this is meant", Escaped(name))
        }
        Concern::Source(SourceConcern::FurtherXattrs) => {
            "--drop-xattr says that this is meant".into()
        }
        Concern::Source(SourceConcern::UnmappedOwner) => {
            "map more ids, build outside the namespace, or give --owner".into()
        }
        Concern::Source(SourceConcern::ChangedOwner) => {
            format!("to keep the owners, use --add {}", Escaped::path(warning.file.as_ref()?))
        }
        Concern::Option(OptionConcern::NoOnlineGrowth) => {
            "grow it while it is unmounted, or add -O ^sparse_super2".into()
        }
        Concern::Option(OptionConcern::SmallerThanVerity(_)) => "use -b 4096".into(),
        _ => return None,
    })
}

/// The warnings of one run.
#[derive(Default)]
pub(crate) struct Notices(Vec<Notice>);

impl Notices {
    pub(crate) fn print(&self) {
        self.0.iter().for_each(Notice::print);
    }

    /// The value of the `warnings` key of `--json`.
    pub(crate) fn json(&self) -> Json {
        self.0.iter().map(Notice::json).collect()
    }

    /// With `--strict`, fails if there are any.
    pub(crate) fn unless_strict(self, strict: bool) -> Result<Self> {
        if !strict || self.0.is_empty() {
            return Ok(self);
        }
        let lines: String = self.0.iter().map(|notice| format!("\n  {}", notice.message)).collect();
        Err(Failure::Failed(format!("--strict makes every warning an error:{lines}")))
    }
}

impl FromIterator<Notice> for Notices {
    fn from_iter<I: IntoIterator<Item = Notice>>(notices: I) -> Self {
        Self(notices.into_iter().collect())
    }
}
