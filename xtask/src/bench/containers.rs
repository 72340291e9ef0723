//! The jobs that start from a compressed archive or a container image, and their peers.

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use judge::tool;
use serde_json::{Value, json};

use super::contender::{Contender, OURS, PEER, Work, build, ext4img, in_turn, mke2fs};
use super::peers;
use crate::command;

/// The share of the tree's bytes in each of eight layers, in percent.
const SHARES: [u64; 8] = [10, 40, 1, 22, 3, 14, 6, 4];

pub const GZIP_PARTS: &[Contender] = &[
    Contender {
        name: "igzip -t, ext4img from tar",
        command: |w| parts(w, "igzip", "tar.gz"),
        ..OURS
    },
    Contender { name: "ext4img from tar.gz", command: |w| ext4img(w, "tar.gz"), ..OURS },
    Contender { name: "ext4img from one gzip layer", ..GZIP[0] },
];

pub const ZSTD_PARTS: &[Contender] = &[
    Contender {
        name: "zstd -t, ext4img from tar",
        command: |w| parts(w, "zstd", "tar.zst"),
        ..OURS
    },
    Contender { name: "ext4img from tar.zst", command: |w| ext4img(w, "tar.zst"), ..OURS },
    Contender { name: "ext4img from one zstd layer", ..ZSTD[0] },
];

pub const GZIP: &[Contender] = &[
    Contender { name: "one layer", command: |w| oci(w, "gzip-1"), ..OURS },
    Contender { name: "eight layers", command: |w| oci(w, "gzip-8"), ..OURS },
];

pub const ZSTD: &[Contender] = &[
    Contender { name: "one layer", command: |w| oci(w, "zstd-1"), ..OURS },
    Contender { name: "eight layers", command: |w| oci(w, "zstd-8"), ..OURS },
];

/// The last three get the layer by itself. Of those, only microsandbox-image takes a digest of it.
pub const PEERS: &[Contender] = &[
    Contender { name: "ext4img", ..GZIP[0] },
    Contender { name: "umoci, mke2fs", command: umoci, ..PEER },
    Contender { name: "fstool", command: fstool, ..PEER },
    Contender { name: "arcbox-ext4", command: arcbox, ..PEER },
    Contender { name: "microsandbox-image", command: microsandbox, ..PEER },
];

pub fn tagged(prefix: &str, work: &Work, tag: &str) -> OsString {
    let layout = work.source.with_extension("oci");
    [prefix.as_ref(), layout.as_os_str(), ":".as_ref(), tag.as_ref()].into_iter().collect()
}

fn oci(work: &Work, tag: &str) -> Command {
    build(work, tagged("oci:", work, tag))
}

/// Only decompresses an archive, and then builds from the plain one.
fn parts(work: &Work, program: &str, extension: &str) -> Command {
    let mut test = tool(program);
    test.args(["-q", "-t"]).arg(work.source.with_extension(extension));
    in_turn(&[test, ext4img(work, "tar")])
}

fn umoci(work: &Work) -> Command {
    let mut unpack = tool("umoci");
    unpack.args(["raw", "unpack"]).args((!command::is_root()).then_some("--rootless"));
    unpack.arg("--image").arg(tagged("", work, "gzip-1")).arg(work.by_product());
    in_turn(&[unpack, mke2fs(work, &work.by_product(), &work.image)])
}

fn fstool(work: &Work) -> Command {
    let mut command = Command::new(peers::program("fstool"));
    command.arg("repack").arg(work.source.with_extension("tar.gz")).arg(&work.image);
    command.args(["--fs-type", "ext4", "--size", &work.size_bytes.to_string()]);
    command
}

fn arcbox(work: &Work) -> Command {
    let mut command = Command::new(peers::program("arcbox"));
    command.arg(work.source.with_extension("tar.gz")).arg(&work.image);
    command.arg(work.size_bytes.to_string());
    command
}

fn microsandbox(work: &Work) -> Command {
    let mut command = Command::new(peers::program("microsandbox"));
    command.arg(work.source.with_extension("tar.gz")).arg(&work.image).arg(work.by_product());
    command
}

/// Makes an OCI layout beside the tree, with the tree in one layer and in eight, each in gzip and
/// in zstd. The single layers are the very archives that lie beside the tree.
pub fn prepare(tree: &Path) -> Result<()> {
    let layout = Layout(tree.with_extension("oci"));
    if layout.0.join("index.json").exists() {
        return Ok(());
    }
    fs::create_dir_all(layout.0.join("blobs/sha256"))?;
    let scratch = tempfile::tempdir_in(&layout.0)?;
    let (whole, eight) = ([tree.with_extension("tar")], split(tree, scratch.path())?);
    let mut manifests = Vec::new();
    for (compression, ending) in [("gzip", "tar.gz"), ("zstd", "tar.zst")] {
        for archives in [&whole[..], &eight] {
            let (mut layers, mut diff_ids) = (Vec::new(), Vec::new());
            for archive in archives {
                let packed = archive.with_extension(ending);
                if !packed.exists() {
                    command::run(tool(compression).arg("-qk").arg(archive))?;
                }
                layers.push(layout.add(&format!("layer.v1.tar+{compression}"), &packed)?);
                diff_ids.push(digest(archive)?);
            }
            let rootfs = json!({ "type": "layers", "diff_ids": diff_ids });
            let config = json!({ "architecture": "amd64", "os": "linux", "rootfs": rootfs });
            let config = layout.add_json("config.v1+json", &config)?;
            let manifest = json!({ "schemaVersion": 2, "config": config, "layers": layers });
            let mut manifest = layout.add_json("manifest.v1+json", &manifest)?;
            let tag = format!("{compression}-{}", archives.len());
            manifest["annotations"] = json!({ "org.opencontainers.image.ref.name": tag });
            manifests.push(manifest);
        }
    }
    fs::write(layout.0.join("oci-layout"), r#"{"imageLayoutVersion":"1.0.0"}"#)?;
    let index = json!({ "schemaVersion": 2, "manifests": manifests });
    Ok(fs::write(layout.0.join("index.json"), index.to_string())?)
}

/// Deals the tree's names out to eight archives, in the order of a walk.
fn split(tree: &Path, into: &Path) -> Result<Vec<PathBuf>> {
    let listing =
        command::output(tool("find").args([".", "-printf", "%s %p\n"]).current_dir(tree))?;
    let entries = listing.lines().filter_map(|line| line.split_once(' '));
    let entries: Vec<(u64, _)> =
        entries.map(|(len, name)| (len.parse().unwrap_or(0), name)).collect();
    let total: u64 = entries.iter().map(|(len, _)| len).sum();
    let (mut entries, mut archives) = (entries.into_iter(), Vec::new());
    let (mut dealt, mut limit) = (0, 0);
    for (number, share) in SHARES.into_iter().enumerate() {
        limit += (total * share).div_ceil(100);
        let mut names = String::new();
        for (len, name) in entries.by_ref() {
            (names, dealt) = (names + name + "\n", dealt + len);
            if dealt > limit {
                break;
            }
        }
        let (list, archive) = (into.join("names"), into.join(format!("{number}.tar")));
        fs::write(&list, names)?;
        let mut tar = tool("tar");
        tar.args(["-c", "--format=pax", "--xattrs", "--xattrs-include=*", "--no-recursion", "-f"]);
        command::run(tar.arg(&archive).arg("-C").arg(tree).args(["--no-unquote", "-T"]).arg(list))?;
        archives.push(archive);
    }
    Ok(archives)
}

fn digest(file: &Path) -> Result<String> {
    Ok(format!("sha256:{}", &command::output(tool("sha256sum").arg(file))?[..64]))
}

struct Layout(PathBuf);

impl Layout {
    /// Adds a blob, and gives its descriptor.
    fn add(&self, kind: &str, file: &Path) -> Result<Value> {
        let digest = digest(file)?;
        let size = fs::copy(file, self.0.join("blobs").join(digest.replace(':', "/")))?;
        let kind = format!("application/vnd.oci.image.{kind}");
        Ok(json!({ "mediaType": kind, "digest": digest, "size": size }))
    }

    fn add_json(&self, kind: &str, value: &Value) -> Result<Value> {
        let file = tempfile::NamedTempFile::new()?;
        fs::write(&file, value.to_string())?;
        self.add(kind, file.path())
    }
}
