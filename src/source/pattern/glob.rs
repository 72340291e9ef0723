//! One alternative of a pattern, as a list of components.

use super::Flaw;
use super::name::{DELIMITER, NameGlob};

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
    pub(crate) fn of_name(text: &str) -> Result<Self, Flaw> {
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

    pub(crate) fn is_literal(&self) -> bool {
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
    /// [`delimited`](super::delimited).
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
