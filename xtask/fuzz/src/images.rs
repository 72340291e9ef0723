//! The targets that read an image.

use super::{LARGEST_IMAGE, sample, small_options};
use ext4img::read::{Image, OpenOptions};
use ext4img::{
    Base, Destination, Edit, ExtractOptions, Extraction, FatImage, Feature, Format, Job, Location,
    Manifest, Options, Overwrite, Partition, Size, SourceOptions, Target, Tree, WriteOptions,
};
use std::sync::{Arc, LazyLock};

/// Zeros are added, so that an input need not carry its free space.
fn padded(input: &[u8]) -> Vec<u8> {
    let mut bytes = input.to_vec();
    bytes.resize(bytes.len().max(256 << 10), 0);
    bytes
}

/// Any bytes as an image.
pub fn reader(input: &[u8]) {
    let Ok(image) = Image::from_bytes(padded(input)) else { return };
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

/// Edits and extracts any bytes, and builds them again on themselves. What is written must be sound.
pub fn edit(input: &[u8]) {
    let open = || Image::from_bytes(padded(input))?.replayed();
    let Ok(image) = open().map(Arc::new) else { return };
    assert_same_edit(&padded(input));
    if let Ok(extraction) = Extraction::new(&image, "/") {
        let mut room = vec![0; 1 << 20];
        extraction.write_tar(&mut room[..], &ExtractOptions::default()).ok();
    }
    let Ok(mut tree) = Tree::from_image(&image, &SourceOptions::default()) else { return };
    let Ok(base) = Base::new(open().expect("it opened before")) else { return };
    tree.insert("/wide/new", ext4img::Node::file("new")).ok();
    // Hashing a large sparse file for verity would take too long.
    if let Ok(layout) = base.plan(&tree, &base.options())
        && !layout.summary().features.has(Feature::Verity)
    {
        let bytes = layout.to_vec().expect("what was planned can be written");
        let new = Image::from_bytes(bytes).expect("what was written opens");
        assert_eq!(new.check().expect("it can be checked"), []);
        assert_eq!(new.compare(&tree, None).expect("it can be compared"), []);
    }
}

/// A job defers files, and must give what an edit that has read them all gives.
fn assert_same_edit(image: &[u8]) {
    let manifest = r#"entry = [{ path = "/new", type = "file", content = "new" }]"#;
    let Some(found) = edited(image, manifest) else { return };
    let directory = tempfile::tempdir_in("/dev/shm").expect("a scratch directory");
    let (path, mut write) = (directory.path().join("disk"), WriteOptions::default());
    std::fs::write(&path, image).expect("a scratch file");
    let mut edit = Edit::open(&path, &OpenOptions::default()).expect("a job has opened it");
    let manifest = Manifest::parse("edit.toml", manifest).expect("it is sound");
    manifest.apply(&mut edit.tree).expect("a job has applied it");
    write.format = edit.format();
    edit.write(&path, &write).expect("a job has written it");
    assert!(std::fs::read(&path).expect("it has been written") == found);
}

/// Any bytes as the start of the journal of an image that needs recovery.
pub fn journal(input: &[u8]) {
    const MAGIC: [u8; 4] = [0xC0, 0x3B, 0x39, 0x98];
    /// The lowest byte of `s_feature_incompat`, and the bit of `needs_recovery`.
    const NEEDS_RECOVERY: (usize, u8) = (1024 + 0x60, 4);
    static IMAGE: LazyLock<(Vec<u8>, usize)> = LazyLock::new(|| {
        let mut options = Options::default();
        for (key, value) in [
            ("block-size", "1k"),
            ("size", "2M"),
            ("journal-size", "1M"),
            ("features", "^metadata_csum"),
        ] {
            options.set(key, value).expect("the options are sound");
        }
        let mut bytes =
            ext4img::plan(&sample(), &options).and_then(|it| it.to_vec()).expect("it fits");
        bytes[NEEDS_RECOVERY.0] |= NEEDS_RECOVERY.1;
        let block = bytes.chunks(1024).position(|block| block.starts_with(&MAGIC));
        (bytes, block.expect("it has a journal") * 1024)
    });
    let (mut bytes, start) = IMAGE.clone();
    bytes[start..].iter_mut().zip(input).for_each(|(byte, value)| *byte = *value);
    if let Ok(image) = Image::from_bytes(bytes).and_then(Image::replayed) {
        image.check().ok();
        image.summary().ok();
    }
}

/// Any bytes as a partitioned disk or an Android sparse image, whose filesystem is then resized.
pub fn disk(input: &[u8]) {
    /// A filesystem is put here, where the first inputs have a partition.
    const START: usize = 64 << 10;
    static FILESYSTEM: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut options = small_options();
        options.block_size = 1024;
        ext4img::plan(&Tree::new(), &options).and_then(|it| it.to_vec()).expect("it fits")
    });
    let mut bytes = padded(input);
    bytes[START..][..FILESYSTEM.len()].copy_from_slice(&FILESYSTEM);
    let directory = tempfile::tempdir_in("/dev/shm").expect("a scratch directory");
    let path = directory.path().join("disk");
    std::fs::write(&path, bytes).expect("a scratch file");
    Partition::list(&path).ok();
    for location in [Location::Auto, Location::Partition(5)] {
        let mut options = OpenOptions::default();
        (options.location, options.spool_folder) = (location, Some(directory.path().into()));
        if let Ok(mut edit) = Edit::open(&path, &options)
            && edit.format() == ext4img::Format::Raw
        {
            edit.options.size = Size::Exact(LARGEST_IMAGE);
            if edit.write(&path, &WriteOptions::default()).is_ok() {
                Image::open_with(&path, &options).expect("what was written opens");
            }
        }
    }
}

/// Any bytes as a FAT volume. All of one that is sound can be read, and an edit leaves it sound.
pub fn fat(input: &[u8]) {
    let Ok(image) = FatImage::from_device(padded(input), &OpenOptions::default()) else { return };
    let sound = image.examine().is_ok_and(|found| found.damage.is_empty());
    image.summary().expect("the FAT of an open volume can be read");
    for path in ["/", "/D/../d/SUB", "/a long name.txt"] {
        if let Ok(extraction) = Extraction::of_fat(&image, path, &[]) {
            let written = extraction.write_tar(std::io::sink(), &ExtractOptions::default());
            assert!(written.expect("what is listed can be read").data_bytes <= 256 << 10);
        }
    }
    let tree = Tree::from_fat(&image, &SourceOptions::default());
    assert!(!sound || tree.is_ok(), "a sound volume can be read: {tree:?}");
    if let Ok(tree) = tree {
        for entry in tree.entries().skip(1) {
            assert_eq!(
                tree.get(&entry.path).map(std::ptr::from_ref),
                Some(std::ptr::from_ref(entry.node))
            );
        }
        image.compare(&tree, None).expect("it was read before");
    }
    let changes = r#"entry = [
        { path = "/d/New Name/x", type = "file", content = "x" },
        { path = "/a long name.txt", type = "file", content = "" },
        { path = "/d/sub", remove = true },
    ]"#;
    if let Some(new) = edited(&padded(input), changes).filter(|_| sound) {
        let new = FatImage::from_device(new, &OpenOptions::default()).expect("it opens");
        assert_eq!(new.examine().expect("it can be checked").damage, []);
    }
}

/// What an edit with this manifest makes of a file, unless it refuses.
fn edited(file: &[u8], manifest: &str) -> Option<Vec<u8>> {
    let directory = tempfile::tempdir_in("/dev/shm").expect("a scratch directory");
    let (path, mut job) = (directory.path().join("disk"), Job::default());
    std::fs::write(&path, file).expect("a scratch file");
    job.rules.manifests.push(Manifest::parse("edit.toml", manifest).expect("it is sound"));
    // A small file may stand for a disk of any length.
    let mut room = vec![0; 8 << 20];
    let mut left = &mut room[..];
    let target = Target::new(Destination::Stream(&mut left), Overwrite::OwnKind);
    job.edit(&path, &Location::Auto, target).ok()?;
    let unused = left.len();
    room.truncate(room.len() - unused);
    Some(room)
}

/// Any bytes as a virtual disk, or as a compressed file with an index.
pub fn wrapped(input: &[u8]) {
    let open = |bytes: Vec<u8>| Image::from_device(bytes, &OpenOptions::default());
    let Ok(image) = open(input.into()) else { return };
    image.check().ok();
    if let Some(new) = edited(input, "") {
        open(new).expect("what was written opens");
    }
}

/// Changes to the structures of a VHDX file, which lie too far apart for an input to hold. Each has a
/// byte for the structure, one for the offset in that, and the value.
pub fn vhdx(input: &[u8]) {
    /// Where each starts, and the length that its checksum covers.
    const STRUCTURES: [(usize, usize); 6] = [
        (128 << 10, 4 << 10),
        (192 << 10, 64 << 10),
        (1 << 20, 0),
        (2 << 20, 0),
        ((2 << 20) + (64 << 10), 0),
        (3 << 20, 0),
    ];
    static FILE: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let (tree, mut write, mut file) = (sample(), WriteOptions::default(), Vec::new());
        write.format = Format::Vhdx;
        let layout = ext4img::plan(&tree, &small_options()).expect("it fits");
        layout.write_stream(&mut file, &write).map(|()| file).expect("it is written")
    });
    let mut file = FILE.clone();
    for &[structure, offset, value] in input.as_chunks().0 {
        file[STRUCTURES[usize::from(structure) % STRUCTURES.len()].0 + usize::from(offset)] = value;
    }
    for (start, len) in STRUCTURES.into_iter().filter(|&(_, len)| len > 0) {
        file[start + 4..][..4].fill(0);
        let sum = crc32c::crc32c(&file[start..][..len]);
        file[start + 4..][..4].copy_from_slice(&sum.to_le_bytes());
    }
    wrapped(&file);
}
