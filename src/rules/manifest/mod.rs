//! Manifests and profiles: a `[filesystem]` table of options, `[[entry]]` rules, and the tables of a
//! disk.

mod apply;
pub(crate) mod change;
pub(crate) mod disk;
mod find;
pub(crate) mod mode;
pub(crate) mod rule;
pub(crate) mod template;

use crate::diag::memory::{Memory, Work};
use crate::document::{Document, Excerpt, Field, Line, MAX_RULES};
use crate::source::pattern::spans_directories;
use crate::{Error, OptionError, Options, Result, SyntaxProblem, Tree};
use apply::Run;
use disk::DiskSpec;
use rule::{FileData, Rule};
use std::borrow::Cow;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use template::Placeholders;

/// The most keys that set attributes, in all entries of a file.
const MAX_CHANGES: usize = 1 << 22;

/// Options for a filesystem, and rules that add, change and remove the entries of a tree.
///
/// It is TOML. The `[filesystem]` table has the keys of [`Options::set`](crate::Options::set). Each
/// `[[entry]]` has a `path`. With a `type` it adds an entry, and without one it changes or removes
/// the entries that the path matches as a glob. An unknown key is an error that names its line.
///
/// With `[[partition]]` tables it describes a whole disk, which a [`Job`](crate::Job) builds, or the
/// changes that an edit makes to several partitions.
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
    document: Arc<Document>,
    /// The part of the text that holds every table but the entries, if there is any.
    head: Option<Arc<Excerpt>>,
    /// The index of the partition whose options and entries these are.
    partition: Option<usize>,
    disk: Option<Box<DiskSpec>>,
    rules: Vec<Rule>,
    /// An estimate of the memory that the text and the rules take, in bytes.
    memory: u64,
}

impl Manifest {
    /// Reads a file, in UTF-8 or in UTF-16 with a byte-order mark.
    ///
    /// # Errors
    /// A mistake is reported with its line.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        Self::new(Document::read(path.as_ref())?)
    }

    /// Reads text as if it were the file at `path`, from whose directory `source` paths start.
    ///
    /// # Errors
    /// A mistake is reported with its line.
    pub fn parse(path: impl AsRef<Path>, text: impl Into<String>) -> Result<Self> {
        Self::new(Document::new(path.as_ref(), text.into()))
    }

    fn new(document: Document) -> Result<Self> {
        let (mut head, mut disk, mut rules, mut changes) = (None, None, Vec::new(), 0);
        let (estimate, mut memory, mut counted) =
            (Memory::new(Work::RuleFile), document.text_bytes(), 0);
        document.for_each_excerpt("entry", |excerpt| {
            let (mut has_options, mut of_disk) = (false, Vec::new());
            for field in document.fields_of(&excerpt)? {
                match field.key() {
                    "filesystem" => {
                        Options::default().apply_table(&field)?;
                        has_options = true;
                    }
                    "entry" => {
                        for entry in field.items("written as [[entry]]")? {
                            let rule = Rule::parse(entry.fields(Rule::keys())?)?;
                            changes += rule.changes.len();
                            memory += rule.memory();
                            rules.push(rule);
                            entry.locate(check_size(rules.len(), changes))?;
                            entry.locate(
                                estimate.take(memory - std::mem::replace(&mut counted, memory)),
                            )?;
                        }
                    }
                    key if DiskSpec::TABLES.contains(&key) => of_disk.push(field),
                    other => {
                        let known = ["filesystem", "entry"].into_iter().chain(DiskSpec::TABLES);
                        return Err(field.error(OptionError::unknown("table", other, known)));
                    }
                }
            }
            if has_options || !of_disk.is_empty() {
                disk = DiskSpec::parse(&of_disk, document.directory())?.map(Box::new);
                drop(of_disk);
                head = Some(Arc::new(excerpt));
            }
            Ok(())
        })?;
        // The first entries are in the head, with the options, and that excerpt was read last.
        rules.sort_unstable_by_key(|rule| rule.offset);
        rules.shrink_to_fit();
        Ok(Self { document: document.into(), head, partition: None, disk, rules, memory })
    }

    /// Whether it describes a whole disk.
    pub fn describes_disk(&self) -> bool {
        self.disk.is_some()
    }

    pub(crate) fn disk(&self) -> Option<&DiskSpec> {
        self.disk.as_deref()
    }

    /// Whether it, or one of its partitions, may look into many directories.
    pub(crate) fn searches_the_tree(&self) -> bool {
        let partitions = self.disk.iter().flat_map(|it| &it.partitions);
        self.all_rules().any(|it| it.recursive || spans_directories(&it.path))
            || partitions.filter_map(|it| it.files()).any(|it| !it.file_contexts.is_empty())
    }

    /// The options and entries of one partition of its disk, as a manifest of their own.
    pub(crate) fn of_partition(&self, index: usize) -> Self {
        let files = self.disk().and_then(|disk| disk.partitions[index].files());
        Self {
            document: self.document.clone(),
            head: self.head.clone(),
            partition: Some(index),
            disk: None,
            rules: files.map(|files| files.rules.clone()).unwrap_or_default(),
            memory: self.memory,
        }
    }

    /// Whether it has options or entries outside its partitions.
    pub(crate) fn has_own_changes(&self) -> bool {
        !self.rules.is_empty() || !matches!(self.options(), Ok(None))
    }

    /// Its rules, and then those of its partitions.
    fn all_rules(&self) -> impl Iterator<Item = &Rule> {
        self.rules.iter().chain(self.disk().into_iter().flat_map(DiskSpec::rules))
    }

    /// The content that stands in it, for each entry that has any.
    pub(crate) fn contents(&self) -> impl Iterator<Item = Cow<'_, [u8]>> {
        self.all_rules().filter_map(|rule| match rule.data()? {
            FileData::Bytes(bytes) => Some(bytes.into()),
            FileData::Template(template) => Some(template.spelling().into()),
            _ => None,
        })
    }

    /// The keys of the `[filesystem]` table, as flags spell them.
    pub(crate) fn keys(&self) -> Result<Vec<(String, Line)>> {
        let fields = self.options()?.map_or(Ok(Vec::new()), |table| table.table())?;
        Ok(fields.iter().map(|field| (field.key().replace('_', "-"), field.line())).collect())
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

    /// Applies the keys of the `[filesystem]` table other than `profile`.
    pub(crate) fn amend(&self, options: &mut Options) -> Result<()> {
        self.options()?.map_or(Ok(()), |table| options.apply_keys(&table))
    }

    /// The host files that it names, and its own file.
    pub(crate) fn inputs(&self) -> impl Iterator<Item = PathBuf> {
        let of_disk = self.disk().into_iter().flat_map(DiskSpec::inputs);
        self.document.inputs(self.all_rules().filter_map(Rule::source)).chain(of_disk)
    }

    fn options(&self) -> Result<Option<Field<'_>>> {
        let Some(excerpt) = &self.head else { return Ok(None) };
        let mut fields = self.document.fields_of(excerpt)?;
        if let Some(index) = self.partition {
            let all = fields.iter().find(|field| field.key() == "partition");
            let own =
                all.map(|all| all.items("a list")).transpose()?.and_then(|mut it| it.nth(index));
            fields = own.map_or(Ok(Vec::new()), |own| own.table())?;
        }
        Ok(fields.into_iter().find(|field| field.key() == "filesystem"))
    }

    /// Refuses a manifest of a disk, where one tree is made.
    pub(crate) fn refuse_disk(&self) -> Result<()> {
        let message = "this describes a whole disk, and one filesystem is made here; give a \
                       manifest without [disk], [[partition]] and [[blob]]";
        self.disk().map_or(Ok(()), |disk| Err(disk.line.error(Error::syntax(message))))
    }

    /// Applies the entries, in order.
    ///
    /// # Errors
    /// A rule that matches nothing or cannot be carried out is reported with its line. A manifest
    /// that [describes a disk](Self::describes_disk) is refused.
    pub fn apply(&self, tree: &mut Tree) -> Result<()> {
        self.refuse_disk()?;
        self.apply_with(tree, &Placeholders::default())
    }

    pub(crate) fn apply_with(&self, tree: &mut Tree, placeholders: &Placeholders) -> Result<()> {
        let mut run = Run::new(tree, self.document.directory(), placeholders, self.memory);
        for (index, rule) in self.rules.iter().enumerate() {
            crate::diag::cancel::check()?;
            for concern in apply::concerns(rule, tree) {
                tree.warn(self.document.warning_at(rule.offset, concern, &rule.path));
            }
            run.apply(rule, &self.rules[index..], tree).map_err(|cause| match cause {
                Error::Line { .. } => cause,
                _ => self.document.error_at(rule.offset, cause),
            })?;
        }
        Ok(())
    }
}

fn check_size(rules: usize, changes: usize) -> Result<()> {
    if rules > MAX_RULES || changes > MAX_CHANGES {
        return Err(SyntaxProblem::TooLarge.says(format!(
            "a manifest may have {MAX_RULES} entries, which set {MAX_CHANGES} attributes; use \
             globs, or give the files as an archive"
        )));
    }
    Ok(())
}
