//! Turns an expression in PCRE's syntax into one that `regex_syntax` reads in the same way.

use crate::util::text::Escaped;
use crate::{Error, Result, SyntaxProblem};
use regex_syntax::ast::ClassAsciiKind;
use std::fmt::Display;

/// The error for an expression that cannot be used, for this `reason`.
pub(crate) fn unusable(text: &str, reason: impl Display) -> Error {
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
pub(crate) fn translate(text: &str) -> Result<String> {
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
