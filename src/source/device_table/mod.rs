//! Device tables, as Buildroot's makedevs and genext2fs read them.

mod apply;
mod rule;

use crate::document::{Document, Quotes};
use crate::source::accounts::Accounts;
use crate::source::growth::Growth;
use crate::{Error, Result, Tree};
use rule::Rule;
use std::path::Path;

/// The most entries that the ranges of one table may make: as many as there are minor numbers.
const MAX_RANGE_ENTRIES: u64 = 1 << 20;
/// The most bytes that the paths of those entries may have together.
const MAX_RANGE_BYTES: u64 = 512 << 20;

/// Lines that add devices and directories to a tree, and set owners, modes and capabilities.
/// `docs/rules.md` describes the format.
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
    document: Document,
    rules: Vec<Rule>,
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

    fn new(document: Document) -> Result<Self> {
        let (mut rules, mut in_ranges, mut range_bytes) = (Vec::<Rule>::new(), 0, 0);
        document.for_each_row(Quotes::Removed, |offset, words| {
            if let ["|xattr", clauses @ ..] = words {
                return match rules.last_mut() {
                    Some(rule) if rule.is_for_files() => rule.add_grant(offset, clauses),
                    _ => Err(Error::syntax("`|xattr` must follow a line of type f or F; move it")),
                };
            }
            let rule = Rule::parse(offset, words)?;
            let count = rule.range.map_or(0, |range| u64::from(range.count));
            in_ranges += count;
            range_bytes += count * rule.path.len() as u64;
            if in_ranges > MAX_RANGE_ENTRIES {
                return Err(Error::syntax(format!(
                    "the ranges of a table may make {MAX_RANGE_ENTRIES} entries, and these make \
                     {in_ranges}; lower the count"
                )));
            }
            if range_bytes > MAX_RANGE_BYTES {
                return Err(Error::syntax(
                    "the paths that the ranges of a table make may have 512 MiB; lower the count",
                ));
            }
            rules.push(rule);
            Ok(())
        })?;
        rules.shrink_to_fit();
        Ok(Self { document, rules })
    }

    /// Applies the lines, in order.
    ///
    /// # Errors
    /// A line that matches nothing or cannot be carried out is reported with its number.
    pub fn apply(&self, tree: &mut Tree) -> Result<()> {
        let at_line = |offset| move |cause| self.document.error_at(offset, cause);
        let (mut accounts, mut growth) = (Accounts::default(), Growth::new(tree));
        for rule in &self.rules {
            if let Some(concern) = rule.concern(tree) {
                tree.warn(self.document.warning_at(rule.offset, concern, &rule.path));
            }
            let nodes =
                rule.apply(tree, &mut accounts, &mut growth).map_err(at_line(rule.offset))?;
            for grant in &rule.grants {
                grant.apply(tree, &nodes).map_err(at_line(grant.offset))?;
            }
        }
        Ok(())
    }
}
