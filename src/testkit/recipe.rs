//! Reads a recipe: a manifest, with a description, transactions and damage.

use super::count::count;
use super::damage::Damage;
use super::entry::Entry;
use super::junk::{self, Junk};
use super::places::GroupTables;
use crate::document::{Document, Field};
use crate::{Error, Feature, OptionError, Options, Result, Uuid};
use std::collections::BTreeSet;

const KEYS: [&str; 12] = [
    "description",
    "filesystem",
    "random",
    "junk",
    "new_uuid",
    "first_meta_bg",
    "short_superblock",
    "entry",
    "tables",
    "journal",
    "transaction",
    "damage",
];
const MAX_RANDOM: u32 = 100_000;

#[derive(Clone, Debug, Default)]
pub(crate) struct Recipe {
    pub description: String,
    pub options: Options,
    /// How many random entries come first.
    pub random: Option<u32>,
    pub junk: BTreeSet<Junk>,
    /// The UUID that the filesystem is given after its checksums have been made.
    pub new_uuid: Option<Uuid>,
    /// Whether the fields that revision 0 lacks are zeros, and not the values that it implies.
    pub has_short_superblock: bool,
    pub entries: Vec<Entry>,
    pub tables: Vec<GroupTables>,
    pub journal: Journal,
    pub transactions: Vec<Transaction>,
    pub damage: Vec<Damage>,
}

#[derive(Clone, Debug)]
pub(crate) struct Transaction {
    /// Its byte offset in the recipe.
    pub offset: usize,
    pub entries: Vec<Entry>,
    /// Files whose blocks are logged with junk, and then revoked.
    pub revoke: Vec<String>,
    pub committed: bool,
    /// Whether it is left from an earlier pass around the log: whole, but with an old number.
    pub is_stale: bool,
}

/// The `[journal]` of a recipe: where its transactions lie, and in which form.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Journal {
    /// Its byte offset in the recipe.
    pub offset: usize,
    /// `s_first`, `s_start` and `s_sequence`.
    pub first: Option<u32>,
    pub start: Option<u32>,
    pub sequence: Option<u32>,
    pub has_short_checksums: bool,
}

impl Journal {
    fn parse(table: &Field<'_>) -> Result<Self> {
        let mut fields = table.fields(["first", "start", "sequence", "checksum"].into_iter())?;
        let mut number = |key| fields.optional(key, |field| count(field, 1, u32::MAX));
        let (first, start, sequence) = (number("first")?, number("start")?, number("sequence")?);
        let is_v2 = fields.optional("checksum", |it| it.choice(&[("v2", true), ("v3", false)]))?;
        Ok(Self {
            offset: table.offset(),
            first,
            start,
            sequence,
            has_short_checksums: is_v2 == Some(true),
        })
    }
}

fn each<T>(field: &Field<'_>, parse: impl Fn(&Field<'_>) -> Result<T>) -> Result<Vec<T>> {
    field.items("a list, or tables in double brackets")?.map(|item| parse(&item)).collect()
}

impl Recipe {
    pub(crate) fn parse(document: &Document) -> Result<Self> {
        let (mut recipe, mut uuid_offset, mut first_meta_group) = (Self::default(), 0, None);
        let mut short_offset = 0;
        for field in document.root()? {
            match field.key() {
                "description" => recipe.description = field.string()?.into(),
                "filesystem" => recipe.options.apply_table(&field)?,
                "random" => recipe.random = Some(count(&field, 1, MAX_RANDOM)?),
                "junk" => recipe.junk = junk::parse(&field)?,
                "new_uuid" => {
                    let uuid = field.string()?.parse().map_err(|_| field.expected("a UUID"))?;
                    (recipe.new_uuid, uuid_offset) = (Some(uuid), field.offset());
                }
                "entry" => recipe.entries = each(&field, Entry::parse)?,
                "first_meta_bg" => {
                    first_meta_group = Some((count(&field, 1, 1 << 20)?, field.offset()))
                }
                "short_superblock" => {
                    (recipe.has_short_superblock, short_offset) =
                        (field.boolean()?, field.offset());
                }
                "tables" => recipe.tables = each(&field, GroupTables::parse)?,
                "journal" => recipe.journal = Journal::parse(&field)?,
                "transaction" => recipe.transactions = each(&field, Transaction::parse)?,
                "damage" => recipe.damage = each(&field, Damage::parse)?,
                other => return Err(field.error(OptionError::unknown("key", other, KEYS))),
            }
        }
        recipe.options.first_meta_group = first_meta_group.map_or(0, |(blocks, _)| blocks);
        let has = |feature| recipe.options.features.has(feature);
        if recipe.new_uuid.is_some()
            && (!has(Feature::MetadataCsumSeed) || has(Feature::HasJournal))
        {
            let problem = "`new_uuid` needs feature metadata_csum_seed, and no journal";
            return Err(document.error_at(uuid_offset, Error::syntax(problem)));
        }
        if let Some((_, offset)) = first_meta_group.filter(|_| !has(Feature::MetaBg)) {
            return Err(
                document.error_at(offset, Error::syntax("`first_meta_bg` needs feature meta_bg"))
            );
        } else if recipe.has_short_superblock && !recipe.options.revision_0 {
            let problem = "`short_superblock` needs revision = 0 in [filesystem]";
            return Err(document.error_at(short_offset, Error::syntax(problem)));
        } else if recipe.journal != Journal::default() && recipe.transactions.is_empty() {
            let problem = "[journal] says how transactions are logged; add a [[transaction]]";
            return Err(document.error_at(recipe.journal.offset, Error::syntax(problem)));
        }
        match recipe.transactions.iter().rev().skip(1).find(|transaction| !transaction.committed) {
            Some(early) => Err(document.error_at(
                early.offset,
                Error::syntax("only the last transaction can be uncommitted or stale"),
            )),
            None => Ok(recipe),
        }
    }
}

impl Transaction {
    fn parse(table: &Field<'_>) -> Result<Self> {
        let mut fields = table.fields(["entry", "revoke", "committed", "stale"].into_iter())?;
        let paths = |list: &Field<'_>| each(list, |path| path.string().map(String::from));
        let is_stale = fields.switch("stale")?;
        Ok(Self {
            offset: table.offset(),
            is_stale,
            entries: fields.optional("entry", |list| each(list, Entry::parse))?.unwrap_or_default(),
            revoke: fields.optional("revoke", paths)?.unwrap_or_default(),
            committed: fields.optional("committed", Field::boolean)?.unwrap_or(true) && !is_stale,
        })
    }
}
