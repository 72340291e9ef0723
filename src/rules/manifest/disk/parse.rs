//! Reads the tables of a manifest that describe a disk, and refuses all that is wrong whatever the
//! content.

use super::{BlobSpec, DiskSpec, Files, Given, Holding, Length, MAX_BYTES, PartitionSpec, Seal};
use crate::diag::error::choose;
use crate::document::{Field, Fields};
use crate::partition::arrange::{ALIGNMENT, SECTOR};
use crate::partition::{gpt, mbr};
use crate::rules::manifest::rule::Rule;
use crate::rules::manifest::template::index_of;
use crate::util::Escaped;
use crate::{Error, Options, PartitionType, Result, Source, SyntaxProblem, TableKind};
use std::path::{Path, PathBuf};
use uuid::Uuid;

/// The most partitions and the most blobs. A new GPT has this many entries.
const MAX_ITEMS: usize = gpt::ENTRIES as usize;
const MAX_ALIGN: u64 = 1 << 30;
/// A hybrid MBR keeps one of its four entries for the GPT.
const MAX_IN_HYBRID: usize = 3;
/// The name by which systemd-sysupdate knows a spare slot. Several partitions may have it.
const SPARE: &str = "_empty";

const DISK_KEYS: [&str; 5] = ["table", "size", "sector_size", "align", "seed"];
const PARTITION_KEYS: [&str; 15] = [
    "name",
    "type",
    "mbr_type",
    "size",
    "offset",
    "uuid",
    "flags",
    "image",
    "dm_verity",
    "mount",
    "sources",
    "filesystem",
    "entry",
    "device_table",
    "file_contexts",
];
/// Those that an edit takes.
const CONTENT_KEYS: [&str; 6] =
    ["name", "sources", "filesystem", "entry", "device_table", "file_contexts"];
const KINDS: [(&str, TableKind); 3] =
    [("gpt", TableKind::Gpt), ("mbr", TableKind::Mbr), ("hybrid", TableKind::Hybrid)];
const FLAGS: [(&str, u64); 6] = [
    ("bootable", gpt::BOOTABLE),
    ("required", 1),
    ("no-block-io", 1 << 1),
    ("grow-fs", 1 << 59),
    ("read-only", gpt::READ_ONLY),
    ("no-auto", 1 << 63),
];

fn refuse<T>(field: &Field<'_>, message: impl Into<String>) -> Result<T> {
    Err(field.error(SyntaxProblem::Key(field.key().into()).says(message)))
}

/// A size or an offset that is a multiple of `unit`.
fn bytes(field: &Field<'_>, unit: u64) -> Result<Given<u64>> {
    match field.size()? {
        bytes if bytes > MAX_BYTES => Err(field.expected("32 PiB at most")),
        bytes if !bytes.is_multiple_of(unit) => Err(field.expected(&format!(
            "whole sectors of {unit} bytes, such as {}",
            bytes.next_multiple_of(unit)
        ))),
        bytes => Ok((bytes, field.line())),
    }
}

/// What `read` makes of each member of a list. One value stands for a list of one.
fn list<T>(field: Option<Field<'_>>, read: impl Fn(&Field<'_>) -> Result<T>) -> Result<Vec<T>> {
    match field {
        Some(field) if field.value().is_array() => {
            field.items("a list")?.map(|item| read(&item)).collect()
        }
        field => field.iter().map(read).collect(),
    }
}

fn host_path(field: &Field<'_>, directory: &Path) -> Result<Given<PathBuf>> {
    match field.string()? {
        "" => Err(field.expected("the path of a file")),
        text => Ok((directory.join(text), field.line())),
    }
}

/// The members of `[[partition]]` or `[[blob]]`.
fn members<'a>(field: Option<&Field<'a>>) -> Result<Vec<Field<'a>>> {
    let Some(field) = field else { return Ok(Vec::new()) };
    let all = Vec::from_iter(field.items(&format!("written as [[{}]]", field.key()))?);
    match all.get(MAX_ITEMS) {
        Some(extra) => Err(extra.error(
            SyntaxProblem::TooLarge.says(format!("a disk may have {MAX_ITEMS} of these at most")),
        )),
        None => Ok(all),
    }
}

impl DiskSpec {
    /// The keys at the top of a manifest that this reads.
    pub(in crate::rules::manifest) const TABLES: [&str; 3] = ["disk", "partition", "blob"];

    /// Reads those of `tables`, if there are any. Relative paths start at `directory`.
    pub(in crate::rules::manifest) fn parse(
        tables: &[Field<'_>],
        directory: &Path,
    ) -> Result<Option<Self>> {
        let Some(first) = tables.first() else { return Ok(None) };
        let [disk, partitions, blobs] =
            Self::TABLES.map(|key| tables.iter().find(|it| it.key() == key));
        let mut spec = Self {
            line: first.line(),
            kind: TableKind::Gpt,
            sector: SECTOR,
            align: ALIGNMENT,
            size: None,
            seed: None,
            partitions: Vec::new(),
            blobs: Vec::new(),
            first_of_layout: disk.or(blobs).map(|table| (table.key().into(), table.line())),
        };
        disk.map_or(Ok(()), |table| spec.read_disk(table.fields(DISK_KEYS.into_iter())?))?;
        let mut trees = Vec::new();
        for table in members(partitions)? {
            let mut fields = table.fields(PARTITION_KEYS.into_iter())?;
            if let Some(field) = fields.left.iter().find(|it| !CONTENT_KEYS.contains(&it.key())) {
                spec.first_of_layout.get_or_insert((field.key().into(), field.line()));
            }
            trees.push(fields.take("dm_verity"));
            spec.read_partition(fields, directory)?;
        }
        if spec.partitions.is_empty() {
            return refuse(first, "a disk needs a [[partition]]; add one");
        }
        for (index, field) in trees.iter().enumerate() {
            field.iter().try_for_each(|field| spec.read_seal(index, field))?;
        }
        for table in members(blobs)? {
            let mut fields = table.fields(["source", "offset"].into_iter())?;
            let source = host_path(&fields.need("source")?, directory)?;
            spec.blobs.push(BlobSpec { source, offset: bytes(&fields.need("offset")?, 1)? });
        }
        spec.complete().map(|()| Some(spec))
    }

    fn read_disk(&mut self, mut fields: Fields<'_, '_>) -> Result<()> {
        self.kind = fields.optional("table", |it| it.choice(&KINDS))?.unwrap_or(self.kind);
        if let Some(field) = fields.take("sector_size") {
            self.sector = field.size()?;
            if ![SECTOR, 4096].contains(&self.sector) {
                return Err(field.expected("512 or 4096"));
            }
        }
        if let Some(field) = fields.take("align") {
            self.align = bytes(&field, self.sector)?.0;
            if !(1..=MAX_ALIGN).contains(&self.align) {
                return Err(field.expected("from one sector to 1G"));
            }
        }
        self.size = fields.optional("size", |field| bytes(field, self.sector))?;
        self.seed = fields.optional("seed", Field::as_argument)?;
        Ok(())
    }

    fn read_partition(&mut self, mut fields: Fields<'_, '_>, directory: &Path) -> Result<()> {
        let line = fields.table.line();
        let name = fields.optional("name", |field| self.name(field))?.unwrap_or_default();
        let (kind, byte) =
            fields.optional("type", |field| self.kind_of(field))?.unwrap_or_default();
        let listed = fields.optional("mbr_type", |field| match self.kind {
            TableKind::Hybrid => mbr_type(field)?.ok_or_else(|| field.expected("like \"0x0c\"")),
            _ => Err(field.expected("left out unless the table is hybrid; use `type`")),
        })?;
        let length = fields.optional("size", |field| self.length(field))?;
        let partition = PartitionSpec {
            name,
            kind,
            mbr_type: listed.or(byte),
            is_in_mbr: listed.is_some() || self.kind == TableKind::Mbr,
            offset: fields.optional("offset", |field| bytes(field, self.sector))?,
            length: length.unwrap_or((Length::OfContent, line.clone())),
            uuid: fields.optional("uuid", |field| self.uuid(field))?,
            flags: fields.take("flags").map(|field| self.flags(field)).transpose()?,
            holding: holding(fields, directory)?,
            seal: None,
            line,
        };
        self.partitions.push(partition);
        Ok(())
    }

    fn name(&self, field: &Field<'_>) -> Result<String> {
        let name = field.string()?;
        if name.encode_utf16().count() > gpt::MAX_NAME || name.contains('\0') {
            Err(field.expected("36 characters at most, none of which is NUL"))
        } else if ![SPARE, ""].contains(&name) && self.partitions.iter().any(|it| it.name == name) {
            let name = Escaped(name.as_bytes());
            refuse(field, format!("an earlier partition is named `{name}` too; rename one"))
        } else {
            Ok(name.into())
        }
    }

    /// The type in a GPT, and the one in an MBR if it is given as that.
    fn kind_of(&self, field: &Field<'_>) -> Result<(Option<PartitionType>, Option<u8>)> {
        let byte = mbr_type(field)?;
        let kind = match byte {
            Some(byte) => PartitionType::of_mbr_type(byte),
            None => {
                Some(PartitionType::parse("type", field.string()?).map_err(|it| field.error(it))?)
            }
        };
        match self.kind {
            TableKind::Mbr if byte.or_else(|| kind?.mbr_type()).is_none() => {
                Err(field.expected("a type that an MBR has, such as \"0x83\""))
            }
            TableKind::Gpt | TableKind::Hybrid if kind.is_none() => {
                Err(field.expected("a type that a GPT has, by its name or its GUID"))
            }
            _ => Ok((kind, byte)),
        }
    }

    fn length(&self, field: &Field<'_>) -> Result<Given<Length>> {
        let length = match field.value().as_str() {
            Some("auto") => Length::OfContent,
            Some("rest") if self.partitions.iter().any(|it| it.length.0 == Length::Rest) => {
                return refuse(
                    field,
                    "an earlier partition takes the rest; give one of them a size",
                );
            }
            Some("rest") => Length::Rest,
            Some("min") => {
                return refuse(
                    field,
                    "min is a size of a filesystem; move it to [partition.filesystem]",
                );
            }
            _ => match bytes(field, self.sector)?.0 {
                0 => return Err(field.expected("at least one sector")),
                len => Length::Exact(len),
            },
        };
        Ok((length, field.line()))
    }

    fn uuid(&self, field: &Field<'_>) -> Result<Uuid> {
        match Uuid::try_parse(field.string()?).ok().filter(|uuid| !uuid.is_nil()) {
            _ if self.kind == TableKind::Mbr => {
                Err(field.expected("left out in an MBR, which has none for a partition"))
            }
            None => Err(field.expected("a UUID such as 0b6fe4a1-52d3-4c4e-9a57-3f1c2d8e7b90")),
            Some(uuid) if self.partitions.iter().any(|it| it.uuid == Some(uuid)) => {
                refuse(field, "an earlier partition has this UUID too; change one")
            }
            Some(uuid) => Ok(uuid),
        }
    }

    fn flags(&self, field: Field<'_>) -> Result<u64> {
        const FORM: &str = "names of flags, or numbers of bits from 0 to 63";
        let bits = list(Some(field), |item| {
            let bit = match item.value().as_str() {
                Some(name) => {
                    choose("flag", &name.replace('_', "-"), FLAGS).map_err(|it| item.error(it))?
                }
                None => 1u64.checked_shl(item.integer(FORM)?).ok_or_else(|| item.expected(FORM))?,
            };
            match self.kind == TableKind::Mbr && bit != gpt::BOOTABLE {
                true => Err(item.expected("only \"bootable\" in an MBR")),
                false => Ok(bit),
            }
        })?;
        Ok(bits.into_iter().fold(0, |all, bit| all | bit))
    }

    fn read_seal(&mut self, index: usize, field: &Field<'_>) -> Result<()> {
        let names = self.partitions.iter().map(|it| it.name.as_str());
        let seal = match (field.value().as_bool(), field.value().as_str()) {
            (Some(false), _) => return Ok(()),
            (Some(true), _) => Seal::Appended,
            (_, Some(name)) => Seal::Apart(field.locate(index_of(names, name))?),
            (None, None) => return Err(field.expected("true, or the name of a partition")),
        };
        if !matches!(self.partitions[index].holding, Holding::Image(_) | Holding::Files(_)) {
            return refuse(
                field,
                "this partition holds nothing to hash; give it files or an `image`",
            );
        }
        if let Seal::Apart(other) = seal {
            let kind = self.partitions[index].kind.and_then(PartitionType::for_hash_tree);
            let other = &mut self.partitions[other];
            if !matches!(other.holding, Holding::Nothing) {
                let name = Escaped(other.name.as_bytes());
                return refuse(
                    field,
                    format!("partition `{name}` holds something else; name an empty one"),
                );
            }
            other.holding = Holding::TreeOf(index);
            other.kind = other.kind.or(kind);
        }
        self.partitions[index].seal = Some(seal);
        Ok(())
    }

    /// Does what needs every partition to have been read.
    fn complete(&mut self) -> Result<()> {
        let problem = |it: &PartitionSpec, key: &str, message: &str| -> Error {
            it.line.error(SyntaxProblem::Key(key.into()).says(message))
        };
        if self.kind == TableKind::Hybrid {
            if self.partitions.iter().all(|it| !it.is_in_mbr) {
                let listable = |it: &&mut PartitionSpec| {
                    it.mbr_type.is_some() || it.kind.is_none_or(|kind| kind.mbr_type().is_some())
                };
                let first = self.partitions.iter_mut().filter(listable).take(MAX_IN_HYBRID);
                first.for_each(|it| it.is_in_mbr = true);
            }
            let mut listed = self.partitions.iter().filter(|it| it.is_in_mbr).peekable();
            if listed.peek().is_none() {
                let message = "a hybrid MBR needs a partition to list; give one an `mbr_type`";
                return Err(problem(&self.partitions[0], "mbr_type", message));
            } else if let Some(extra) = listed.nth(MAX_IN_HYBRID) {
                let message = "a hybrid MBR lists three partitions at most; remove an `mbr_type`";
                return Err(problem(extra, "mbr_type", message));
            }
        }
        let is_unsized = |it: &&PartitionSpec| {
            matches!((&it.holding, it.length.0), (Holding::Nothing, Length::OfContent))
        };
        match self.partitions.iter().find(is_unsized) {
            Some(it) => Err(problem(
                it,
                "size",
                "this partition holds nothing; give it files, or in a new disk it needs a `size`",
            )),
            None => Ok(()),
        }
    }
}

/// The type of an MBR, if the value has the form of one.
fn mbr_type(field: &Field<'_>) -> Result<Option<u8>> {
    const FORM: &str = "from \"0x01\" to \"0xff\"";
    let byte = match field.value().as_str().map(|text| text.split_at_checked(2)) {
        Some(Some(("0x" | "0X", digits))) => {
            u8::from_str_radix(digits, 16).map_err(|_| field.expected(FORM))?
        }
        Some(_) => return Ok(None),
        // A decimal 83 would be taken for 0x53.
        None if field.value().as_integer().is_some_and(|it| it.radix() == 16) => {
            field.integer(FORM)?
        }
        None => return Err(field.expected("text in quotes, such as \"linux\" or \"0x83\"")),
    };
    if byte == 0 {
        Err(field.expected(FORM))
    } else if byte == mbr::PROTECTIVE || mbr::EXTENDED.contains(&byte) {
        Err(field
            .expected("another type; the table makes its extended and protective entries itself"))
    } else {
        Ok(Some(byte))
    }
}

/// Reads the keys that say what a partition holds, which are all that are left.
fn holding(mut fields: Fields<'_, '_>, directory: &Path) -> Result<Holding> {
    match (fields.take("image"), fields.left.first()) {
        (Some(_), Some(other)) => return Err(other.expected("left out when there is an `image`")),
        (Some(image), None) => return host_path(&image, directory).map(Holding::Image),
        (None, None) => return Ok(Holding::Nothing),
        (None, Some(_)) => {}
    }
    fields.optional("filesystem", |table| Options::default().apply_table(table))?;
    let mount = fields.optional("mount", |field| match field.string()? {
        path if path.starts_with('/') => Ok((path.trim_end_matches('/').into(), field.line())),
        _ => Err(field.expected("a path that starts with a slash")),
    })?;
    let sources = list(fields.take("sources"), |item| {
        host_path(item, directory)?;
        Ok((Source::parse_in(directory, item.string()?), item.line()))
    })?;
    let mut paths = |key| list(fields.take(key), |item| host_path(item, directory));
    let (device_tables, file_contexts) = (paths("device_table")?, paths("file_contexts")?);
    let rules = fields.optional("entry", |field| {
        let entries = field.items("written as [[partition.entry]]")?;
        entries.map(|entry| Rule::parse(entry.fields(Rule::keys())?)).collect()
    })?;
    let rules = rules.unwrap_or_default();
    Ok(Holding::Files(Files { mount, sources, device_tables, file_contexts, rules }.into()))
}
