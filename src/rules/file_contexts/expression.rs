//! A path's regular expression, with the meaning that libselinux and PCRE give it.

use crate::util::Escaped;
use crate::{Error, Result, SyntaxProblem};
use regex_automata::meta::Regex;
use regex_syntax::ast::ClassAsciiKind;
use regex_syntax::hir::{Hir, HirKind, Look};
use std::fmt::Display;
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

/// The error for an expression that cannot be used, for this `reason`.
fn unusable(text: &str, reason: impl Display) -> Error {
    let text = Escaped(text.as_bytes());
    SyntaxProblem::Malformed(text.to_string())
        .says(format!("`{text}` cannot be used as an expression: {reason}; rewrite it"))
}

/// The largest count in `{n,m}`.
const MAX_REPEAT: u32 = 65_535;

/// The kind of the previous token, which decides whether a repeat may follow.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Last {
    /// The start of a group or a branch, an anchor, or a lazy repeat.
    Unrepeatable,
    Item,
    Repeat,
}

/// Rewrites the constructs that PCRE and `regex_syntax` read differently. Refuses those that cannot
/// be rewritten, and those that PCRE itself refuses. Constructs that `regex_syntax` does not know
/// at all are passed on, for its parser to refuse.
fn translate(text: &str) -> Result<String> {
    let unsupported = |what: &str| Err(unusable(text, format_args!("{what} is not supported")));
    let (mut result, mut rest) = (String::new(), text);
    let (mut in_class, mut last) = (false, Last::Unrepeatable);
    while let Some(token) = token(rest, in_class) {
        rest = &rest[token.len()..];
        let counted = token.len() > 1 && token.starts_with('{');
        let repeats = !in_class && (counted || matches!(token, "*" | "+" | "?"));
        match (token, in_class) {
            ("\\", _) => return unsupported("a backslash at the end"),
            ("\\v" | "\\u" | "\\U", _) => return unsupported(&format!("`{token}`")),
            ("+", false) if last == Last::Repeat => return unsupported("a possessive repeat"),
            ("?", false) if last == Last::Repeat => result.push('?'),
            _ if repeats && last != Last::Item => return Err(nothing_to_repeat(text, token)),
            _ if counted && is_too_many(token) => return unsupported("a count above 65535"),
            ("(?R", false) => return unsupported("recursion"),
            ("(", false) if rest.starts_with('?') => return unsupported("this kind of group"),
            ("-", true) if rest.starts_with('-') => return unsupported("`--` in brackets"),
            ("[", _) if is_posix_syntax(rest) => {
                return Err(unusable(text, "a class is written like [[:alpha:]]"));
            }
            (_, true) if token.starts_with("[:") && !is_known_class(token) => {
                return unsupported(&format!("`{token}`"));
            }
            (_, true)
                if token.starts_with("[:") && rest.starts_with('-') && !rest.starts_with("-]") =>
            {
                return unsupported("a range that starts at a class");
            }
            _ if token.starts_with("\\x{") && token[3..].trim_start_matches('0').len() > 3 => {
                return unsupported("a character above \\xff");
            }
            _ if token.starts_with("(?")
                && token.contains('x')
                && !token.ends_with('>')
                && rest.contains('#') =>
            {
                return unsupported("`#` after `(?x)`");
            }
            ("\\<" | "\\>", _) => result.push_str(&token[1..]),
            // PCRE's `$` also matches before a final newline.
            ("$" | "\\Z", false) => result.push_str(r"(?:\n?$)"),
            // Escaped, a `]` that comes first can start a range, as it can in PCRE.
            ("[]" | "[^]", false) => result.extend([&token[..token.len() - 1], "\\]"]),
            ("[" | "&" | "~", true) | ("{", false) => result.extend(["\\", token]),
            _ => result.push_str(token),
        }
        last = match token {
            _ if repeats && last == Last::Item => Last::Repeat,
            _ if repeats || token.starts_with('(') => Last::Unrepeatable,
            "|" | "^" | "$" | "\\A" | "\\z" | "\\Z" | "\\b" | "\\B" => Last::Unrepeatable,
            _ => Last::Item,
        };
        in_class = if in_class { token != "]" } else { token.starts_with('[') };
    }
    Ok(result)
}

fn nothing_to_repeat(text: &str, token: &str) -> Error {
    let hint = if token == "*" { ", and any text is `.*`, since this is no glob" } else { "" };
    unusable(text, format_args!("a `{token}` follows nothing that can be repeated{hint}"))
}

fn is_too_many(counts: &str) -> bool {
    let mut numbers = counts.split(['{', ',', '}']).filter(|number| !number.is_empty());
    numbers.any(|number| !number.parse().is_ok_and(|count: u32| count <= MAX_REPEAT))
}

/// Whether a `[` followed by `rest` starts `[:a:]`, `[.a.]` or `[=a=]`.
fn is_posix_syntax(rest: &str) -> bool {
    let inside = rest.split_once(']').map_or("", |(inside, _)| inside);
    matches!(inside.as_bytes(), [first @ (b':' | b'.' | b'='), .., last] if first == last)
}

fn is_known_class(token: &str) -> bool {
    let name = &token[2..token.len() - 2];
    ClassAsciiKind::from_name(name.strip_prefix('^').unwrap_or(name)).is_some()
}

/// The length of the group opening that `text` starts with, such as `(?:`, `(?i)` or `(?<name>`.
/// For look-around and recursion, which are refused later, only three bytes are taken.
fn group_opening(text: &str) -> Option<usize> {
    let after = text.strip_prefix("(?")?;
    if after.starts_with(['R', '=', '!']) || after.starts_with("<=") || after.starts_with("<!") {
        return Some(3);
    }
    let rest = match after.strip_prefix("P<").or(after.strip_prefix('<')) {
        Some(name) => name
            .trim_start_matches(|c: char| c.is_ascii_alphanumeric() || c == '_')
            .strip_prefix('>')?,
        None => {
            after.trim_start_matches(['i', 'm', 's', 'x', 'U', '-']).strip_prefix([':', ')'])?
        }
    };
    Some(text.len() - rest.len())
}

/// The next token of `text`: a character, an escape, a repeat count, a named class, or the opening
/// of brackets or of a group. `in_class` says whether `text` starts inside brackets.
fn token(text: &str, in_class: bool) -> Option<&str> {
    let mut characters = text.chars();
    let first = characters.next()?;
    let after = characters.as_str();
    // The token's length, if one or more bytes that `of` accepts start at `from`, and are followed
    // by `end`.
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
        ('(', false) => group_opening(text),
        // A `]` that comes first is a member.
        ('[', false) => ["[^]", "[^", "[]"].iter().find(|s| text.starts_with(**s)).map(|s| s.len()),
        ('{', false) if after.starts_with(|c: char| c.is_ascii_digit()) => {
            run(1, |byte| byte.is_ascii_digit() || *byte == b',', "}")
        }
        _ => None,
    };
    Some(&text[..len.unwrap_or(first.len_utf8())])
}
