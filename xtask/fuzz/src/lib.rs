//! Fuzz targets for the parsers that ext4img has of its own. Each may fail on any input, and must
//! never panic, hang or exhaust memory.

mod images;

use ext4img::{
    DeviceTable, FileContexts, Fixture, Manifest, Node, Options, Source, SourceOptions, Tree,
};
use sha2::{Digest, Sha256};
use std::ops::Range;
use std::path::PathBuf;

pub type Target = fn(&[u8]);

pub const TARGETS: &[(&str, Target)] = &[
    ("archive", archive),
    ("tar", tar),
    ("container", container),
    ("manifest", manifest),
    ("device-table", device_table),
    ("file-contexts", file_contexts),
    ("recipe", recipe),
    ("reader", images::reader),
    ("edit", images::edit),
    ("journal", images::journal),
    ("disk", images::disk),
    ("fat", images::fat),
    ("qcow2", images::wrapped),
    ("vhdx", images::vhdx),
    ("index", images::wrapped),
];

/// One line of a device table can make a million entries, which take too long to plan.
const MOST_ENTRIES: usize = 10_000;
const LARGEST_IMAGE: u64 = 1 << 20;

/// Plans what was read and writes it, as far as that is quick.
fn build(tree: &Tree, options: &Options) {
    if tree.entries().nth(MOST_ENTRIES).is_none()
        && let Ok(layout) = ext4img::plan(tree, options)
        && layout.summary().size_bytes <= LARGEST_IMAGE
        && !layout.summary().features.has(ext4img::Feature::Verity)
    {
        layout.to_vec().expect("what was planned can be written");
    }
}

fn small_options() -> Options {
    Options::profile("readonly").expect("it is built in")
}

fn read(files: &[(String, Vec<u8>)], source: fn(PathBuf) -> Source) {
    let directory = tempfile::tempdir_in("/dev/shm").expect("a scratch directory");
    for (name, bytes) in files {
        let path = directory.path().join(name);
        std::fs::create_dir_all(path.parent().expect("it is inside")).expect("a scratch directory");
        std::fs::write(path, bytes).expect("a scratch file");
    }
    let mut options = SourceOptions::default();
    options.spool_folder = Some(directory.path().into());
    if let Ok(tree) = Tree::from_sources(&[source(directory.path().into())], &options) {
        build(&tree, &small_options());
    }
}

/// Any bytes as an archive: cpio, compression, and what tells them apart.
fn archive(input: &[u8]) {
    read(&[("input".into(), input.into())], |directory| Source::Archive(directory.join("input")));
}

/// Makes the checksums of tar headers right, so that changes reach past them.
fn mended(input: &[u8]) -> Vec<u8> {
    const CHECKSUM: Range<usize> = 148..156;
    const MAGIC: Range<usize> = 257..262;
    let mut bytes = input.to_vec();
    for header in bytes.chunks_exact_mut(512).filter(|block| &block[MAGIC] == b"ustar") {
        header[CHECKSUM].fill(b' ');
        let sum: u32 = header.iter().copied().map(u32::from).sum();
        header[CHECKSUM].copy_from_slice(format!("{sum:06o}\0 ").as_bytes());
    }
    bytes
}

fn tar(input: &[u8]) {
    archive(&mended(input));
}

/// Blobs separated by `%%%%`, the last of them `index.json`. `@N@` stands for blob N's digest.
fn container(input: &[u8]) {
    let (mut files, mut digests) = (Vec::new(), Vec::<String>::new());
    for part in parts(input) {
        let mut blob = mended(part);
        if blob.starts_with(b"{") {
            let mut text = String::from_utf8_lossy(&blob).into_owned();
            for (n, hex) in digests.iter().enumerate() {
                text = text.replace(&format!("@{n}@"), &format!("sha256:{hex}"));
            }
            blob = text.into();
        }
        let hex: String = Sha256::digest(&blob).iter().map(|byte| format!("{byte:02x}")).collect();
        files.push((format!("blobs/sha256/{hex}"), blob));
        digests.push(hex);
    }
    files.last_mut().expect("there is always one part").0 = "index.json".into();
    read(&files, |directory| Source::Oci(directory, None));
}

/// The first few stretches between `%%%%`.
fn parts(mut input: &[u8]) -> Vec<&[u8]> {
    const MARKER: &[u8] = b"%%%%";
    const MOST_PARTS: usize = 10;
    let mut parts = Vec::new();
    while let Some(end) = input.windows(MARKER.len()).position(|bytes| bytes == MARKER) {
        parts.push(&input[..end]);
        input = &input[end + MARKER.len()..];
    }
    parts.push(input);
    parts.truncate(MOST_PARTS);
    parts
}

fn sample() -> Tree {
    let mut tree = Tree::new();
    let entries = [
        ("/etc/passwd", Node::file("ada:x:1000:1000::/:\n")),
        ("/etc/group", Node::file("staff:x:50:\n")),
        ("/usr/bin/ping", Node::file("")),
        ("/bin", Node::symlink("usr/bin")),
        ("/dev", Node::directory()),
    ];
    for (path, node) in entries {
        tree.insert(path, node).expect("the paths are sound");
    }
    tree
}

fn manifest(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    // `source` reads the host's files by design, and an escape could spell it.
    if text.contains("source") || text.contains('\\') {
        return;
    }
    let (mut tree, mut options) = (sample(), small_options());
    if let Ok(manifest) = Manifest::parse("fuzz", text)
        && manifest.configure(&mut options).and_then(|()| manifest.apply(&mut tree)).is_ok()
    {
        build(&tree, &options);
    }
}

/// Applies a rule file to the sample tree, and builds that.
fn rules(input: &[u8], apply: fn(&str, &mut Tree) -> ext4img::Result<()>) {
    let mut tree = sample();
    if apply(&String::from_utf8_lossy(input), &mut tree).is_ok() {
        build(&tree, &small_options());
    }
}

fn device_table(input: &[u8]) {
    rules(input, |text, tree| DeviceTable::parse("fuzz", text)?.apply(tree));
}

fn file_contexts(input: &[u8]) {
    rules(input, |text, tree| FileContexts::parse("fuzz", text)?.apply(tree));
}

/// A fixture's recipe is only parsed: by design it can read the host's files, and ask for any size.
fn recipe(input: &[u8]) {
    if let Err(error) = Fixture::parse("fuzz", String::from_utf8_lossy(input)) {
        assert!(error.to_string().starts_with("fuzz:"), "a mistake has a line: {error}");
    }
}
