//! Text files that people type: their encodings, their rows, and errors that name a line.

mod excerpt;
mod field;

pub(crate) use excerpt::Excerpt;
pub(crate) use field::{Field, Fields};

use crate::diag::warning::{RuleConcern, Warning};
use crate::{Error, Result, SyntaxProblem};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

/// The largest text file that is read.
const MAX_BYTES: u64 = 256 << 20;
/// The most entries in a manifest, and the most rows in another rule file.
pub(crate) const MAX_RULES: usize = 1 << 21;
/// The line number is recorded at intervals of this many bytes, so that finding the line of an
/// offset never counts from the start of the text.
const LINE_MARK_BYTES: usize = 1 << 10;

/// A file's text, and its name for messages.
#[derive(Clone, Debug)]
pub(crate) struct Document {
    path: PathBuf,
    text: String,
    /// How many lines end before each multiple of [`LINE_MARK_BYTES`].
    line_marks: OnceLock<Vec<usize>>,
}

/// A line of a file, for what is found wrong with it after it has been read.
#[derive(Clone, Debug)]
pub(crate) struct Line {
    file: PathBuf,
    number: usize,
}

impl Line {
    pub(crate) fn error(&self, cause: impl Into<Error>) -> Error {
        Error::Line { file: self.file.clone(), line: self.number, cause: cause.into().into() }
    }

    /// Adds this line to a warning that names no file.
    pub(crate) fn locate(&self, warning: Warning) -> Warning {
        if warning.file.is_some() { warning } else { warning.at_line(&self.file, self.number) }
    }
}

/// Decodes `bytes` up to the first invalid sequence. The flag is true if there was none.
fn decode(bytes: Vec<u8>) -> (String, bool) {
    let (unit, rest): (fn([u8; 2]) -> u16, _) = match &bytes[..] {
        [0xFF, 0xFE, rest @ ..] => (u16::from_le_bytes, rest),
        [0xFE, 0xFF, rest @ ..] => (u16::from_be_bytes, rest),
        _ => return decode_utf8(bytes),
    };
    let units = rest.as_chunks().0.iter().copied().map(unit);
    let text: String = char::decode_utf16(units).map_while(|c| c.ok()).collect();
    let whole = text.encode_utf16().count() * 2 == rest.len();
    (text, whole)
}

fn decode_utf8(mut bytes: Vec<u8>) -> (String, bool) {
    const BYTE_ORDER_MARK: &[u8] = "\u{FEFF}".as_bytes();
    if bytes.starts_with(BYTE_ORDER_MARK) {
        bytes.drain(..BYTE_ORDER_MARK.len());
    }
    match String::from_utf8(bytes) {
        Ok(text) => (text, true),
        Err(error) => {
            (error.as_bytes().utf8_chunks().next().map_or("", |chunk| chunk.valid()).into(), false)
        }
    }
}

/// The longest line. The deepest path that a tree allows, made of the longest names, takes half of
/// this.
const MAX_ROW_BYTES: usize = 2 << 20;
/// Pairs of the characters that can open a quotation and those that can close it. Editors do not
/// always pair curly quotes correctly, so any of a kind will do.
const QUOTES: [(&str, &str); 4] = [("\"“”„", "\"“”"), ("'‘’‚", "'‘’"), ("«»", "«»"), ("`", "`'")];

/// What quotes around a word mean.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Quotes {
    /// Quotes are ordinary characters.
    Kept,
    /// Quotes are stripped from the word, which may then hold spaces.
    Removed,
}

impl Document {
    pub(crate) fn new(path: &Path, text: String) -> Self {
        Self { path: path.into(), text, line_marks: OnceLock::new() }
    }

    /// Reads a file in UTF-8, or in UTF-16 with a byte-order mark. All line endings become `\n`.
    pub(crate) fn read(path: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|cause| Error::read(path, cause))?;
        if bytes.len() as u64 > MAX_BYTES {
            let cause = "it is longer than the 256 MiB that a text file may be";
            return Err(Error::read(path, std::io::Error::other(cause)));
        }
        let (mut text, whole) = decode(bytes);
        if text.contains('\r') {
            text = text.replace("\r\n", "\n");
            text = text.replace('\r', "\n");
        }
        text.shrink_to_fit();
        let document = Self::new(path, text);
        let bad = document.text.find('\0').or((!whole).then_some(document.text.len()));
        match bad {
            Some(offset) => Err(document.error_at(
                offset,
                SyntaxProblem::Encoding.says(
                    "this is neither UTF-8 nor UTF-16 with a byte-order mark; save the file as UTF-8",
                ),
            )),
            None => Ok(document),
        }
    }

    pub(crate) fn text(&self) -> &str {
        &self.text
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// The length of the text, in bytes.
    pub(crate) fn text_bytes(&self) -> u64 {
        self.text.len() as u64
    }

    /// The directory that holds the file. Relative paths in the text start there.
    pub(crate) fn directory(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    /// The paths of the host files that the text names as `sources`, followed by its own path.
    pub(crate) fn inputs<'a>(
        &self,
        sources: impl Iterator<Item = &'a Path>,
    ) -> impl Iterator<Item = PathBuf> {
        sources.map(|source| self.directory().join(source)).chain([self.path.clone()])
    }

    /// Wraps `cause` in an error that names the file, and the line that holds `offset`.
    pub(crate) fn error_at(&self, offset: usize, cause: Error) -> Error {
        Error::Line { file: self.path.clone(), line: self.line_at(offset), cause: cause.into() }
    }

    /// A warning about `path` in the image that names the file, and the line that holds `offset`.
    pub(crate) fn warning_at(&self, offset: usize, concern: RuleConcern, path: &str) -> Warning {
        Warning::new(concern).at_path(path.as_bytes()).at_line(&self.path, self.line_at(offset))
    }

    /// The number of the line that holds `offset`, counted from 1.
    pub(crate) fn line_at(&self, offset: usize) -> usize {
        let ends = |bytes: &[u8]| memchr::memchr_iter(b'\n', bytes).count();
        let (text, offset) = (self.text.as_bytes(), offset.min(self.text.len()));
        let marks = self.line_marks.get_or_init(|| {
            let mut marks = vec![0];
            for block in text.chunks(LINE_MARK_BYTES) {
                marks.push(marks[marks.len() - 1] + ends(block));
            }
            marks
        });
        let mark = offset / LINE_MARK_BYTES;
        1 + marks[mark] + ends(&text[mark * LINE_MARK_BYTES..offset])
    }

    /// Calls `read` with the offset and the words of each line that has any, and adds the file and
    /// line to its errors. A word that starts with `#` begins a comment.
    pub(crate) fn for_each_row(
        &self,
        quotes: Quotes,
        mut read: impl FnMut(usize, &[&str]) -> Result<()>,
    ) -> Result<()> {
        let (mut offset, mut rows) = (0, 0);
        for line in lines(&self.text) {
            let result = words(line, quotes).and_then(|words| {
                if words.is_empty() {
                    return Ok(());
                }
                rows += 1;
                if rows > MAX_RULES {
                    let cause = format!("a file may have {MAX_RULES} rules; split it");
                    return Err(SyntaxProblem::TooLarge.says(cause));
                }
                read(offset, &words)
            });
            result.map_err(|cause| self.error_at(offset, cause))?;
            offset += line.len();
        }
        Ok(())
    }
}

/// The lines of `text`, each with the `\n` or `\r` that ends it.
fn lines(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let end = memchr::memchr2(b'\n', b'\r', text.as_bytes()).map_or(text.len(), |at| at + 1);
        let line;
        (line, text) = text.split_at(end);
        Some(line).filter(|line| !line.is_empty())
    })
}

/// The length of `text` up to its first whitespace.
fn word_len(text: &str) -> usize {
    // Nearly every word is ASCII and ends at a space, which is found without decoding characters.
    let (bytes, mut len) = (text.as_bytes(), 0);
    while let Some(b'!'..=b'~') = bytes.get(len) {
        len += 1;
    }
    match bytes.get(len) {
        None | Some(b' ') => len,
        Some(_) => text[len..].find(char::is_whitespace).map_or(text.len(), |more| len + more),
    }
}

/// Splits a line into words, up to its comment.
fn words(line: &str, quotes: Quotes) -> Result<Vec<&str>> {
    if line.len() > MAX_ROW_BYTES {
        return Err(SyntaxProblem::TooLarge.says("a line may have 2 MiB; shorten it"));
    }
    // Files that were joined with `cat` have a byte-order mark where each began, and text from a
    // web page may have a zero-width space.
    let is_blank = |c: char| c.is_whitespace() || matches!(c, '\u{FEFF}' | '\u{200B}');
    let (mut words, mut rest) = (Vec::new(), line.trim_matches(is_blank));
    while let Some(first) = rest.chars().next().filter(|&c| c != '#') {
        let quote =
            QUOTES.iter().find(|(open, _)| quotes == Quotes::Removed && open.contains(first));
        let (word, after) = match quote {
            Some((_, close)) => quoted(&rest[first.len_utf8()..], close)?,
            None => rest.split_at(word_len(rest)),
        };
        words.push(word);
        rest = after.trim_start();
    }
    Ok(words)
}

/// Splits `text`, which follows an opening quote, into the quoted word and the rest of the line.
/// The word ends at the first character of `close` that is followed by a blank or by nothing.
fn quoted<'a>(text: &'a str, close: &str) -> Result<(&'a str, &'a str)> {
    let ends = text.match_indices(|c| close.contains(c));
    let mut splits = ends.map(|(at, quote)| (&text[..at], &text[at + quote.len()..]));
    match splits.find(|(_, after)| after.chars().next().is_none_or(char::is_whitespace)) {
        Some(("", _)) => Err(Error::syntax("a field in quotes is empty; write `-` for none")),
        Some(split) => Ok(split),
        None => {
            Err(Error::syntax("a field starts with a quote and does not end with one; remove it"))
        }
    }
}
