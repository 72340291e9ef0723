//! Shell-style patterns over paths and names that need not be UTF-8.

use crate::tree::host::as_path;
use crate::{Error, Result};
use globset::{GlobBuilder, GlobMatcher};

/// A shell-style pattern, with `*`, `?`, `[...]` and `{a,b}`.
#[derive(Clone, Debug)]
pub struct Pattern {
    typed: String,
    matcher: GlobMatcher,
}

impl Pattern {
    /// A pattern over paths in an image, where only `**` crosses directories. With a slash before
    /// its end it starts at the root; without one it matches a name at any depth.
    ///
    /// # Errors
    /// Brackets and braces must be closed.
    pub fn path(pattern: &str) -> Result<Self> {
        let trimmed = pattern.trim_end_matches('/');
        if !trimmed.contains('/') {
            return Self::compile(&format!("/**/{trimmed}"), pattern, true);
        }
        Self::rooted(trimmed)
    }

    /// A pattern over paths that always starts at the root.
    pub(crate) fn rooted(pattern: &str) -> Result<Self> {
        let relative = pattern.strip_prefix("./").unwrap_or(pattern).trim_matches('/');
        Self::compile(&format!("/{relative}"), pattern, true)
    }

    /// A pattern over plain names, such as those of extended attributes.
    ///
    /// # Errors
    /// Brackets and braces must be closed.
    pub fn name(pattern: &str) -> Result<Self> {
        Self::compile(pattern, pattern, false)
    }

    fn compile(glob: &str, typed: &str, paths: bool) -> Result<Self> {
        let built = GlobBuilder::new(glob).literal_separator(paths).backslash_escape(true).build();
        let glob = built.map_err(|e| Error::syntax(format!("`{typed}`: {}", e.kind())))?;
        Ok(Self { typed: typed.into(), matcher: glob.compile_matcher() })
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.typed
    }

    /// Whether it matches a name, or a path that starts with `/`.
    pub(crate) fn matches(&self, text: &[u8]) -> bool {
        self.matcher.is_match(as_path(text))
    }
}
