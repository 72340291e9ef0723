//! The JSON documents of a new container image.

use crate::ext::read::FileType;
use crate::job::extract::changes::Changes;
use crate::job::extract::listing::{Body, Listing};
use crate::job::extract::tar::members;
use crate::source::container::Digest;
use crate::source::container::oci::{CONFIG_TYPE, INDEX_TYPE, MANIFEST_TYPE};
use crate::util::{Json, calendar, object};
use crate::{ContainerImage, Platform, Result};
use std::fmt;

const TAG_KEY: &str = "org.opencontainers.image.ref.name";

/// A reference to a blob.
pub(super) struct Descriptor {
    pub media_type: String,
    pub digest: Digest,
    pub size: u64,
    pub annotations: Json,
}

impl Descriptor {
    pub(super) fn new(digest: Digest, size: u64) -> Self {
        Self { media_type: String::new(), digest, size, annotations: Json::Null }
    }

    fn json(&self, media_type: &str) -> Json {
        let mut json =
            object! { "mediaType": media_type, "digest": self.digest.as_str(), "size": self.size };
        if matches!(self.annotations, Json::Object(_)) {
            json.set("annotations", self.annotations.clone());
        }
        json
    }
}

/// An image's configuration. All that is not about its layers stays as it was read.
pub(super) struct Configuration(Json);

impl Configuration {
    pub(super) fn of_image(image: &ContainerImage) -> Self {
        Self(image.document())
    }

    /// The same with the layers and the history of another image, or with none.
    pub(super) fn with_layers_of(mut self, image: Option<&ContainerImage>) -> Self {
        let other = image.map(ContainerImage::document).unwrap_or_default();
        ["rootfs", "history"].into_iter().for_each(|key| self.0.set(key, other.get(key).clone()));
        self
    }

    /// One with no layers and no entry point.
    pub(super) fn for_files(listing: &Listing<'_>, platform: Option<&Platform>) -> Result<Self> {
        let mut json = match platform {
            Some(platform) => platform.json(),
            None => object! { "architecture": architecture(listing)?, "os": "linux" },
        };
        json.set("config", object! {});
        Ok(Self(json))
    }

    /// `date` is in seconds since 1970. A layer without one keeps the image's.
    pub(super) fn add_layer(&mut self, diff_id: &Digest, date: Option<i64>) {
        let mut diff_ids = self.0.get("rootfs").get("diff_ids").items().to_vec();
        let mut history = self.0.get("history").items().to_vec();
        // Tools pair layers with the steps that are not empty, so each needs one.
        let steps = history.iter().filter(|it| !matches!(it.get("empty_layer"), Json::Bool(true)));
        history.extend((steps.count()..diff_ids.len()).map(|_| object! {}));
        let created = match (date, self.0.get("created").as_str()) {
            (None, Some(created)) => created.into(),
            (date, _) => format!("{}Z", calendar::date(date.unwrap_or(0)).replace(' ', "T")),
        };
        diff_ids.push(diff_id.as_str().into());
        history.push(object! { "created": &*created, "created_by": "ext4img extract" });
        self.0.set("created", created);
        self.0.set("rootfs", object! { "type": "layers", "diff_ids": diff_ids });
        self.0.set("history", history);
    }

    pub(super) fn platform(&self) -> Json {
        let given = |key| Some((key, self.0.get(key).as_str()?));
        Json::object(["architecture", "os", "variant"].into_iter().filter_map(given))
    }
}

impl fmt::Display for Configuration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The date of a layer: `source_date_epoch`, or else the time of its newest member, if it has any.
pub(super) fn date(
    (listing, changes): (&Listing<'_>, &Changes),
    source_date_epoch: Option<u64>,
) -> Result<Option<i64>> {
    /// A document's year has four digits.
    const END_OF_9999: i64 = 253_402_300_799;
    let mut date = source_date_epoch.map(|epoch| i64::try_from(epoch).unwrap_or(i64::MAX));
    for index in members(listing, Some(changes)).filter(|_| source_date_epoch.is_none()) {
        date = date.max(Some(listing.open(index)?.inode.mtime.seconds()));
    }
    Ok(date.map(|date| date.clamp(0, END_OF_9999)))
}

/// The processor of the first ELF program, by its name in OCI. Programs in a `bin` or an `sbin` count
/// first, and without any program it is amd64.
fn architecture(listing: &Listing<'_>) -> Result<&'static str> {
    let items = &listing.items;
    let files = || listing.indexes().filter(|&index| items[index].file_type == FileType::Regular);
    let is_in_bin = |&index: &usize| matches!(&*items[items[index].parent].name, b"bin" | b"sbin");
    for index in files().filter(is_in_bin).chain(files()) {
        let (opened, mut header) = (listing.open(index)?, [0; 20]);
        if let Body::File(file) = &opened.body
            && opened.inode.mode & 0o111 != 0
            && opened.inode.size >= header.len() as u64
        {
            listing.read_at((index, file), 0, &mut header)?;
        }
        if let Some(name) = elf_architecture(header) {
            return Ok(name);
        }
    }
    Ok("amd64")
}

fn elf_architecture(header: [u8; 20]) -> Option<&'static str> {
    let [0x7F, b'E', b'L', b'F', class, order, .., first, second] = header else { return None };
    let (is_64, is_little) = (class == 2, order == 1);
    let machine = if is_little { [second, first] } else { [first, second] };
    Some(match (u16::from_be_bytes(machine), is_64, is_little) {
        (3, ..) => "386",
        (8, false, false) => "mips",
        (8, false, true) => "mipsle",
        (8, true, false) => "mips64",
        (8, true, true) => "mips64le",
        (20, ..) => "ppc",
        (21, _, false) => "ppc64",
        (21, _, true) => "ppc64le",
        (22, ..) => "s390x",
        (40, ..) => "arm",
        (62, ..) => "amd64",
        (183, ..) => "arm64",
        (243, true, _) => "riscv64",
        (258, ..) => "loong64",
        _ => return None,
    })
}

pub(super) fn manifest(config: &Descriptor, layers: &[Descriptor]) -> Json {
    object! {
        "schemaVersion": 2u32,
        "mediaType": MANIFEST_TYPE,
        "config": config.json(CONFIG_TYPE),
        "layers": Json::from_iter(layers.iter().map(|layer| layer.json(&layer.media_type))),
    }
}

/// The index of a layout, in which `tag` names this manifest and no other. All else stays.
pub(super) fn index(old: Option<Json>, manifest: &Descriptor, tag: &str, platform: Json) -> Json {
    let mut index =
        old.unwrap_or_else(|| object! { "schemaVersion": 2u32, "mediaType": INDEX_TYPE });
    let mut entries = index.get("manifests").items().to_vec();
    let has_tag = |entry: &Json| entry.get("annotations").get(TAG_KEY).as_str() == Some(tag);
    let place = entries.iter().position(has_tag).unwrap_or(entries.len());
    entries.retain(|entry| !has_tag(entry));
    let mut entry = manifest.json(MANIFEST_TYPE);
    entry.set("annotations", Json::object([(TAG_KEY, tag)]));
    entry.set("platform", platform);
    entries.insert(place, entry);
    index.set("manifests", entries);
    index
}

/// The `manifest.json` of a docker archive.
pub(super) fn docker_manifest(
    config: &Descriptor,
    layers: &[Descriptor],
    name: Option<&str>,
) -> Json {
    let image = object! {
        "Config": config.digest.blob_name(),
        "RepoTags": Json::from_iter(name),
        "Layers": Json::from_iter(layers.iter().map(|layer| layer.digest.blob_name())),
    };
    vec![image].into()
}
