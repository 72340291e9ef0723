//! Archives and a container image, written by other projects' crates. They hold what no directory on
//! Windows or macOS could: owners, devices, and names that differ only in case or are reserved.

use crate::common::{Rng, sha256};
use crate::place::Place;
use serde_json::{Value, json};
use std::io::Write;
use tar::{Builder, EntryType, Header};

/// Bytes that a change of line endings, or a stop at Ctrl-Z, would damage.
pub const BINARY: &[u8] = b"one\r\ntwo\n\x1a\0\xff\rthree";

struct Tar(Builder<Vec<u8>>);

impl Tar {
    fn new() -> Self {
        Self(Builder::new(Vec::new()))
    }

    /// The name goes into the header as bytes, past the crate's handling of the host's paths.
    fn add(&mut self, kind: EntryType, name: &[u8], data: &[u8], edit: impl FnOnce(&mut Header)) {
        let mut header = Header::new_ustar();
        header.as_old_mut().name[..name.len()].copy_from_slice(name);
        header.set_entry_type(kind);
        header.set_size(data.len() as u64);
        header.set_mode(if kind.is_dir() { 0o755 } else { 0o644 });
        header.set_uid(0);
        header.set_gid(0);
        header.set_mtime(1_600_000_000);
        edit(&mut header);
        header.set_cksum();
        self.0.append(&header, data).unwrap();
    }

    fn file(&mut self, name: &[u8], data: &[u8]) {
        self.add(EntryType::Regular, name, data, |_| {});
    }

    fn link(&mut self, kind: EntryType, name: &[u8], target: &str) {
        self.add(kind, name, b"", |header| header.set_link_name_literal(target).unwrap());
    }

    fn finish(self) -> Vec<u8> {
        self.0.into_inner().unwrap()
    }
}

pub fn tar() -> Vec<u8> {
    let mut tar = Tar::new();
    tar.add(EntryType::Directory, b"etc/", b"", |header| header.set_mode(0o2750));
    let names: [&[u8]; 9] =
        [b"readme", b"README", b"aux", b"a.", b"c:d", br"e\f", b"\xff", b"\xc3\xa9", b"e\xcc\x81"];
    names.iter().for_each(|name| tar.file(&[b"etc/", *name].concat(), name));
    tar.file(b"binary", BINARY);
    tar.file(b"large", &[Rng(1).bytes(2_200_000), vec![0; 200_000], Rng(2).bytes(5)].concat());
    let records: [(&str, &[u8]); 3] =
        [("SCHILY.xattr.user.a", BINARY), ("mtime", b"5000000000.25"), ("uid", b"4000000000")];
    tar.0.append_pax_extensions(records).unwrap();
    tar.add(EntryType::Regular, b"bin/su", b"#!/bin/sh\n", |header| header.set_mode(0o4711));
    tar.add(EntryType::Block, b"dev/disk", b"", |header| {
        header.set_gid(6);
        header.set_device_major(259).and(header.set_device_minor(70_000)).unwrap();
    });
    tar.add(EntryType::Fifo, b"dev/pipe", b"", |_| {});
    tar.link(EntryType::Symlink, b"link", r"etc/e\f");
    tar.link(EntryType::Link, b"bin/sudo", "bin/su");
    (0..300).for_each(|n| tar.file(format!("wide/a file with the number {n}").as_bytes(), b""));
    tar.finish()
}

pub fn cpio() -> Vec<u8> {
    let members: [(&str, u32, &[u8]); 4] = [
        ("init", 0o100_755, BINARY),
        ("INIT", 0o120_777, b"init"),
        ("dev", 0o040_700, b""),
        ("dev/console", 0o020_600, b""),
    ];
    let entries = members.into_iter().map(|(name, mode, data)| {
        let entry = cpio::NewcBuilder::new(name).mode(mode).uid(70_000).mtime(4_000_000_000);
        (entry.rdev_major(5).rdev_minor(1), std::io::Cursor::new(data))
    });
    cpio::write_cpio(entries, Vec::new()).unwrap()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).and(encoder.finish()).unwrap()
}

pub fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

/// Writes an OCI layout of two layers, tagged `v1`, for a processor that no test runs on.
pub fn write_oci(place: &Place, directory: &str) {
    let blob = |media_type: &str, bytes: &[u8]| -> Value {
        let digest = sha256(bytes);
        place.write(&format!("{directory}/blobs/sha256/{digest}"), bytes);
        let media_type = format!("application/vnd.oci.image.{media_type}");
        json!({"mediaType": media_type, "digest": format!("sha256:{digest}"), "size": bytes.len()})
    };
    let mut upper = Tar::new();
    upper.file(b"etc/.wh.readme", b"");
    upper.file(b"wide/.wh..wh..opq", b"");
    upper.file(b"etc/ReadMe", b"a third spelling");
    let layers = [tar(), upper.finish()];
    let ids = layers.each_ref().map(|layer| format!("sha256:{}", sha256(layer)));
    let config = json!({"architecture": "s390x", "os": "linux", "rootfs": {"type": "layers", "diff_ids": ids}});
    let manifest = json!({
        "schemaVersion": 2,
        "config": blob("config.v1+json", config.to_string().as_bytes()),
        "layers": [
            blob("layer.v1.tar+gzip", &gzip(&layers[0])),
            blob("layer.v1.tar+zstd", &zstd(&layers[1])),
        ],
    });
    let mut entry = blob("manifest.v1+json", manifest.to_string().as_bytes());
    entry["annotations"] = json!({"org.opencontainers.image.ref.name": "v1"});
    let index = json!({"schemaVersion": 2, "manifests": [entry]});
    place.write(&format!("{directory}/index.json"), index.to_string());
    place.write(&format!("{directory}/oci-layout"), r#"{"imageLayoutVersion":"1.0.0"}"#);
}

/// It takes the content of `/copied` from `files/data`, beside itself.
pub const MANIFEST: &str = r#"
[filesystem]
profile = "modern"
label = "portable"

[[entry]]
path = "/copied"
type = "file"
source = "files/data"
mode = "u=rwx,go=rx"
capabilities = "cap_net_raw=ep"
acl = "user:70000:rw-"
mtime = 2100-01-02T03:04:05.5Z

[[entry]]
path = "/dev/null"
type = "char"
major = 1
minor = 3

[[entry]]
path = "/sparse"
type = "file"
content = """
two
lines"""
size = "5G"
"#;

/// The rest of a manifest, after the first keys of its `[disk]`.
pub const DISK: &str = r#"size = "80M"

[[partition]]
name = "esp"
type = "esp"
size = "40M"
mount = "/efi"
flags = ["bootable"]
filesystem = { label = "BOOT" }
entry = [
    { path = "/EFI/Boot/A long name.efi", type = "file", source = "files/data" },
    { path = "/a.conf", type = "file", template = "${root.roothash} ${root.partuuid} ${esp.uuid}" },
]

[[partition]]
name = "root"
type = "root-arm64"
mount = "/"
dm_verity = "tree"

[[partition]]
name = "tree"

[[partition]]
image = "files/data"

[[partition]]
mount = "/bin"
size = "rest"

[[blob]]
source = "files/data"
offset = "8K"
"#;
