//! Expands `{a,b}` and `{1..9}` as bash does, before anything else in a pattern is read.

use super::Flaw;
use super::name::Class;

pub(crate) const MAX_NESTING: usize = 100;

/// The number of some texts, and their total length.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub count: usize,
    pub bytes: usize,
}

impl Tally {
    /// The most that braces may make.
    pub(crate) const MAX: Self = Self { count: 1 << 18, bytes: 8 << 20 };

    pub(crate) fn add(&mut self, bytes: usize) {
        self.count += 1;
        self.bytes += bytes;
    }

    pub(crate) fn is_too_large(self) -> bool {
        self.count > Self::MAX.count || self.bytes > Self::MAX.bytes
    }

    fn check(self) -> Result<Self, Flaw> {
        if self.is_too_large() { Err(Flaw::TooLarge) } else { Ok(self) }
    }
}

/// The alternatives that part of a pattern expands to.
#[derive(Default)]
struct Texts {
    all: Vec<String>,
    tally: Tally,
}

impl Texts {
    fn one(text: &str) -> Self {
        Self { all: vec![text.into()], tally: Tally { count: 1, bytes: text.len() } }
    }

    fn push(&mut self, text: String) -> Result<(), Flaw> {
        self.tally.add(text.len());
        self.all.push(text);
        self.tally.check().map(drop)
    }

    /// Every text of `self` joined with every text of `ends`. The size of the result is checked
    /// before any of it is made.
    fn followed_by(mut self, ends: &Self) -> Result<Self, Flaw> {
        let (own, other) = (self.tally, ends.tally);
        let bytes = own.bytes.saturating_mul(other.count);
        let bytes = bytes.saturating_add(other.bytes.saturating_mul(own.count));
        self.tally = Tally { count: own.count.saturating_mul(other.count), bytes }.check()?;
        match &ends.all[..] {
            [end] if end.is_empty() => {}
            [end] => self.all.iter_mut().for_each(|text| text.push_str(end)),
            ends => {
                let join = |text: String| ends.iter().map(move |end| [&text[..], end].concat());
                self.all = self.all.into_iter().flat_map(join).collect();
            }
        }
        Ok(self)
    }
}

/// Expands a pattern into one text for each alternative. Escapes and brackets are left as they are.
pub(crate) fn expand(mut pattern: &str) -> Result<Vec<String>, Flaw> {
    branch(&mut pattern, 0).map(|texts| texts.all)
}

/// Expands `rest` up to its end or, inside braces, up to the next `,` or `}`, and advances it.
fn branch(rest: &mut &str, depth: usize) -> Result<Texts, Flaw> {
    let mut texts = Texts::one("");
    loop {
        let (plain, after) = rest.split_at(plain_len(rest, depth > 0)?);
        texts = texts.followed_by(&Texts::one(plain))?;
        *rest = after;
        let Some(inside) = rest.strip_prefix('{') else { return Ok(texts) };
        *rest = inside;
        texts = texts.followed_by(&group(rest, depth + 1)?)?;
    }
}

/// The length of the start of `text` that has no special meaning for brace expansion.
fn plain_len(text: &str, in_braces: bool) -> Result<usize, Flaw> {
    let mut characters = text.chars();
    loop {
        let len = text.len() - characters.as_str().len();
        match characters.next() {
            None | Some('{') => return Ok(len),
            Some(',' | '}') if in_braces => return Ok(len),
            Some('\\') => drop(characters.next()),
            Some('[') => drop(Class::parse(&mut characters)?),
            Some(_) => {}
        }
    }
}

/// Expands what follows a `{`, up to and including its `}`, and advances `rest`.
fn group(rest: &mut &str, depth: usize) -> Result<Texts, Flaw> {
    if depth > MAX_NESTING {
        return Err(Flaw::TooDeep);
    }
    let (start, mut texts, mut has_comma) = (*rest, Texts::default(), false);
    loop {
        branch(rest, depth)?.all.into_iter().try_for_each(|text| texts.push(text))?;
        let (mark, after) = rest.split_at_checked(1).ok_or(Flaw::UnclosedBraces)?;
        *rest = after;
        match mark {
            "," => has_comma = true,
            _ if has_comma => return Ok(texts),
            _ => break,
        }
    }
    // Braces with neither a comma nor a sequence in them stand for themselves.
    let Some(members) = sequence(&start[..start.len() - rest.len() - 1]) else {
        return Texts::one("{").followed_by(&texts)?.followed_by(&Texts::one("}"));
    };
    let mut texts = Texts::default();
    members.into_iter().try_for_each(|text| texts.push(text)).map(|()| texts)
}

/// The members of `1..9`, `01..10`, `a..f` or `0..100..5`.
fn sequence(text: &str) -> Option<impl Iterator<Item = String>> {
    let mut fields = text.splitn(3, "..");
    let ends = [fields.next()?, fields.next()?];
    let step = fields.next().map_or(Ok(1), str::parse::<i32>).ok()?.unsigned_abs().max(1);
    let letter = |end: &str| end.parse().ok().filter(char::is_ascii_alphabetic).map(|c| c as i32);
    let (first, last, letters) = match (ends.map(letter), ends.map(str::parse::<i32>)) {
        ([Some(first), Some(last)], _) => (first, last, true),
        (_, [Ok(first), Ok(last)]) => (first, last, false),
        _ => return None,
    };
    let is_padded = |end: &&str| matches!(end.trim_start_matches('-').as_bytes(), [b'0', _, ..]);
    let longest = ends[0].len().max(ends[1].len());
    let width = if ends.iter().any(is_padded) { u8::try_from(longest).ok()?.into() } else { 0 };
    let stride = if first <= last { i64::from(step) } else { -i64::from(step) };
    Some((0..=first.abs_diff(last) / step).map(move |index| {
        let member = i64::from(first) + i64::from(index) * stride;
        match u8::try_from(member) {
            Ok(byte) if letters => format!("\\{}", char::from(byte)),
            _ => format!("{member:0width$}"),
        }
    }))
}
