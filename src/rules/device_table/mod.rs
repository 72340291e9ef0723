//! Device tables, as Buildroot's makedevs and genext2fs read them.

mod rule;

use super::capabilities;
use super::growth::Growth;
use crate::document::{Document, Quotes};
use crate::source::accounts::Accounts;
use crate::{Error, Result, SyntaxProblem, Tree};
use rule::Line;
use std::path::Path;

/// The most entries that the ranges of one table may make: as many as there are minor numbers.
const MAX_RANGE_ENTRIES: u64 = 1 << 20;
/// The most bytes that the paths of those entries may have together.
const MAX_RANGE_BYTES: u64 = 512 << 20;

/// Lines that add devices and directories to a tree, and set owners, modes and capabilities.
/// The format is that of Buildroot's makedevs: `name type mode uid gid major minor start inc count`.
///
/// ```
/// use ext4img::{DeviceTable, Tree};
///
/// let text = "
///     /dev      d 755 0 0 - -  - - -
///     /dev/ttyS c 660 0 5 4 64 0 1 4
/// ";
/// let mut tree = Tree::new();
/// DeviceTable::parse("devices.txt", text)?.apply(&mut tree)?;
/// assert!(tree.get("/dev/ttyS3").is_some());
/// # Ok::<(), ext4img::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct DeviceTable {
    /// The text, which has been checked. It is parsed again as it is applied, because the parsed
    /// lines of a long table would take several times its memory.
    pub(super) document: Document,
}

impl DeviceTable {
    /// Reads a file, in UTF-8 or in UTF-16 with a byte-order mark.
    ///
    /// # Errors
    /// A mistake is reported with its line.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        Self::new(Document::read(path.as_ref())?)
    }

    /// Reads text as if it were the file at `path`.
    ///
    /// # Errors
    /// A mistake is reported with its line.
    pub fn parse(path: impl AsRef<Path>, text: impl Into<String>) -> Result<Self> {
        Self::new(Document::new(path.as_ref(), text.into()))
    }

    /// Checks every line, so that a mistake is reported before any source is read.
    fn new(document: Document) -> Result<Self> {
        let (mut follows_file, mut in_ranges, mut range_bytes) = (false, 0, 0);
        document.for_each_row(Quotes::Removed, |_, words| {
            let rule = match Line::parse(words)? {
                Line::Rule(rule) => rule,
                Line::Capabilities(clauses) => return check_capabilities(&clauses, follows_file),
            };
            follows_file = rule.is_for_files();
            let count = rule.range.map_or(0, |range| u64::from(range.count));
            in_ranges += count;
            range_bytes += count * rule.path.len() as u64;
            if in_ranges > MAX_RANGE_ENTRIES {
                return Err(SyntaxProblem::TooLarge.says(format!(
                    "the ranges of a table may make {MAX_RANGE_ENTRIES} entries, and these make \
                     {in_ranges}; lower the count"
                )));
            }
            if range_bytes > MAX_RANGE_BYTES {
                return Err(SyntaxProblem::TooLarge.says(
                    "the paths that the ranges of a table make may have 512 MiB; lower the count",
                ));
            }
            Ok(())
        })?;
        Ok(Self { document })
    }

    /// Applies the lines, in order.
    ///
    /// # Errors
    /// A line that matches nothing or cannot be carried out is reported with its number.
    pub fn apply(&self, tree: &mut Tree) -> Result<()> {
        let mut accounts = Accounts::default();
        let mut growth = Growth::new(tree, self.document.text_bytes());
        // The nodes that the latest rule added or changed.
        let mut nodes = Vec::new();
        self.document.for_each_row(Quotes::Removed, |offset, words| match Line::parse(words)? {
            Line::Rule(rule) => {
                if let Some(concern) = rule.concern(tree) {
                    tree.warn(self.document.warning_at(offset, concern, rule.path));
                }
                crate::diag::cancel::check()?;
                nodes = rule.apply(tree, &mut accounts, &mut growth)?;
                Ok(())
            }
            Line::Capabilities(clauses) => rule::amend_capabilities(tree, &nodes, &clauses),
        })
    }
}

/// Checks the clauses of an `|xattr` line, and that the rule above it is one for regular files.
fn check_capabilities(clauses: &str, follows_file: bool) -> Result<()> {
    if !follows_file {
        Err(Error::syntax("`|xattr` must follow a line of type f or F; move it"))
    } else if clauses.is_empty() {
        Err(Error::syntax("`|xattr` needs a capability, such as cap_net_raw+ep"))
    } else {
        capabilities::parse(clauses).map(drop)
    }
}
