//! Turns an expression in PCRE's syntax into one that `regex_syntax` reads in the same way.

use crate::text::Escaped;
use crate::{Error, Result};
use std::fmt::Display;

pub fn unusable(text: &str, reason: impl Display) -> Error {
    let text = Escaped(text.as_bytes());
    Error::syntax(format!("`{text}` cannot be used as an expression: {reason}; rewrite it"))
}

/// Respells what PCRE and `regex_syntax` read differently, and refuses what cannot be respelt.
/// What only PCRE can read at all is left for the parser to refuse.
pub fn translate(text: &str) -> Result<String> {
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
    // The length up to and with `end`, if one or more bytes `of` a kind lead there from `from`.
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
