//! Matches a text against many patterns at about the cost of one.

use super::{Flaw, Glob, LiteralIndex, Pattern, Tally, compile, delimited};
use crate::{Result, SyntaxProblem};

/// Trying one glob costs about as much as searching this many bytes for literals.
const BYTES_PER_TRY: usize = 4;

/// The alternatives of many patterns, with an index of their literal text.
pub(crate) struct PatternSet {
    globs: Vec<Glob>,
    index: LiteralIndex,
}

impl PatternSet {
    pub(crate) fn new(patterns: &[Pattern]) -> Result<Self> {
        let (mut globs, mut from_braces) = (Vec::new(), Tally::default());
        for pattern in patterns {
            let alternatives = compile(&pattern.typed, pattern.subject)?;
            if alternatives.len() > 1 {
                alternatives.iter().for_each(|glob| from_braces.add(glob.len));
            }
            if from_braces.is_too_large() {
                return Err(SyntaxProblem::TooLarge
                    .says(format!("in all patterns together, {}", Flaw::TooLarge)));
            }
            globs.extend(alternatives);
        }
        let index = LiteralIndex::new(globs.len(), globs.iter().map(Glob::literals).enumerate());
        Ok(Self { globs, index })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.globs.is_empty()
    }

    /// Whether any pattern matches `text`, which is a name or a path that starts with `/`.
    /// `is_directory` is called only if the answer depends on it.
    pub(crate) fn matches(&self, text: &[u8], is_directory: impl FnOnce() -> bool) -> bool {
        let mut if_directory = false;
        let mut accept = |glob: &Glob| {
            let matches = glob.matches(text);
            if_directory |= matches;
            matches && !glob.directories_only
        };
        let found = match self.globs.len() * BYTES_PER_TRY <= text.len() {
            true => self.globs.iter().any(accept),
            false => self.index.any(&delimited(text), |number| accept(&self.globs[number])),
        };
        found || (if_directory && is_directory())
    }
}
