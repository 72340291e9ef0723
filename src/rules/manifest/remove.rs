//! Removes what a pattern matches, as a rule with `remove = true` does.

use super::find::Finder;
use crate::source::pattern::{self, quoted};
use crate::{Pattern, Result, SyntaxProblem, Tree};

impl Tree {
    /// Removes every name that a pattern from [`Pattern::path`] matches, and everything below it.
    /// Symlinks are followed up to the first wildcard, but not at the end of the path.
    ///
    /// ```
    /// use ext4img::{Node, Pattern, Tree};
    ///
    /// let mut tree = Tree::new();
    /// tree.insert("/lib", Node::symlink("usr/lib"))?;
    /// tree.insert("/usr/lib/libz.a", Node::file(""))?;
    /// tree.remove_matching(&Pattern::path("/lib/*.a")?)?;
    /// assert!(tree.get("/usr/lib/libz.a").is_none());
    /// # Ok::<(), ext4img::Error>(())
    /// ```
    ///
    /// # Errors
    /// The pattern must match something other than the root.
    pub fn remove_matching(&mut self, pattern: &Pattern) -> Result<()> {
        let text = pattern.as_str();
        let is_rooted = text.starts_with('/') || text.trim_end_matches('/').contains('/');
        // A name such as `[` needs no escape.
        if is_rooted && self.get(text).is_some_and(|n| n.is_directory() || !text.ends_with('/')) {
            return self.remove(text);
        }
        let from_root = if is_rooted { text.into() } else { format!("**/{text}") };
        let (mut finder, mut found) = (Finder::default(), Vec::new());
        for glob in pattern::rooted(&from_root)? {
            found.extend(finder.matches(&glob, self));
        }
        if found.is_empty() {
            return Err(SyntaxProblem::Path(text.into())
                .says(format!("`{}` matches nothing to remove", quoted(text))));
        }
        found.iter().for_each(|found| self.unlink(found.dir, &found.name));
        Ok(())
    }
}
