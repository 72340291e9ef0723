//! Cuts a long TOML text into excerpts that are parsed one at a time.
//!
//! The TOML parser needs about forty times as much memory as the text that it parses. What makes a
//! manifest long is one array, written as `[[name]]` tables or as `name = [...]`. The later members
//! of that array go into excerpts of their own, each of which is valid TOML. Everything else goes
//! into one excerpt, the *head*. The parser sees all the other keys together there, so it finds
//! duplicate keys just as it would in the whole text.

use super::Document;
use crate::{Error, Result, SyntaxProblem};
use std::ops::Range;
use toml_parser::lexer::{Token, TokenKind};
use toml_parser::{ParseError, Source};

/// An excerpt is closed at the first member that starts after this many bytes.
const USUAL_BYTES: usize = 32 << 10;
/// The most text that one excerpt may hold, not counting comments and long strings.
const MAX_BYTES: usize = 2 << 20;
/// A string of at least this many bytes is decoded separately, so that the parser does not reserve
/// memory in proportion to it.
const LONG_STRING: usize = 4 << 10;

/// A valid TOML text that is put together from pieces of a document.
#[derive(Clone, Debug, Default)]
pub(crate) struct Excerpt {
    pub(super) text: String,
    /// For each piece, the offset at which it starts in `text`, and its offset in the document.
    pub(super) origins: Vec<(usize, usize)>,
    /// The long strings that were taken out: the offset of the empty string that stands for each in
    /// `text`, and its decoded value.
    pub(super) long_strings: Vec<(usize, String)>,
}

impl Excerpt {
    /// Appends `text`, which comes from the offset `origin` in the document.
    fn push(&mut self, text: &str, origin: usize) {
        let follows = |&(start, from): &(usize, usize)| from + self.text.len() - start == origin;
        if !self.origins.last().is_some_and(follows) {
            self.origins.push((self.text.len(), origin));
        }
        self.text.push_str(text);
    }
}

/// Turns an offset in an excerpt into an offset in the document, given the excerpt's `origins`.
pub(super) fn origin_of(origins: &[(usize, usize)], offset: usize) -> usize {
    let pieces = &origins[..origins.partition_point(|&(start, _)| start <= offset)];
    pieces.last().map_or(offset, |(start, from)| from + offset - start)
}

impl Document {
    /// Calls `read` with each excerpt of the text, and with the head last. `array` is the key of
    /// the array that may be cut up; only the head holds any other key.
    pub(crate) fn for_each_excerpt(
        &self,
        array: &str,
        mut read: impl FnMut(Excerpt) -> Result<()>,
    ) -> Result<()> {
        if self.text.len() <= USUAL_BYTES {
            return read(Excerpt { text: self.text.clone(), ..Excerpt::default() });
        }
        let mut cutter = Cutter::new(self, array);
        for token in Source::new(&self.text).lex() {
            let result = cutter.take(token).and_then(|full| full.map_or(Ok(()), &mut read));
            // After a syntax error the text may have been cut in the wrong places, so an error that
            // the parser finds on an earlier line is reported instead.
            result.map_err(|error| cutter.earlier_mistake(&error).unwrap_or(error))?;
        }
        let last = cutter.later.take().map_or(Ok(()), &mut read);
        last.map_err(|error| cutter.earlier_mistake(&error).unwrap_or(error))?;
        read(cutter.head)
    }
}

/// Where in the text the cutter is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Section {
    /// Before the first table.
    Top,
    /// Between the brackets of `name = [...]`.
    List,
    /// In a `[[name]]` table, or one of its subtables.
    Member,
    /// In any other table.
    Other,
}

/// Takes the tokens of a document one by one, and copies each into the right excerpt.
struct Cutter<'a> {
    document: &'a Document,
    /// The key of the array that may be cut up.
    array: &'a str,
    head: Excerpt,
    /// The excerpt of later members that is being filled.
    later: Option<Excerpt>,
    section: Section,
    /// How many brackets and braces are open.
    depth: usize,
    /// The offset of the first token on the current line, or `None` if there has been none yet.
    line: Option<usize>,
    /// Whether a `[[name]]` header has been seen. The first member always stays in the head.
    has_member: bool,
}

impl<'a> Cutter<'a> {
    fn new(document: &'a Document, array: &'a str) -> Self {
        let (head, section) = (Excerpt::default(), Section::Top);
        Self {
            document,
            array,
            head,
            later: None,
            section,
            depth: 0,
            line: None,
            has_member: false,
        }
    }

    /// The excerpt that the next token belongs in.
    fn current(&mut self) -> &mut Excerpt {
        match (&mut self.later, self.section) {
            (Some(later), Section::List | Section::Member) => later,
            _ => &mut self.head,
        }
    }

    fn is_full(&self) -> bool {
        self.later.as_ref().unwrap_or(&self.head).text.len() >= USUAL_BYTES
    }

    /// Takes the next token. Returns an excerpt if the token completes one.
    fn take(&mut self, token: Token) -> Result<Option<Excerpt>> {
        use TokenKind::*;
        let (all, span) = (&self.document.text, token.span().start()..token.span().end());
        let (start, text, mut full) = (span.start, &all[span.clone()], None);
        match token.kind() {
            // Valid comments and leading blanks cannot cause an error, so they are not copied.
            Comment if !text.contains(|c: char| c.is_ascii_control() && c != '\t') => {
                return Ok(None);
            }
            Whitespace | Newline if self.line.is_none() && text != "\r" => return Ok(None),
            LeftSquareBracket if self.depth == 0 && self.line.is_none() => {
                full = self.header(start)
            }
            LeftSquareBracket if self.depth == 0 && self.section == Section::Top => {
                let key = all[self.line.unwrap_or(start)..start].trim_end().strip_suffix('=');
                if key.is_some_and(|key| self.is_array(key)) {
                    self.section = Section::List;
                }
            }
            Comma if self.depth == 1 && self.section == Section::List && self.is_full() => {
                let mut next = Excerpt::default();
                next.push(&format!("{}=[", self.array), start.saturating_sub(self.array.len() + 1));
                self.current().push(",", start);
                return Ok(self.close_list(start, Some(next)));
            }
            RightSquareBracket if self.depth == 1 && self.section == Section::List => {
                full = self.close_list(start, None);
                self.section = Section::Top;
            }
            _ => {}
        }
        match token.kind() {
            LeftSquareBracket | LeftCurlyBracket => self.depth += 1,
            RightSquareBracket | RightCurlyBracket => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
        self.line = (token.kind() != Newline).then(|| self.line.unwrap_or(start));
        self.copy(token, span).map(|()| full)
    }

    fn is_array(&self, key: &str) -> bool {
        key.trim().trim_matches(['"', '\'']) == self.array
    }

    /// Enters the table whose header starts at offset `start`. Returns the excerpt that was being
    /// filled, if that is full and the header begins a new member.
    fn header(&mut self, start: usize) -> Option<Excerpt> {
        let line = self.document.text[start + 1..].lines().next().unwrap_or_default();
        let (first_key, _) = line.trim_start_matches('[').split_once(['.', ']'])?;
        if !self.is_array(first_key) {
            self.section = Section::Other;
            return None;
        }
        self.section = Section::Member;
        let is_member = line.starts_with('[') && line[1..].starts_with(&format!("{first_key}]]"));
        let cuts = is_member && self.has_member && self.is_full();
        self.has_member |= is_member;
        if cuts { self.later.replace(Excerpt::default()) } else { None }
    }

    /// Ends the current excerpt of a `name = [...]` array with a bracket and returns it, and goes
    /// on with `next`. Returns `None` if the members so far went into the head.
    fn close_list(&mut self, at: usize, next: Option<Excerpt>) -> Option<Excerpt> {
        let mut full = std::mem::replace(&mut self.later, next)?;
        full.push("]", at);
        Some(full)
    }

    /// Copies a token into the current excerpt, or decodes it separately if it is a long string.
    fn copy(&mut self, token: Token, span: Range<usize>) -> Result<()> {
        let document = self.document;
        let (excerpt, start) = (self.current(), span.start);
        let is_key = || document.text[span.end..].trim_start().starts_with(['=', '.']);
        if span.len() >= LONG_STRING
            && token.kind().encoding().is_some()
            && !is_key()
            && let Some(raw) = Source::new(&document.text).get(token)
        {
            let (mut value, mut mistake) = (String::new(), None::<ParseError>);
            let _kind = raw.decode_scalar(&mut value, &mut mistake);
            if let Some(mistake) = mistake {
                let offset = mistake.unexpected().map_or(start, |span| span.start());
                return Err(
                    document.error_at(offset, SyntaxProblem::Encoding.says(mistake.description()))
                );
            }
            value.shrink_to_fit();
            excerpt.long_strings.push((excerpt.text.len(), value));
            excerpt.push("''", start);
        } else if excerpt.text.len() + span.len() > MAX_BYTES {
            let cause = "one table may have 2 MiB of text, apart from comments and long strings; \
                         split it, and check that its brackets are closed";
            return Err(document.error_at(start, SyntaxProblem::TooLarge.says(cause)));
        } else {
            excerpt.push(&document.text[span], start);
        }
        Ok(())
    }

    /// Looks for a syntax error in the excerpts that have not been parsed yet, on a line before
    /// that of `error`.
    fn earlier_mistake(&self, error: &Error) -> Option<Error> {
        let line = |error: &Error| if let Error::Line { line, .. } = error { *line } else { 0 };
        // These excerpts are unfinished, so an error on their last line proves nothing.
        let mistake = |excerpt: &Excerpt| {
            let end = origin_of(&excerpt.origins, excerpt.text.trim_end().len().saturating_sub(1));
            let found = self.document.fields_of(excerpt).err()?;
            (line(&found) < line(error).min(self.document.line_at(end))).then_some(found)
        };
        mistake(&self.head).or_else(|| mistake(self.later.as_ref()?))
    }
}
