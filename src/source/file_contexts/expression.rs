//! A path's regular expression, with the meaning that libselinux and PCRE give it.

use super::pcre::{translate, unusable};
use crate::{Error, Result};
use regex_automata::meta::Regex;
use regex_syntax::hir::{Hir, HirKind, Look};
use std::sync::OnceLock;

/// What libselinux takes for the sign of an expression, when no backslash comes before it.
const METACHARACTERS: [char; 10] = ['.', '^', '$', '?', '*', '+', '|', '[', '(', '{'];
/// The most memory for one compiled expression. Those of real policies take a few KiB.
const MAX_COMPILED_BYTES: usize = 1 << 20;

#[derive(Clone, Debug)]
pub struct Expression {
    hir: Hir,
    exact: bool,
    prefix: Box<[u8]>,
    /// The longest run of bytes that every match has after the prefix.
    needle: Box<[u8]>,
    /// Most of a policy is never tried, so it is never compiled. `None` if it is too large.
    compiled: OnceLock<Option<Regex>>,
}

impl Expression {
    pub fn parse(text: &str) -> Result<Self> {
        // libselinux adds its anchors with no group, so those of `a|b` hold one branch each.
        // PCRE's `$` also matches before a final newline.
        let anchored = format!("^{}\n?$", translate(text)?);
        let mut parser = regex_syntax::ParserBuilder::new();
        parser.unicode(false).utf8(false).dot_matches_new_line(true);
        let hir = parser.build().parse(&anchored).map_err(|error| match &error {
            regex_syntax::Error::Parse(error) => unusable(text, error.kind()),
            regex_syntax::Error::Translate(error) => unusable(text, error.kind()),
            _ => unusable(text, "it is not valid"),
        })?;
        let (start, needle) = literals(&hir);
        let prefix = stem(text).filter(|stem| stem.len() > start.len()).unwrap_or(start);
        let (prefix, needle) = (prefix.into(), needle.into());
        Ok(Self { hir, exact: is_exact(text), prefix, needle, compiled: OnceLock::new() })
    }

    /// Whether libselinux ranks it as a plain path.
    pub fn is_exact(&self) -> bool {
        self.exact
    }

    /// What a path must start with.
    pub fn prefix(&self) -> &[u8] {
        &self.prefix
    }

    /// Whether a path that starts with the [prefix](Self::prefix) matches.
    pub fn matches(&self, path: &[u8]) -> Result<bool> {
        if !contains(path, &self.needle) {
            return Ok(false);
        }
        let compiled = self.compiled.get_or_init(|| {
            let config = Regex::config().utf8_empty(false).nfa_size_limit(Some(MAX_COMPILED_BYTES));
            Regex::builder().configure(config).build_from_hir(&self.hir).ok()
        });
        compiled.as_ref().map(|regex| regex.is_match(path)).ok_or_else(|| {
            Error::syntax("this expression compiles to more than 1 MiB; lower its repeat counts")
        })
    }
}

fn contains(bytes: &[u8], needle: &[u8]) -> bool {
    let Some(&first) = needle.first() else { return true };
    // Looking at one byte first saves a call for most places.
    bytes.windows(needle.len()).any(|run| run[0] == first && run == needle)
}

fn is_exact(text: &str) -> bool {
    let mut characters = text.chars();
    while let Some(c) = characters.next() {
        if c == '\\' {
            characters.next();
        } else if METACHARACTERS.contains(&c) {
            return false;
        }
    }
    true
}

/// The first directory with its slashes, if it is plain. libselinux tries the expression only
/// below it, whatever the rest says.
fn stem(text: &str) -> Option<&[u8]> {
    let (name, _) = text.strip_prefix('/')?.split_once('/')?;
    let plain = !name.contains(METACHARACTERS) && !name.contains('\\');
    plain.then(|| &text.as_bytes()[..name.len() + 2])
}

/// The bytes that every match starts with, and the longest other run that it holds.
fn literals(hir: &Hir) -> (&[u8], &[u8]) {
    fn literal(hir: &Hir) -> &[u8] {
        if let HirKind::Literal(literal) = hir.kind() { &literal.0 } else { &[] }
    }
    let HirKind::Concat(parts) = hir.kind() else { return (&[], &[]) };
    match &parts[..] {
        [anchor, first, rest @ ..] if *anchor.kind() == HirKind::Look(Look::Start) => {
            let longest = rest.iter().map(literal).max_by_key(|run| run.len());
            (literal(first), longest.unwrap_or_default())
        }
        _ => (&[], &[]),
    }
}
