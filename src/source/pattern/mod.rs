//! Shell-style patterns over paths and names that need not be UTF-8.
//!
//! A pattern is read in the shell's order: `braces` makes one text for each alternative, `glob`
//! splits each at its slashes, and `name` matches one component. `set` and `literals` find the few
//! among many globs that are worth trying.

mod braces;
mod name;
mod set;

pub(crate) use braces::Tally;
pub(crate) use name::{NameGlob, delimited};
pub(crate) use set::{LiteralIndex, PatternSet};

use crate::util::Escaped;
use crate::{Result, SyntaxProblem};
use name::DELIMITER;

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

    /// Whether it starts at the root, and does not match a name at any depth.
    pub(crate) fn is_rooted(&self) -> bool {
        self.typed.starts_with('/') || self.typed.trim_end_matches('/').contains('/')
    }
}

/// Whether a glob from the root may match in more than one directory.
pub(crate) fn spans_directories(glob: &str) -> bool {
    let (parent, name) = glob.trim_end_matches('/').rsplit_once('/').unwrap_or(("", glob));
    has_wildcards(parent) || name.contains("**")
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

/// A pattern without braces.
#[derive(Clone, Debug)]
pub(crate) struct Glob {
    /// The components between slashes. The last is never [`Part::AnyDepth`], and a glob without any
    /// matches nothing.
    pub parts: Box<[Part]>,
    /// Whether the text ended in a slash.
    pub directories_only: bool,
    /// The length of its text.
    pub len: usize,
    /// Whether it matches paths, which are split at slashes, and not plain names.
    is_path: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    Name(NameGlob),
    /// `**`: any number of directories, or none.
    AnyDepth,
}

impl Glob {
    fn of_name(text: &str) -> Result<Self, Flaw> {
        let parts = [Part::Name(NameGlob::parse(&mut text.chars(), false)?)].into();
        Ok(Self { parts, directories_only: false, len: text.len(), is_path: false })
    }

    /// Parses a glob over paths. Unless it is `rooted`, it may start matching at any depth.
    pub(crate) fn of_path(text: &str, rooted: bool) -> Result<Self, Flaw> {
        let (mut parts, mut rest) = (Vec::new(), text.chars());
        while !rest.as_str().is_empty() {
            let crosses = rest.as_str() == "**" || rest.as_str().starts_with("**/");
            let name = NameGlob::parse(&mut rest, true)?;
            if !matches!(name.as_literal(), Some(b"" | b".")) {
                parts.push(if crosses { Part::AnyDepth } else { Part::Name(name) });
            }
        }
        if !rooted && !parts.is_empty() {
            parts.insert(0, Part::AnyDepth);
        }
        parts.dedup_by(|a, b| matches!((a, b), (Part::AnyDepth, Part::AnyDepth)));
        // `a/**` is everything below `a`, and not `a` itself.
        if parts.last() == Some(&Part::AnyDepth) {
            parts.push(Part::Name(NameGlob::any()));
        }
        let directories_only = text.ends_with('/') || text.ends_with("/.");
        Ok(Self { parts: parts.into(), directories_only, len: text.len(), is_path: true })
    }

    fn is_literal(&self) -> bool {
        self.parts.iter().all(|part| part.as_literal().is_some())
    }

    /// Whether it matches a name, or a path that starts with `/`, whatever its kind.
    pub(crate) fn matches(&self, text: &[u8]) -> bool {
        match text.strip_prefix(b"/") {
            _ if !self.is_path => match_upward(&self.parts, [text].into_iter()),
            Some(path) => match_upward(&self.parts, path.rsplit(|&byte| byte == b'/')),
            None => false,
        }
    }

    /// The literal runs of bytes that every matching text contains, once that text has been
    /// [`delimited`](delimited).
    pub(crate) fn literals(&self) -> Vec<Vec<u8>> {
        let (mut runs, mut run) = (Vec::new(), vec![DELIMITER]);
        for part in &self.parts {
            if self.is_path {
                run.push(b'/');
            }
            match part {
                Part::Name(name) => name.extend_literals(&mut runs, &mut run),
                Part::AnyDepth => runs.push(std::mem::take(&mut run)),
            }
        }
        run.push(DELIMITER);
        runs.push(run);
        runs.retain(|run| run.iter().any(|byte| ![DELIMITER, b'/'].contains(byte)));
        runs
    }
}

impl Part {
    pub(crate) fn as_name(&self) -> Option<&NameGlob> {
        if let Self::Name(name) = self { Some(name) } else { None }
    }

    pub(crate) fn as_literal(&self) -> Option<&[u8]> {
        self.as_name()?.as_literal()
    }
}

/// Whether `parts` match a path whose names are given last name first. In that order, a pattern
/// for a name at any depth has to look at only one name.
pub(crate) fn match_upward<'a>(
    mut parts: &[Part],
    mut names: impl Iterator<Item = &'a [u8]> + Clone,
) -> bool {
    // As with `*` in a name, a mismatch only ever needs to backtrack to the latest `**`.
    let mut latest = None;
    loop {
        match parts.split_last() {
            Some((Part::AnyDepth, [])) => return true,
            Some((Part::AnyDepth, before)) => {
                (parts, latest) = (before, Some((before, names.clone())));
                continue;
            }
            Some((Part::Name(glob), before)) => match names.next() {
                Some(name) if glob.matches(name) => {
                    parts = before;
                    continue;
                }
                Some(_) => {}
                None => return false,
            },
            None if names.next().is_none() => return true,
            None => {}
        }
        let Some((before, left)) = &mut latest else { return false };
        left.next();
        (parts, names) = (*before, left.clone());
    }
}
