//! A document read as rows of words.

use super::{Document, MAX_RULES};
use crate::{Error, Result, SyntaxProblem};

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
