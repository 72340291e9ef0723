//! A path's regular expression, with the meaning that libselinux and PCRE give it.

use crate::text::Escaped;
use crate::{Error, Result};
use regex_automata::meta::Regex;
use regex_syntax::hir::{Hir, HirKind, Look};
use std::fmt::Display;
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
        if let [first, ..] = *self.needle
            && !path.windows(self.needle.len()).any(|run| run[0] == first && *run == *self.needle)
        {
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

fn unusable(text: &str, reason: impl Display) -> Error {
    let text = Escaped(text.as_bytes());
    Error::syntax(format!("`{text}` cannot be used as an expression: {reason}; rewrite it"))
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

/// Respells what PCRE and `regex_syntax` read differently, and refuses what cannot be respelt.
/// What only PCRE can read at all is left for the parser to refuse.
fn translate(text: &str) -> Result<String> {
    let refuse = |what| Err(unusable(text, format_args!("{what} is not supported")));
    let (mut result, mut rest) = (String::new(), text);
    let (mut in_class, mut after_repeat) = (false, false);
    while let Some(token) = token(rest, in_class) {
        rest = &rest[token.len()..];
        match (token, in_class) {
            ("\\", _) => return refuse("a backslash at the end"),
            ("\\v", _) => return refuse("`\\v`"),
            ("+", false) if after_repeat => return refuse("a possessive repeat"),
            ("(", false) if rest.starts_with("?R") => return refuse("recursion"),
            ("-", true) if rest.starts_with('-') => return refuse("`--` in brackets"),
            ("\\<" | "\\>", _) => result.push_str(&token[1..]),
            ("[" | "&" | "~", true) | ("{", false) => result.extend(["\\", token]),
            _ => result.push_str(token),
        }
        let counted = token.len() > 1 && token.starts_with('{');
        after_repeat = !in_class && (counted || matches!(token, "*" | "+" | "?"));
        in_class = if in_class { token != "]" } else { token.starts_with('[') };
    }
    Ok(result)
}

/// The next character, escape, repeat count, named class or opening of brackets.
fn token(text: &str, in_class: bool) -> Option<&str> {
    let mut characters = text.chars();
    let first = characters.next()?;
    let after = characters.as_str();
    let run = |from: usize, of: fn(&u8) -> bool, end: &str| {
        let len = from + text.bytes().skip(from).take_while(of).count();
        (len > from && text[len..].starts_with(end)).then_some(len + end.len())
    };
    let len = match (first, in_class) {
        ('\\', _) if after.starts_with("x{") => run(3, u8::is_ascii_hexdigit, "}"),
        ('\\', _) => characters.next().map(|escaped| 1 + escaped.len_utf8()),
        ('[', true) if after.starts_with(':') => {
            run(2, |byte| byte.is_ascii_lowercase() || *byte == b'^', ":]")
        }
        // A `]` that comes first is a member.
        ('[', false) => ["[^]", "[^", "[]"].iter().find(|s| text.starts_with(**s)).map(|s| s.len()),
        ('{', false) if after.starts_with(|c: char| c.is_ascii_digit()) => {
            run(1, |byte| byte.is_ascii_digit() || *byte == b',', "}")
        }
        _ => None,
    };
    Some(&text[..len.unwrap_or(first.len_utf8())])
}
