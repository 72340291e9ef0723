//! Text files that people type: their encodings, their rows, and errors that name a line.

mod field;

pub use field::{Field, Fields};

use crate::{Error, Result};
use std::io::Read;
use std::path::{Path, PathBuf};

/// The largest text file that is read.
const MAX_BYTES: u64 = 256 << 20;

/// A file's text, and its name for messages.
#[derive(Clone, Debug)]
pub struct Document {
    path: PathBuf,
    text: String,
}

impl Document {
    pub fn new(path: &Path, text: String) -> Self {
        Self { path: path.into(), text }
    }

    /// Reads UTF-8, or UTF-16 with a byte-order mark.
    pub fn read(path: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|cause| Error::read(path, cause))?;
        if bytes.len() as u64 > MAX_BYTES {
            let cause = "it is longer than the 256 MiB that a text file may be";
            return Err(Error::read(path, std::io::Error::other(cause)));
        }
        let (text, whole) = decode(&bytes);
        let document = Self::new(path, text.replace("\r\n", "\n").replace('\r', "\n"));
        let bad = document.text.find('\0').or((!whole).then_some(document.text.len()));
        match bad {
            Some(offset) => Err(document.error_at(
                offset,
                Error::syntax(
                    "this is neither UTF-8 nor UTF-16 with a byte-order mark; save the file as UTF-8",
                ),
            )),
            None => Ok(document),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Where the paths that it gives start.
    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    /// The files that it names by `sources`, and its own.
    pub fn inputs<'a>(
        &self,
        sources: impl Iterator<Item = &'a Path>,
    ) -> impl Iterator<Item = PathBuf> {
        sources.map(|source| self.folder().join(source)).chain([self.path.clone()])
    }

    /// Places an error on the line that holds a byte of the text.
    pub fn error_at(&self, offset: usize, cause: Error) -> Error {
        let line = 1 + self.lines_before(offset);
        Error::Line { file: self.path.clone(), line, cause: cause.into() }
    }

    fn lines_before(&self, offset: usize) -> usize {
        self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
    }

    /// Gives `read` the offset and the words of each line that has any, and places its errors.
    /// A word that starts with `#` begins a comment.
    pub fn for_each_row(&self, mut read: impl FnMut(usize, &[&str]) -> Result<()>) -> Result<()> {
        let mut offset = 0;
        for line in self.text.split_inclusive(['\n', '\r']) {
            // Files that were joined with `cat` have a byte-order mark where each began.
            let words = line.trim_start_matches('\u{FEFF}').split_whitespace();
            let words: Vec<_> = words.take_while(|word| !word.starts_with('#')).collect();
            if !words.is_empty() {
                read(offset, &words).map_err(|cause| self.error_at(offset, cause))?;
            }
            offset += line.len();
        }
        Ok(())
    }
}

/// The text up to the first bytes that are not valid, and whether that is all of it.
fn decode(bytes: &[u8]) -> (String, bool) {
    let (unit, rest): (fn([u8; 2]) -> u16, _) = match bytes {
        [0xFF, 0xFE, rest @ ..] => (u16::from_le_bytes, rest),
        [0xFE, 0xFF, rest @ ..] => (u16::from_be_bytes, rest),
        _ => {
            let bytes = bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(bytes);
            let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            return (valid.into(), valid.len() == bytes.len());
        }
    };
    let units = rest.as_chunks().0.iter().copied().map(unit);
    let text: String = char::decode_utf16(units).map_while(|c| c.ok()).collect();
    let whole = text.encode_utf16().count() * 2 == rest.len();
    (text, whole)
}
