//! An `[[entry]]` of a recipe: a rule as in a manifest, with more keys that control its form on
//! disk.

use super::content::{self, Generated, Rng};
use super::count::count;
use super::draft::{Draft, Promise};
use super::places::{self, Places};
use super::touch::{self, Deferred, Touch, Unlink};
use crate::document::Field;
use crate::ext::format::{dirent, xattr};
use crate::ext::plan::inventory::{Override, XattrLocation};
use crate::rules::manifest::change::{self, Change};
use crate::rules::manifest::rule::{Action, FileData, Rule};
use crate::util::fit;
use crate::{Error, Kind, Node, Result, Tree};
use std::path::Path;

const DIRECTORY_KEYS: [&str; 3] = ["levels", "collisions", "empty_leaves"];
const OTHER_KEYS: [&str; 10] = [
    "repeat",
    "name",
    "generation",
    "name_length",
    "target_length",
    "xattr_lengths",
    "xattrs_in",
    "deleted",
    "orphan",
    "sha256",
];

const XATTR_LOCATIONS: &[(&str, XattrLocation)] = &[
    ("inode", XattrLocation::Inode),
    ("block", XattrLocation::Block),
    ("own-inode", XattrLocation::OwnInode),
];
/// The longest symlink target that Linux makes.
const MAX_TARGET: usize = 4095;
/// The most pairs of colliding names. The search takes longer with each pair.
const MAX_COLLISIONS: usize = 200;
const MAX_REPEAT: usize = 1_000_000;

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    rule: Rule,
    repeat: u32,
    name_length: usize,
    target_length: Option<usize>,
    file: Option<Generated>,
    levels: Option<usize>,
    collisions: Option<usize>,
    xattrs: Option<XattrLocation>,
    unlink: Option<Unlink>,
    /// Takes the place of the last name in the path.
    name: Option<Vec<u8>>,
    generation: u32,
    touch: Option<Touch>,
    places: Places,
    empty_leaves: usize,
    is_hashed: bool,
}

/// Reads a table of attribute names and lengths. Each value is seeded by its name alone.
fn seeded_xattrs(table: &Field<'_>) -> Result<Vec<Change>> {
    let change = |field: Field<'_>| {
        let value = Rng::new([0, 0], field.key()).bytes(count(&field, 0, xattr::MAX_VALUE)?);
        Ok(Change::Xattr(field.key().into(), Some(value)))
    };
    table.table()?.into_iter().map(change).collect()
}

fn raw_name(field: &Field<'_>) -> Result<Vec<u8>> {
    let name = change::bytes(field)?;
    let is_name =
        !matches!(&*name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0);
    is_name
        .then_some(name)
        .ok_or_else(|| field.expected("one name, with no slash and no zero byte"))
}

/// Gives the node at `path` another name in the same directory.
fn rename(tree: &mut Tree, path: &str, name: &[u8]) -> Result<()> {
    let parent = path.trim_end_matches('/').rsplit_once('/').map_or("", |(parent, _)| parent);
    let found = tree.find(path.as_bytes()).zip(tree.directory_at(parent.as_bytes()));
    tree.remove(path)?;
    found.into_iter().for_each(|(id, directory)| tree.link(directory, name.into(), id));
    Ok(())
}

impl Entry {
    pub(crate) fn parse(table: &Field<'_>) -> Result<Self> {
        let mut fields = table.fields(
            Rule::keys()
                .chain(content::KEYS)
                .chain(DIRECTORY_KEYS)
                .chain(OTHER_KEYS)
                .chain(touch::KEYS)
                .chain(places::KEYS),
        )?;
        let given = |key: &str| fields.left.iter().find(|field| field.key() == key);
        let kind = given("type").and_then(|field| field.value().as_str()).map(String::from);
        let (is, has) = (|name| kind.as_deref() == Some(name), |key| given(key).is_some());
        let generated =
            is("file") && content::KEYS.into_iter().any(has) && !has("content") && !has("source");
        // Keys that do not suit the type are left in `fields`, so that `Rule::parse` refuses them.
        let mut number = |suits: bool, key, min, max| {
            if suits { fields.optional(key, |f| count(f, min, max)) } else { Ok(None) }
        };
        let (levels, collisions) = (
            number(is("dir"), "levels", 1, 3)?,
            number(is("dir"), "collisions", 1, MAX_COLLISIONS)?,
        );
        let empty_leaves = number(levels.is_some(), "empty_leaves", 0, MAX_REPEAT)?.unwrap_or(0);
        let target_length = number(is("symlink"), "target_length", 1, MAX_TARGET)?;
        let name_length = number(kind.is_some(), "name_length", 1, dirent::MAX_NAME)?.unwrap_or(0);
        let repeat = number(true, "repeat", 1, MAX_REPEAT)?.map_or(1, fit);
        let file = generated.then(|| Generated::parse(&mut fields)).transpose()?;
        let (mut xattrs, mut lengths, mut unlink) = (None, Vec::new(), None);
        let (mut name, mut generation, mut touch) = (None, 0, None);
        if kind.is_some() {
            name = fields.optional("name", raw_name)?;
            generation = fields.optional("generation", |it| count(it, 0, u32::MAX))?.unwrap_or(0);
            touch = Touch::parse(&mut fields)?;
            xattrs = fields.optional("xattrs_in", |field| field.choice(XATTR_LOCATIONS))?;
            lengths = fields.optional("xattr_lengths", seeded_xattrs)?.unwrap_or_default();
        }
        let has_inode = kind.is_some() && !is("hardlink");
        let places = if has_inode { Places::parse(&mut fields)? } else { Places::default() };
        let is_hashed = !generated || fields.optional("sha256", Field::boolean)?.unwrap_or(true);
        if kind.is_some() && !is("dir") {
            if fields.switch("orphan")? {
                unlink = Some(Unlink::Orphan);
            } else if fields.switch("deleted")? {
                unlink = Some(Unlink::Deleted);
            }
        }
        let mut rule = Rule::parse(fields)?;
        rule.changes.extend(lengths);
        if repeat > 1 && !rule.path.contains("{n}") {
            return Err(table.error(Error::syntax("a repeated entry needs {n} in its path")));
        }
        let has_shape = file.as_ref().is_some_and(|it| it.extents.or(it.depth).is_some());
        let needs_path = has_shape
            || levels.is_some()
            || unlink.is_some()
            || touch.is_some()
            || !places.is_empty()
            || !is_hashed;
        if name.is_some() && (needs_path || repeat > 1) {
            return Err(table.error(Error::syntax(
                "`name` goes with no `repeat`, shape, place, deletion or further time; \
                 make a plain entry, and give the name to a hard link",
            )));
        }
        Ok(Self {
            name,
            generation,
            touch,
            places,
            empty_leaves,
            is_hashed,
            rule,
            repeat,
            name_length,
            target_length,
            file,
            levels,
            collisions,
            xattrs,
            unlink,
        })
    }

    pub(crate) fn offset(&self) -> usize {
        self.rule.offset
    }

    pub(crate) fn source(&self) -> Option<&Path> {
        self.rule.source()
    }

    /// How many nodes it makes.
    pub(crate) fn nodes(&self) -> u64 {
        let each = match self.rule.action {
            Action::Add(_) | Action::AddFile { .. } => 1 + 2 * self.collisions.unwrap_or(0),
            _ => 0,
        };
        u64::from(self.repeat) * each as u64
    }

    pub(crate) fn is_orphan(&self) -> bool {
        self.unlink == Some(Unlink::Orphan)
    }

    pub(crate) fn apply(&self, draft: &mut Draft, directory: &Path) -> Result<()> {
        let width = (self.repeat - 1).to_string().len();
        let colliding = (self.collisions)
            .map(|pairs| content::colliding_names(&draft.hasher, pairs, self.name_length));
        for n in 0..self.repeat {
            let mut rule = self.rule.clone();
            rule.path = rule.path.replace("{n}", &format!("{n:0width$}"));
            // With `collisions`, `name_length` applies to the colliding names and not to the
            // directory.
            if self.collisions.is_none() {
                let name_len = rule.path.rsplit('/').next().map_or(0, str::len);
                rule.path += &"x".repeat(self.name_length.saturating_sub(name_len));
            }
            let mut forced =
                Override { depth: self.levels.map(|levels| levels - 1), ..Override::default() };
            match (&mut rule.action, &self.file, self.target_length) {
                (Action::AddFile { data, size }, Some(file), _) => {
                    let (content, generated) = file.make(&rule.path, *size, draft)?;
                    (*data, forced) = (FileData::Generated(content), generated);
                }
                (Action::Add(Kind::Symlink(target)), _, Some(len)) => {
                    *target = target.iter().copied().cycle().take(len).collect()
                }
                _ => {}
            }
            rule.apply(&mut draft.tree, directory)?;
            draft.weigh(&rule.path)?;
            for name in colliding.iter().flatten() {
                let path = format!("{}/{name}", rule.path);
                draft.tree.insert(&path, Node::file(""))?;
                draft.weigh(&path)?;
            }
            let (xattrs, generation, empty_leaves) =
                (self.xattrs, self.generation, self.empty_leaves);
            let forced = Override { xattrs, generation, empty_leaves, ..forced };
            self.note(draft, rule.path.clone(), self.places.add_to(forced, n, draft.disk)?)?;
            self.name.iter().try_for_each(|name| rename(&mut draft.tree, &rule.path, name))?;
        }
        Ok(())
    }

    /// Records the overrides, promises and unlinking for the node that has just been made at
    /// `path`.
    fn note(&self, draft: &mut Draft, path: String, forced: Override) -> Result<()> {
        if forced != Override::default() {
            draft.overrides.nodes.extend(draft.tree.find(path.as_bytes()).map(|id| (id, forced)));
        }
        draft.unhashed.extend((!self.is_hashed).then(|| path.clone()));
        let file = self.file.as_ref();
        let promises = [
            file.and_then(|file| file.extents).map(Promise::Extents),
            file.and_then(|file| file.depth).map(Promise::Depth),
            self.levels.map(Promise::Levels),
            (!self.places.is_empty()).then_some(Promise::Places),
        ];
        let offset = self.offset();
        for action in promises.into_iter().flatten() {
            draft.promises.push(Deferred { offset, path: path.clone(), action });
        }
        draft.touches.extend(self.touch.map(|action| Deferred {
            offset,
            path: path.clone(),
            action,
        }));
        draft.unlinks.extend(self.unlink.map(|action| Deferred { offset, path, action }));
        Ok(())
    }
}
