//! A `[[damage]]` of a recipe: one kind of damage to one structure.

use super::editor::Editor;
use super::harm::{Harm, KINDS, Kind, Target};
use crate::document::Field;
use crate::ext::format::units::{Group, InodeNumber};
use crate::rules::manifest::change;
use crate::util::bytes::put;
use crate::util::json::{Json, object};
use crate::util::text::hex;
use crate::{Error, Result, SyntaxProblem};

#[derive(Clone, Debug)]
pub(crate) struct Damage {
    /// Its byte offset in the recipe.
    pub offset: usize,
    name: String,
    kind: Kind,
    path: Option<String>,
    /// For `shared-block`, the other file, whose first block this one gets too.
    with: Option<String>,
    group: Group,
    /// Whether the checksum is made right afterwards.
    checksum_is_right: bool,
    /// An offset in the structure and the bytes for it, in place of the usual harm.
    given: Option<(usize, Vec<u8>)>,
}

impl Damage {
    pub(crate) fn parse(table: &Field<'_>) -> Result<Self> {
        let mut fields = table
            .fields(["kind", "path", "with", "group", "checksum", "offset", "bytes"].into_iter())?;
        let name = fields.need("kind")?;
        let kind = name.choice(KINDS)?;
        let mut text = |wanted: bool, key| {
            wanted.then(|| fields.need(key)?.string().map(String::from)).transpose()
        };
        let path = text(!matches!(kind, Kind::Superblock | Kind::Descriptor), "path")?;
        let with = text(kind == Kind::SharedBlock, "with")?;
        let group = if kind == Kind::Descriptor {
            fields.optional("group", |f| f.integer("a group's number"))?
        } else {
            None
        };
        let checksum_is_right = fields
            .optional("checksum", |field| field.choice(&[("right", true), ("wrong", false)]))?;
        let given = match fields.take("bytes") {
            Some(bytes) => {
                Some((fields.need("offset")?.integer("a number of bytes")?, change::bytes(&bytes)?))
            }
            None => None,
        };
        if let Some(field) = fields.left.first() {
            return Err(field.expected("left out of this damage"));
        }
        let (name, group) = (name.string()?.into(), Group(group.unwrap_or(0)));
        Ok(Self {
            offset: table.offset(),
            name,
            kind,
            path,
            with,
            group,
            checksum_is_right: checksum_is_right.unwrap_or(true),
            given,
        })
    }

    /// Does the damage, and says what was done where.
    pub(crate) fn apply(&self, editor: &mut Editor<'_>) -> Result<Json> {
        let lookup =
            |path: &Option<String>| path.as_deref().map(|path| editor.lookup(path)).transpose();
        let (number, with) = (lookup(&self.path)?, lookup(&self.with)?);
        let mut target = Target {
            editor,
            group: self.group,
            path: self.path.as_deref().unwrap_or("/"),
            inode: number.unwrap_or(InodeNumber::ROOT),
            with: with.unwrap_or(InodeNumber::ROOT),
        };
        let mut harm = target.usual_harm(self.kind)?;
        if let Some((offset, bytes)) = self.given.clone() {
            harm = Harm { offset, bytes, effect: "the recipe's bytes", ..harm };
        }
        let Harm { structure, offset: at, bytes, effect } = harm;
        if !self.checksum_is_right && !editor.has_checksum(structure) {
            return Err(SyntaxProblem::NeedsFeature(crate::Feature::MetadataCsum)
                .says("a wrong checksum needs feature metadata_csum"));
        }
        let (start, len) = editor.locate(structure);
        let old = match editor.bytes(structure).get(at..at.saturating_add(bytes.len())) {
            None => {
                return Err(Error::syntax(format!(
                    "the structure has {len} bytes; lower `offset`, or give fewer"
                )));
            }
            Some(old) if *old == *bytes => {
                return Err(Error::syntax("the structure already holds these bytes; give others"));
            }
            Some(old) => hex(old),
        };
        put(editor.bytes(structure), at, &*bytes);
        if self.checksum_is_right {
            editor.repair_checksum(structure);
        }
        let offset = start + at as u64;
        Ok(object! {
            "kind": self.name.as_str(),
            "description": effect,
            "checksum": if self.checksum_is_right { "right" } else { "wrong" },
            "path": self.path.as_deref(),
            "inode": number.map(|number| number.0),
            "block": offset / editor.fs.geometry.block_size.bytes(),
            "offset": offset,
            "old_hex": old,
            "new_hex": hex(&bytes),
        })
    }
}
