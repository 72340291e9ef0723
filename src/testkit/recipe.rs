//! Reads a recipe: a manifest, with a description, transactions and damage.

use super::count::count;
use super::damage::Damage;
use super::entry::Entry;
use super::junk::{self, Junk};
use crate::document::{Document, Field};
use crate::{Error, Feature, OptionError, Options, Result, Uuid};
use std::collections::BTreeSet;

const KEYS: [&str; 8] =
    ["description", "filesystem", "random", "junk", "new_uuid", "entry", "transaction", "damage"];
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
    pub entries: Vec<Entry>,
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
}

fn each<T>(field: &Field<'_>, parse: impl Fn(&Field<'_>) -> Result<T>) -> Result<Vec<T>> {
    field.items("a list, or tables in double brackets")?.map(|item| parse(&item)).collect()
}

impl Recipe {
    pub(crate) fn parse(document: &Document) -> Result<Self> {
        let (mut recipe, mut uuid_offset) = (Self::default(), 0);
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
                "transaction" => recipe.transactions = each(&field, Transaction::parse)?,
                "damage" => recipe.damage = each(&field, Damage::parse)?,
                other => return Err(field.error(OptionError::unknown("key", other, KEYS))),
            }
        }
        let has = |feature| recipe.options.features.has(feature);
        if recipe.new_uuid.is_some()
            && (!has(Feature::MetadataCsumSeed) || has(Feature::HasJournal))
        {
            let problem = "`new_uuid` needs feature metadata_csum_seed, and no journal";
            return Err(document.error_at(uuid_offset, Error::syntax(problem)));
        }
        match recipe.transactions.iter().rev().skip(1).find(|transaction| !transaction.committed) {
            Some(early) => Err(document.error_at(
                early.offset,
                Error::syntax("only the last transaction can be uncommitted"),
            )),
            None => Ok(recipe),
        }
    }
}

impl Transaction {
    fn parse(table: &Field<'_>) -> Result<Self> {
        let mut fields = table.fields(["entry", "revoke", "committed"].into_iter())?;
        let paths = |list: &Field<'_>| each(list, |path| path.string().map(String::from));
        Ok(Self {
            offset: table.offset(),
            entries: fields.optional("entry", |list| each(list, Entry::parse))?.unwrap_or_default(),
            revoke: fields.optional("revoke", paths)?.unwrap_or_default(),
            committed: fields.optional("committed", Field::boolean)?.unwrap_or(true),
        })
    }
}
