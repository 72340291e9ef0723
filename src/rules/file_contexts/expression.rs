//! A path's regular expression, with the meaning that libselinux and PCRE give it.

use super::pcre::{translate, unusable};
use crate::{Result, SyntaxProblem};
use regex_automata::meta::Regex;
use regex_syntax::hir::{Hir, HirKind, Look};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

/// The characters that make libselinux treat a path as a regular expression, unless they are
/// escaped.
const METACHARACTERS: [char; 10] = ['.', '^', '$', '?', '*', '+', '|', '[', '(', '{'];
/// The longest expression, in bytes. PCRE has the same limit for a compiled one.
const MAX_BYTES: usize = 64 << 10;
/// The most memory for one compiled expression. Those of real policies take a few KiB.
const MAX_COMPILED_BYTES: usize = 1 << 20;
/// The most memory for all the compiled expressions that are cached. Any further ones are compiled
/// again at each use.
const MAX_KEPT_BYTES: usize = 256 << 20;
/// An estimate of the scratch memory that a compiled expression needs for searching, which
/// `memory_usage` does not include.
const CACHE_BYTES: usize = 24 << 10;
/// An expression with an alternation is indexed once for each branch, if there are at most this
/// many.
const MAX_BRANCHES: usize = 16;

/// Counts the memory that cached compiled expressions take.
#[derive(Default)]
pub(crate) struct CacheBudget(AtomicUsize);

impl CacheBudget {
    /// Reserves `bytes`, and returns false if they do not fit.
    fn take(&self, bytes: usize) -> bool {
        let add = |used: usize| Some(used + bytes).filter(|&sum| sum <= MAX_KEPT_BYTES);
        self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add).is_ok()
    }
}

/// An expression, split into the literal prefix of all its matches and what may follow that.
#[derive(Clone, Debug)]
pub(crate) struct Expression {
    exact: bool,
    prefix: Box<[u8]>,
    form: Form,
}

/// What a path must have after the expression's literal prefix. Most lines of a policy have one of
/// the three simple forms, which need no regular expression engine.
#[derive(Clone, Debug)]
enum Form {
    /// Nothing: the prefix is the whole path.
    Itself,
    /// `(/.*)?`: nothing, or a slash and any text.
    Subtree,
    /// `.*`: any text.
    Anything,
    General(Box<General>),
}

/// An expression that needs the regular expression engine.
#[derive(Clone, Debug)]
struct General {
    text: Box<str>,
    /// The longest run of bytes that every match has after the prefix.
    needle: Box<[u8]>,
    /// The expression is compiled on first use, because most lines of a policy are never tried.
    compiled: OnceLock<Regex>,
}

impl Expression {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let exact = is_exact(text);
        for (end, form) in [("", Form::Itself), ("(/.*)?", Form::Subtree), (".*", Form::Anything)] {
            if let Some(prefix) = text.strip_suffix(end).and_then(plain) {
                return Ok(Self { exact, prefix, form });
            }
        }
        let hir = parse(text)?;
        let (start, rest) = sequence(&hir);
        let needle = rest.iter().map(literal).max_by_key(|run| run.len()).unwrap_or_default();
        let prefix = stem(text).filter(|stem| stem.len() > start.len()).unwrap_or(start);
        let general =
            General { text: text.into(), needle: needle.into(), compiled: OnceLock::new() };
        Ok(Self { exact, prefix: prefix.into(), form: Form::General(general.into()) })
    }

    /// Whether libselinux ranks it as a plain path, which beats every real expression.
    pub(crate) fn is_exact(&self) -> bool {
        self.exact
    }

    /// The bytes that every matching path starts with.
    pub(crate) fn prefix(&self) -> &[u8] {
        &self.prefix
    }

    /// The literal runs of bytes by which the expression can be indexed, as one list for each
    /// branch. Every matching path contains all the runs of at least one list.
    pub(crate) fn literals(&self) -> Vec<Vec<Vec<u8>>> {
        let Form::General(general) = &self.form else { return vec![Vec::new()] };
        let hir = parse(&general.text).unwrap_or_else(|_| Hir::empty());
        let (_, rest) = sequence(&hir);
        let runs = |parts: &[Hir]| -> Vec<_> {
            parts.iter().map(literal).filter(|run| !run.is_empty()).map(Vec::from).collect()
        };
        let common = runs(rest);
        let with = |branch: &Hir| match branch.kind() {
            HirKind::Concat(parts) => [runs(parts), common.clone()].concat(),
            _ => [runs(std::slice::from_ref(branch)), common.clone()].concat(),
        };
        match rest.iter().find_map(branches) {
            Some(branches) => branches.iter().map(with).collect(),
            None => vec![common],
        }
    }

    /// Whether a path that starts with the [prefix](Self::prefix) matches.
    pub(crate) fn matches(&self, path: &[u8], cache_budget: &CacheBudget) -> Result<bool> {
        // PCRE's `$` also matches before a final newline.
        Ok(match (&self.form, &path[self.prefix.len()..]) {
            (Form::General(general), _) => general.matches(path, cache_budget)?,
            (Form::Anything, _) | (_, b"" | b"\n") | (Form::Subtree, [b'/', ..]) => true,
            _ => false,
        })
    }
}

impl General {
    fn matches(&self, path: &[u8], cache_budget: &CacheBudget) -> Result<bool> {
        if memchr::memmem::find(path, &self.needle).is_none() {
            return Ok(false);
        }
        if let Some(regex) = self.compiled.get() {
            return Ok(regex.is_match(path));
        }
        let config = Regex::config().utf8_empty(false).nfa_size_limit(Some(MAX_COMPILED_BYTES));
        // Most expressions are tried on few paths, so the engines that are slow to build do not pay
        // off.
        let config = config.auto_prefilter(false).onepass(false);
        let regex = Regex::builder().configure(config).build_from_hir(&parse(&self.text)?);
        let regex = regex.map_err(|_| {
            SyntaxProblem::TooLarge
                .says("this expression compiles to more than 1 MiB; lower its repeat counts")
        })?;
        Ok(match cache_budget.take(regex.memory_usage() + CACHE_BYTES) {
            true => self.compiled.get_or_init(|| regex).is_match(path),
            false => regex.is_match(path),
        })
    }
}

/// Parses an expression in PCRE's syntax, anchored as libselinux anchors it.
fn parse(text: &str) -> Result<Hir> {
    if text.len() > MAX_BYTES {
        return Err(SyntaxProblem::TooLarge
            .says("an expression may have 64 KiB; split it over several lines"));
    }
    // libselinux adds `^` and `$` without a group, so in `a|b` each anchor binds to one branch.
    // PCRE's `$` also matches before a final newline.
    let anchored = format!(r"^{}\n?$", translate(text)?);
    let mut parser = regex_syntax::ParserBuilder::new();
    parser.unicode(false).utf8(false).dot_matches_new_line(true);
    parser.build().parse(&anchored).map_err(|error| match &error {
        regex_syntax::Error::Parse(error) => unusable(text, error.kind()),
        regex_syntax::Error::Translate(error) => unusable(text, error.kind()),
        _ => unusable(text, "it is not valid"),
    })
}

/// The only path that `text` matches, if it has nothing but plain characters and escaped
/// punctuation.
fn plain(text: &str) -> Option<Box<[u8]>> {
    let (mut path, mut bytes) = (Vec::with_capacity(text.len()), text.bytes());
    while let Some(byte) = bytes.next() {
        path.push(match byte {
            b'\\' => bytes.next().filter(u8::is_ascii_punctuation)?,
            _ if byte == b')' || METACHARACTERS.contains(&byte.into()) => return None,
            _ => byte,
        });
    }
    Some(path.into())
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

/// The first directory of the expression, with the slashes around it, if it is plain text.
/// libselinux calls this the stem, and tries the expression only on paths below it.
fn stem(text: &str) -> Option<&[u8]> {
    let (name, _) = text.strip_prefix('/')?.split_once('/')?;
    let plain = !name.contains(METACHARACTERS) && !name.contains('\\');
    plain.then(|| &text.as_bytes()[..name.len() + 2])
}

fn literal(hir: &Hir) -> &[u8] {
    if let HirKind::Literal(literal) = hir.kind() { &literal.0 } else { &[] }
}

/// Splits a parsed expression into the literal bytes that every match starts with, and the parts
/// that follow them.
fn sequence(hir: &Hir) -> (&[u8], &[Hir]) {
    let HirKind::Concat(parts) = hir.kind() else { return (&[], &[]) };
    match &parts[..] {
        [anchor, rest @ ..] if *anchor.kind() == HirKind::Look(Look::Start) => match rest {
            [first, after @ ..] if !literal(first).is_empty() => (literal(first), after),
            _ => (&[], rest),
        },
        _ => (&[], &[]),
    }
}

/// The branches of a part such as `(a|b)`, if they are few.
fn branches(part: &Hir) -> Option<&[Hir]> {
    match part.kind() {
        HirKind::Capture(group) => branches(&group.sub),
        HirKind::Alternation(all) if all.len() <= MAX_BRANCHES => Some(all),
        _ => None,
    }
}
