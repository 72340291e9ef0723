//! Prints warnings, lists them in JSON, and makes them an error for `--strict`.

use crate::util::json::{Json, object};
use crate::util::text::{Escaped, hex};
use crate::{Concern, JobConcern, OptionConcern, SourceConcern, Warning};
use std::fmt::Display;
use std::io::Write;

pub(crate) fn warn(message: impl Display) {
    // A warning that cannot be shown is no reason to stop.
    writeln!(std::io::stderr(), "ext4img: warning: {message}").ok();
}

/// A warning as the command words it.
pub(crate) fn message(warning: &Warning) -> String {
    match (&warning.concern, remedy(warning)) {
        (Concern::Job(JobConcern::HostPattern(..)), _) => {
            warning.to_string().replacen("a pattern to exclude", "--exclude", 1)
        }
        (_, Some(remedy)) => format!("{warning}; {remedy}"),
        (_, None) => warning.to_string(),
    }
}

/// Sets `key` to a name, escaped as for a terminal. If that changed it, `key_hex` gets its bytes.
pub(crate) fn set_name(object: &mut Json, key: &str, name: &[u8]) {
    let text = Escaped(name).to_string();
    let exact = text.as_bytes() == name;
    object.set(key.to_owned(), text);
    if !exact {
        object.set(format!("{key}_hex"), hex(name));
    }
}

fn json(warning: &Warning) -> Json {
    let (kind, message, count) = (warning.concern.kind(), message(warning), warning.count);
    let mut object =
        object! { "kind": kind, "message": message, "count": count, "path": Json::Null };
    if let Some(path) = &warning.path {
        set_name(&mut object, "path", path);
    }
    object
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
        Concern::Job(JobConcern::FewInodes(..)) => "for more files, add --free-inodes N".into(),
        Concern::Job(JobConcern::MisleadingName(.., ending @ ("qcow2" | "vhd"))) => {
            format!("use --format {ending}")
        }
        Concern::Job(JobConcern::MisleadingName(..)) => {
            "convert it, or pipe `-o -` into a compressor".into()
        }
        Concern::Job(JobConcern::Overwrites(_)) => "--force says that this is meant".into(),
        _ => return None,
    })
}

/// The warnings of one run.
#[derive(Default)]
pub(crate) struct Notices(Vec<Warning>);

impl Notices {
    pub(crate) fn print(&self) {
        self.0.iter().map(message).for_each(warn);
    }

    /// The value of the `warnings` key of `--json`.
    pub(crate) fn json(&self) -> Json {
        self.0.iter().map(json).collect()
    }

    /// With `--strict`, fails if there are any.
    pub(crate) fn unless_strict(self, strict: bool) -> crate::Result<Self> {
        if strict && !self.0.is_empty() {
            Err(crate::Error::Strict { warnings: self.0 })
        } else {
            Ok(self)
        }
    }
}

impl<'a> FromIterator<&'a Warning> for Notices {
    fn from_iter<I: IntoIterator<Item = &'a Warning>>(warnings: I) -> Self {
        Self(warnings.into_iter().cloned().collect())
    }
}
