//! Makes clap's complaints about a command line safe to show on a terminal.

use crate::util::text::Escaped;
use clap::error::{ContextKind, ContextValue};

/// clap repeats a bad argument as it was given, and a terminal would obey its control characters.
pub(crate) fn escaped(mut error: clap::Error) -> clap::Error {
    let escapes = error.context().filter_map(|(kind, value)| match value {
        ContextValue::String(text) if !text.chars().all(|char| matches!(char, ' '..='~')) => {
            let escaped = Escaped(text.as_bytes()).to_string();
            (escaped != *text).then_some((kind, escaped))
        }
        _ => None,
    });
    for (kind, text) in escapes.collect::<Vec<_>>() {
        error.insert(kind, ContextValue::String(text));
        // A tip may repeat the argument too, among clap's own escape sequences for colour.
        error.remove(ContextKind::Suggested);
    }
    error
}
