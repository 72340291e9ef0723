//! Fuzz targets for the parsers that ext4img has of its own. Each may fail on any input, and must
//! never panic, hang or exhaust memory.

use ext4img::{DeviceTable, FileContexts, Manifest, Node, Options, Source, SourceOptions, Tree};
use sha2::{Digest, Sha256};
use std::path::PathBuf;

pub type Target = fn(&[u8]);

pub const TARGETS: &[(&str, Target)] = &[
    ("archive", archive),
    ("tar", tar),
    ("container", container),
    ("manifest", manifest),
    ("device-table", device_table),
    ("file-contexts", file_contexts),
    ("reader", reader),
];

/// Plans what was read, and writes it if that is quick.
fn build(tree: &Tree, options: &Options) {
    if let Ok(layout) = ext4img::plan(tree, options)
        && layout.summary().size_bytes <= 1 << 20
        && !layout.summary().features.has(ext4img::Feature::Verity)
    {
        layout.to_vec().expect("what was planned can be written");
    }
}

fn small_options() -> Options {
    Options::profile("readonly").expect("it is built in")
}

fn read(files: &[(String, &[u8])], source: fn(PathBuf) -> Source) {
    let folder = tempfile::tempdir_in("/dev/shm").expect("a scratch folder");
    for (name, bytes) in files {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().expect("it is inside")).expect("a scratch folder");
        std::fs::write(path, bytes).expect("a scratch file");
    }
    let mut options = SourceOptions::default();
    options.spool_folder = Some(folder.path().into());
    if let Ok(tree) = Tree::from_sources(&[source(folder.path().into())], &options) {
        build(&tree, &small_options());
    }
}

/// Any bytes as an archive: cpio, compression, and what tells them apart.
fn archive(input: &[u8]) {
    read(&[("input".into(), input)], |folder| Source::Archive(folder.join("input")));
}

/// Makes the checksums of tar headers right, so that changes reach past them.
fn mended(input: &[u8]) -> Vec<u8> {
    let mut bytes = input.to_vec();
    for block in bytes.chunks_exact_mut(512).filter(|block| &block[257..262] == b"ustar") {
        block[148..156].fill(b' ');
        let sum: u32 = block.iter().copied().map(u32::from).sum();
        block[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
    }
    bytes
}

fn tar(input: &[u8]) {
    archive(&mended(input));
}

/// Blobs separated by `%%%%`, the last of them `index.json`. `@N@` stands for blob N's digest.
fn container(input: &[u8]) {
    let (mut blobs, mut digests, mut rest) = (Vec::new(), Vec::<String>::new(), input);
    loop {
        let end = rest.windows(4).position(|marker| marker == b"%%%%");
        let mut blob = mended(&rest[..end.unwrap_or(rest.len())]);
        if blob.starts_with(b"{") {
            let text = String::from_utf8_lossy(&blob).into_owned();
            let fill =
                |text: String, (n, hex)| text.replace(&format!("@{n}@"), &format!("sha256:{hex}"));
            blob = digests.iter().enumerate().fold(text, fill).into();
        }
        digests.push(Sha256::digest(&blob).iter().map(|byte| format!("{byte:02x}")).collect());
        blobs.push(blob);
        let Some(end) = end.filter(|_| blobs.len() < 10) else { break };
        rest = &rest[end + 4..];
    }
    let names = digests[..blobs.len() - 1].iter().map(|hex| format!("blobs/sha256/{hex}"));
    let files: Vec<_> =
        names.chain(["index.json".into()]).zip(blobs.iter().map(Vec::as_slice)).collect();
    read(&files, |folder| Source::Oci(folder, None));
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
    entries
        .into_iter()
        .for_each(|(path, node)| tree.insert(path, node).expect("the paths are sound"));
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

fn device_table(input: &[u8]) {
    let mut tree = sample();
    if DeviceTable::parse("fuzz", String::from_utf8_lossy(input))
        .and_then(|table| table.apply(&mut tree))
        .is_ok()
    {
        build(&tree, &small_options());
    }
}

fn file_contexts(input: &[u8]) {
    let mut tree = sample();
    if FileContexts::parse("fuzz", String::from_utf8_lossy(input))
        .and_then(|policy| policy.apply(&mut tree))
        .is_ok()
    {
        build(&tree, &small_options());
    }
}

/// Any bytes as an image. Zeros are added, so that an input need not carry its free space.
fn reader(input: &[u8]) {
    let mut bytes = input.to_vec();
    bytes.resize(bytes.len().max(256 << 10), 0);
    let Ok(image) = ext4img::read::Image::from_bytes(bytes) else { return };
    let sound = image.check().is_ok_and(|damage| damage.is_empty());
    let map = image.space_map();
    assert!(!sound || map.is_ok(), "a sound image has a map: {map:?}");
    image.summary().ok();
    image.compare(&sample(), None).ok();
    for entry in image.walk("/").flatten().take(200) {
        image.resolve(&entry.path).ok();
        image.xattrs(&entry.inode).ok();
        if let Ok(file) = image.open_file(&entry.inode) {
            for range in file.data_ranges().take(8) {
                file.read_at(range.start, &mut [0; 3000]).expect("what is mapped can be read");
            }
        }
    }
}
