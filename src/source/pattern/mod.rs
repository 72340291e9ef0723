//! Shell-style patterns over paths and names that need not be UTF-8.
//!
//! A pattern is read in the shell's order: `braces` makes one text for each alternative, `glob`
//! splits each at its slashes, and `name` matches one component. `set` and `literals` find the few
//! among many globs that are worth trying.

mod braces;
mod glob;
mod literals;
mod name;
mod set;

pub(crate) use braces::Tally;
pub(crate) use glob::{Glob, Part, match_upward};
pub(crate) use literals::LiteralIndex;
pub(crate) use name::{NameGlob, delimited};
pub(crate) use set::PatternSet;

use crate::util::text::Escaped;
use crate::{Result, SyntaxProblem};

/// The most of a pattern that a message repeats, in characters.
const MAX_QUOTED: usize = 200;

/// A shell-style pattern, with `*`, `?`, `[...]`, `{a,b}` and `**`, as in bash with `globstar` and
/// `dotglob`. A slash at the end matches only directories.
#[derive(Clone, Debug)]
pub struct Pattern {
    typed: String,
    subject: Subject,
}

/// What a pattern is matched against.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Subject {
    /// A path from the root.
    Path,
    /// A path from the root if the pattern has a slash before its end, and otherwise the last name
    /// of a path.
    PathOrLastName,
    /// A text in which a slash is a character like any other.
    Name,
}

impl Pattern {
    /// A pattern over paths in an image, where only `**` crosses directories. With a slash before
    /// its end it starts at the root; without one it matches a name at any depth. With a slash at
    /// its end it matches directories only.
    ///
    /// # Errors
    /// Brackets and braces must be closed, and braces may make at most 262,144 alternatives.
    pub fn path(pattern: &str) -> Result<Self> {
        Self::new(pattern, Subject::PathOrLastName)
    }

    /// A pattern over plain names, such as those of extended attributes.
    ///
    /// # Errors
    /// Brackets and braces must be closed, and braces may make at most 262,144 alternatives.
    pub fn name(pattern: &str) -> Result<Self> {
        Self::new(pattern, Subject::Name)
    }

    fn new(typed: &str, subject: Subject) -> Result<Self> {
        compile(typed, subject)?;
        Ok(Self { typed: typed.into(), subject })
    }

    /// The text as it was typed.
    pub(crate) fn as_str(&self) -> &str {
        &self.typed
    }
}

/// Whether a text has a character that means something in a pattern.
pub(crate) fn has_wildcards(text: &str) -> bool {
    text.contains(['*', '?', '[', '{', '\\'])
}

/// Whether a name would match anything but itself, were it taken as a pattern.
pub(crate) fn looks_like_pattern(name: &str) -> bool {
    let is_plain = |globs: Vec<Glob>| matches!(&globs[..], [glob] if glob.is_literal());
    name.contains(['*', '?'])
        || (name.contains(['[', '{']) && !compile(name, Subject::Name).map_or(true, is_plain))
}

/// The alternatives of a pattern over paths that always starts at the root.
pub(crate) fn rooted(pattern: &str) -> Result<Vec<Glob>> {
    compile(pattern, Subject::Path)
}

/// Expands the braces of a pattern, and parses each alternative.
fn compile(typed: &str, subject: Subject) -> Result<Vec<Glob>> {
    let globs = braces::expand(typed).and_then(|texts| {
        let rooted = subject == Subject::Path
            || texts.iter().any(|text| text.trim_end_matches('/').contains('/'));
        let parse = |text: &String| match subject {
            Subject::Name => Glob::of_name(text),
            Subject::Path | Subject::PathOrLastName => Glob::of_path(text, rooted),
        };
        texts.iter().map(parse).collect()
    });
    globs.map_err(|flaw| {
        SyntaxProblem::Malformed(typed.into()).says(format!("`{}`: {flaw}", quoted(typed)))
    })
}

/// The start of a pattern, for a message.
pub(crate) fn quoted(pattern: &str) -> String {
    match pattern.char_indices().nth(MAX_QUOTED) {
        Some((end, _)) => format!("{}...", Escaped(&pattern.as_bytes()[..end])),
        None => Escaped(pattern.as_bytes()).to_string(),
    }
}

/// Why a text is not a valid pattern.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Flaw {
    #[error("unclosed `[`; add a `]`, or write `\\[` for the character")]
    UnclosedClass,
    #[error("unclosed `{{`; add a `}}`, or write `\\{{` for the character")]
    UnclosedBraces,
    #[error("it ends in a backslash; write `\\\\` for the character")]
    DanglingEscape,
    #[error("the range {0:?}-{1:?} runs backward; swap its ends")]
    BackwardRange(char, char),
    #[error("it names an unknown class of characters; write one like [[:digit:]]")]
    UnknownClass,
    #[error("braces may nest {} deep; flatten them", braces::MAX_NESTING)]
    TooDeep,
    #[error(
        "braces may make {} alternatives, of {} MiB in all; use `*` or brackets in place of some",
        Tally::MAX.count, Tally::MAX.bytes >> 20
    )]
    TooLarge,
}
