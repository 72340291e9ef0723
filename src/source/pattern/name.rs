//! Matches one name: by characters if it is UTF-8, and by bytes if it is not.

use super::Flaw;
use smallvec::SmallVec;
use std::str::Chars;

/// Marks both ends of a text for a [`LiteralIndex`](super::LiteralIndex). No name contains it.
pub(crate) const DELIMITER: u8 = 0;

/// `text` with a delimiter at each end, so that a literal run can be tied to its start or end.
pub(crate) fn delimited(text: &[u8]) -> SmallVec<[u8; 256]> {
    let mut marked = SmallVec::from_slice(&[DELIMITER]);
    marked.extend_from_slice(text);
    marked.push(DELIMITER);
    marked
}

/// A glob for one name.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct NameGlob(Box<[Token]>);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Token {
    Literal(String),
    /// `?`
    One,
    /// `*`
    Any,
    Class(Box<Class>),
}

impl NameGlob {
    /// The glob `*`, which matches every name.
    pub(crate) fn any() -> Self {
        Self([Token::Any].into())
    }

    /// Reads to the end of the text or, in a path, up to and including the next slash.
    pub(crate) fn parse(text: &mut Chars<'_>, in_path: bool) -> Result<Self, Flaw> {
        let mut tokens = Vec::new();
        while let Some(c) = text.next() {
            // `Ok` is a plain character. `Err` is a wildcard, or `None` for a repeated `*`.
            let literal = match c {
                '*' if tokens.last() == Some(&Token::Any) => Err(None),
                '*' => Err(Some(Token::Any)),
                '?' => Err(Some(Token::One)),
                '[' => {
                    let class = Class::parse(text)?;
                    class.only_member().ok_or_else(|| Some(Token::Class(class.into())))
                }
                '\\' => Ok(text.next().ok_or(Flaw::DanglingEscape)?),
                _ => Ok(c),
            };
            match (literal, tokens.last_mut()) {
                (Ok('/'), _) if in_path => break,
                (Ok(c), Some(Token::Literal(run))) => run.push(c),
                (Ok(c), _) => tokens.push(Token::Literal(c.into())),
                (Err(wildcard), _) => tokens.extend(wildcard),
            }
        }
        Ok(Self(tokens.into()))
    }

    /// The one name that it matches, if it has no wildcard.
    pub(crate) fn as_literal(&self) -> Option<&[u8]> {
        match &*self.0 {
            [] => Some(b""),
            [Token::Literal(name)] => Some(name.as_bytes()),
            _ => None,
        }
    }

    /// The literal runs of bytes that every matching name contains, once it is [`delimited`].
    pub(crate) fn literals(&self) -> Vec<Vec<u8>> {
        let (mut runs, mut run) = (Vec::new(), vec![DELIMITER]);
        self.extend_literals(&mut runs, &mut run);
        run.push(DELIMITER);
        runs.push(run);
        runs.retain(|run| run.iter().any(|&byte| byte != DELIMITER));
        runs
    }

    /// Appends the glob's literal text to `run`, and moves `run` to `runs` at each wildcard.
    pub(crate) fn extend_literals(&self, runs: &mut Vec<Vec<u8>>, run: &mut Vec<u8>) {
        for token in &self.0 {
            match token {
                Token::Literal(text) => run.extend(text.as_bytes()),
                _ if run.is_empty() => {}
                _ => runs.push(std::mem::take(run)),
            }
        }
    }

    pub(crate) fn matches(&self, name: &[u8]) -> bool {
        if matches!(self.0.last(), Some(Token::Literal(end)) if !name.ends_with(end.as_bytes())) {
            return false;
        }
        let text = if name.is_ascii() { None } else { str::from_utf8(name).ok() };
        // The length of the character or byte at offset `at`, if `class` is `None` or matches it.
        let one = |at: usize, class: Option<&Class>| match text {
            Some(text) => {
                let c = text[at..].chars().next()?;
                class.is_none_or(|class| class.has(c)).then_some(c.len_utf8())
            }
            None => {
                let byte = *name.get(at)?;
                class.is_none_or(|class| class.has_byte(byte)).then_some(1)
            }
        };
        // A mismatch backtracks only to the latest `*`, so no pattern takes exponential time.
        let (mut next, mut at, mut last_star) = (0, 0, None);
        loop {
            let taken = match self.0.get(next) {
                None if at == name.len() => return true,
                None => None,
                Some(Token::Any) if next + 1 == self.0.len() => return true,
                Some(Token::Any) => {
                    last_star = Some((next, at));
                    Some(0)
                }
                Some(Token::Literal(run)) => {
                    name[at..].starts_with(run.as_bytes()).then_some(run.len())
                }
                Some(Token::One) => one(at, None),
                Some(Token::Class(class)) => one(at, Some(class)),
            };
            if let Some(len) = taken {
                (next, at) = (next + 1, at + len);
                continue;
            }
            let Some((star, end)) = last_star else { return false };
            let Some(len) = one(end, None) else { return false };
            (next, at, last_star) = (star + 1, end + len, Some((star, end + len)));
        }
    }
}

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
    fn only_member(&self) -> Option<char> {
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
    fn has_byte(&self, byte: u8) -> bool {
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
