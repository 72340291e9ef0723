//! Manifests and profiles: a `[filesystem]` table of options, and `[[entry]]` rules.

mod apply;
pub(crate) mod change;
pub(crate) mod rule;
mod symbolic_mode;
pub(crate) mod value;

use crate::document::{Document, Field};
use crate::{OptionError, Options, Result, Tree};
use rule::Rule;
use std::path::{Path, PathBuf};

/// Options for a filesystem, and rules that add, change and remove the entries of a tree.
/// `docs/manifest.md` describes the format.
///
/// ```
/// use ext4img::{Manifest, Options, Tree};
///
/// let text = r#"
///     [filesystem]
///     label = "root"
///
///     [[entry]]
///     path = "/dev/console"
///     type = "char"
///     major = 5
///     minor = 1
/// "#;
/// let manifest = Manifest::parse("image.toml", text)?;
/// let (mut options, mut tree) = (Options::default(), Tree::new());
/// manifest.configure(&mut options)?;
/// manifest.apply(&mut tree)?;
/// assert!(tree.get("/dev/console").is_some());
/// # Ok::<(), ext4img::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Manifest {
    document: Document,
    has_options: bool,
    rules: Vec<Rule>,
}

impl Manifest {
    /// Reads a file, in UTF-8 or in UTF-16 with a byte-order mark.
    ///
    /// # Errors
    /// A mistake is reported with its line.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        Self::new(Document::read(path.as_ref())?)
    }

    /// Reads text as if it were the file at `path`, from whose folder `source` paths start.
    ///
    /// # Errors
    /// A mistake is reported with its line.
    pub fn parse(path: impl AsRef<Path>, text: impl Into<String>) -> Result<Self> {
        Self::new(Document::new(path.as_ref(), text.into()))
    }

    fn new(document: Document) -> Result<Self> {
        let (mut has_options, mut rules) = (false, Vec::new());
        for field in document.root()? {
            match field.key() {
                "filesystem" => {
                    Options::default().apply_table(&field)?;
                    has_options = true;
                }
                "entry" => {
                    for entry in field.items("written as [[entry]]")? {
                        rules.push(Rule::parse(entry.fields(Rule::keys())?)?);
                    }
                }
                other => {
                    return Err(field.error(OptionError::unknown(
                        "table",
                        other,
                        ["filesystem", "entry"],
                    )));
                }
            }
        }
        Ok(Self { document, has_options, rules })
    }

    /// Applies the `[filesystem]` table.
    ///
    /// # Errors
    /// A mistake is reported with its line.
    pub fn configure(&self, options: &mut Options) -> Result<()> {
        self.options()?.map_or(Ok(()), |table| options.apply_table(&table))
    }

    /// The profile that the `[filesystem]` table starts from, if it names one.
    pub(crate) fn base(&self) -> Result<Option<Options>> {
        self.options()?.map_or(Ok(None), |table| Options::base_of_table(&table))
    }

    /// Applies the rest of that table.
    pub(crate) fn amend(&self, options: &mut Options) -> Result<()> {
        self.options()?.map_or(Ok(()), |table| options.apply_keys(&table))
    }

    /// Its own file, and the files of the host that its entries take content from.
    pub(crate) fn inputs(&self) -> impl Iterator<Item = PathBuf> {
        self.document.inputs(self.rules.iter().filter_map(Rule::source))
    }

    fn options(&self) -> Result<Option<Field<'_>>> {
        let fields = if self.has_options { self.document.root()? } else { Vec::new() };
        Ok(fields.into_iter().find(|field| field.key() == "filesystem"))
    }

    /// Applies the entries, in order.
    ///
    /// # Errors
    /// A rule that matches nothing or cannot be carried out is reported with its line.
    pub fn apply(&self, tree: &mut Tree) -> Result<()> {
        let folder = self.document.folder();
        let at_line = |rule: &Rule, cause| self.document.error_at(rule.offset, cause);
        self.rules
            .iter()
            .try_for_each(|rule| rule.apply(tree, folder).map_err(|cause| at_line(rule, cause)))
    }
}
