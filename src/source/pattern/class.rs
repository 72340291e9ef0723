//! A bracket expression, such as `[a-z_]` or `[![:digit:]]`.

use super::Flaw;
use std::str::Chars;

type Test = fn(char) -> bool;

/// The POSIX classes. Outside ASCII they follow Unicode, whatever the host's locale.
const NAMED: [(&str, Test); 14] = [
    ("alnum", char::is_alphanumeric),
    ("alpha", char::is_alphabetic),
    ("ascii", |c| c.is_ascii()),
    ("blank", |c| c == '\t' || (c.is_whitespace() && !c.is_control())),
    ("cntrl", char::is_control),
    ("digit", |c| c.is_ascii_digit()),
    ("graph", is_graphic),
    ("lower", char::is_lowercase),
    ("print", |c| !c.is_control()),
    ("punct", |c| is_graphic(c) && !c.is_alphanumeric()),
    ("space", char::is_whitespace),
    ("upper", char::is_uppercase),
    ("word", |c| c.is_alphanumeric() || c == '_'),
    ("xdigit", |c| c.is_ascii_hexdigit()),
];

fn is_graphic(c: char) -> bool {
    !c.is_control() && !c.is_whitespace()
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Class {
    negated: bool,
    members: Vec<Member>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Member {
    Range(char, char),
    /// A POSIX class, by its index in [`NAMED`].
    Named(usize),
}

impl Class {
    /// Reads what follows a `[`, up to and including its `]`. A `]` that comes first is a member.
    pub(crate) fn parse(text: &mut Chars<'_>) -> Result<Self, Flaw> {
        let negated = skip(text, "!") || skip(text, "^");
        let mut members = Vec::new();
        while members.is_empty() || !skip(text, "]") {
            if let Some(name) = class_name(text) {
                let index = NAMED.iter().position(|(known, _)| *known == name);
                members.push(Member::Named(index.ok_or(Flaw::UnknownClass)?));
                continue;
            }
            let first = character(text)?;
            let is_range = !text.as_str().starts_with("-]") && skip(text, "-");
            let last = if is_range { character(text)? } else { first };
            if last < first {
                return Err(Flaw::BackwardRange(first, last));
            }
            members.push(Member::Range(first, last));
        }
        Ok(Self { negated, members })
    }

    /// The only character that the brackets match, as with `[*]`, if that is ASCII and is neither
    /// `/` nor `.`. Such brackets are just an escape.
    pub(crate) fn only_member(&self) -> Option<char> {
        match self.members[..] {
            [Member::Range(first, last)] if first == last && !self.negated => {
                Some(first).filter(|c| c.is_ascii() && !matches!(c, '/' | '.'))
            }
            _ => None,
        }
    }

    pub(crate) fn has(&self, c: char) -> bool {
        let has = |member: &Member| match *member {
            Member::Range(first, last) => (first..=last).contains(&c),
            Member::Named(index) => NAMED[index].1(c),
        };
        self.members.iter().any(has) != self.negated
    }

    /// Whether the brackets match a byte of a name that is not UTF-8. As in bash, their own text is
    /// then read as bytes too.
    pub(crate) fn has_byte(&self, byte: u8) -> bool {
        if byte.is_ascii() {
            return self.has(byte.into());
        }
        let has = |member: &Member| {
            let Member::Range(first, last) = *member else { return false };
            let (mut low, mut high) = ([0; 4], [0; 4]);
            let low = first.encode_utf8(&mut low).as_bytes();
            let high = last.encode_utf8(&mut high).as_bytes();
            low.contains(&byte)
                || high.contains(&byte)
                || (first != last && (low[low.len() - 1]..=high[0]).contains(&byte))
        };
        self.members.iter().any(has) != self.negated
    }
}

/// Consumes `prefix` if `text` starts with it, and says whether it did.
fn skip(text: &mut Chars<'_>, prefix: &str) -> bool {
    text.as_str().strip_prefix(prefix).map(|rest| *text = rest.chars()).is_some()
}

/// Reads `[:name:]`, if that comes next.
fn class_name<'a>(text: &mut Chars<'a>) -> Option<&'a str> {
    let inside = text.as_str().strip_prefix("[:")?;
    let (name, rest) = inside.split_at(inside.find(|c: char| !c.is_ascii_alphabetic())?);
    *text = rest.strip_prefix(":]")?.chars();
    Some(name)
}

/// Reads a character, which may be escaped or written as `[.c.]` or `[=c=]`.
fn character(text: &mut Chars<'_>) -> Result<char, Flaw> {
    for (open, close) in [("[.", ".]"), ("[=", "=]")] {
        let mut ahead = text.clone();
        if skip(&mut ahead, open)
            && let Some(c) = ahead.next()
            && skip(&mut ahead, close)
        {
            *text = ahead;
            return Ok(c);
        }
    }
    skip(text, "\\");
    text.next().ok_or(Flaw::UnclosedClass)
}
