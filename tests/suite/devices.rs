//! The public `BlockDevice`: images from a caller's own reader, and planned images that are read
//! without being written.

use crate::support::*;
use ext4img::read::{Error, Image, OpenOptions};
use ext4img::{BlockDevice, Location, Node, Span, SpanKind, Tree};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// Stands for an object in a store. It panics at a range that it does not have.
struct Remote {
    bytes: Vec<u8>,
    fetched: AtomicU64,
    /// A read fails once so many bytes have been fetched.
    quota: u64,
}

impl BlockDevice for Remote {
    fn size(&self) -> u64 {
        self.bytes.len() as u64
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        if self.fetched.fetch_add(buf.len() as u64, Ordering::Relaxed) > self.quota {
            return Err(io::Error::other("the store is down"));
        }
        buf.copy_from_slice(&self.bytes[offset.try_into().unwrap()..][..buf.len()]);
        Ok(())
    }

    /// This is wrong, and must not hang the reader or hide any data.
    fn span_at(&self, offset: u64) -> Span {
        Span::zeros(offset..offset)
    }
}

fn remote(lab: &Lab, name: &str, quota: u64) -> Arc<Remote> {
    Arc::new(Remote { bytes: std::fs::read(lab.path(name)).unwrap(), fetched: 0.into(), quota })
}

#[test]
fn an_image_in_any_form_opens_from_the_callers_own_device() {
    let lab = Lab::new();
    lab.sh("mkdir root; echo hello > root/greeting; seq 500000 > root/large; truncate -s 16M disk
        printf 'label: gpt\\n1M,2M\\n3M,12M\\n' | sfdisk -q disk
        mke2fs -qF -t ext4 -d root -E offset=$((3 << 20)) disk 12M
        img2simg disk sparse; zstd -q sparse -o packed
        qemu-img convert -O vpc -o subformat=fixed,force_size=on disk vhd")
        .ok();
    let mut options = OpenOptions::default();
    options.location = Location::Partition(2);
    for name in ["disk", "sparse", "vhd", "packed"] {
        let device = remote(&lab, name, u64::MAX);
        let image = Image::from_device(device.clone(), &options).unwrap();
        let file = image.open_file(&image.resolve("/greeting").unwrap()).unwrap();
        assert_eq!(io::read_to_string(file).unwrap(), "hello\n", "{name}");
        let fetched = device.fetched.load(Ordering::Relaxed);
        assert!(name == "packed" || fetched < 200_000, "{name}: {fetched}");
        assert_eq!(image.check().unwrap(), []);

        // The open image is a device in its turn.
        let mut bytes = vec![0; image.size().try_into().unwrap()];
        image.read_at(0, &mut bytes).unwrap();
        assert!(bytes == remote(&lab, "disk", 0).bytes[3 << 20..15 << 20], "{name}");
    }
    let image = Image::from_device(remote(&lab, "disk", 200_000), &options).unwrap();
    let error = io::read_to_string(image.open_file(&image.resolve("/large").unwrap()).unwrap());
    assert_mentions(
        error.and(image.check().map_err(io::Error::other)).unwrap_err(),
        &["the store is down"],
    );

    lab.sh("truncate -s 8M disk").ok();
    let cut = Image::from_device(remote(&lab, "disk", u64::MAX), &options).unwrap_err();
    assert!(matches!(cut, Error::Damaged(_)), "{cut}");
}

#[test]
fn any_range_of_a_planned_image_is_as_in_its_file() {
    let (mut lab, mut rng) = (Lab::new(), Rng(7));
    let tree = tree_of([("/a", Node::file(rng.bytes(3 << 20))), ("/b/c", Node::file("c"))]);
    for words in ["", "block-size=1024 size=9000001"] {
        let options = options(words);
        let (file, layout) =
            (lab.build(&tree, &options).0, ext4img::plan(&tree, &options).unwrap());
        let (expected, device) = (std::fs::read(&file).unwrap(), layout.device());
        assert_eq!(device.size(), expected.len() as u64);
        let mut random =
            |below: usize| usize::from_le_bytes(rng.bytes(8).try_into().unwrap()) % below;
        let ranges = Vec::from_iter((0..300).map(|_| (random(expected.len()), random(20_000))));
        for (start, len) in ranges.into_iter().chain([(expected.len() - 3, 3), (1025, 0)]) {
            let mut buf = vec![0xAA; len.min(expected.len() - start)];
            device.read_at(start as u64, &mut buf).unwrap();
            assert!(buf == expected[start..][..buf.len()], "{words}: {start}+{len}");
        }
        let past = device.read_at(device.size() - 1, &mut [0; 2]).unwrap_err();
        assert_eq!(past.kind(), io::ErrorKind::UnexpectedEof);

        // Holes read as zeros, and the filesystem is sound whatever its unused ranges hold.
        let (mut copy, mut offset) = (Vec::new(), 0);
        while offset < device.size() {
            let Span { range, kind } = device.span_at(offset);
            let bytes = &expected[copy.len()..range.end.try_into().unwrap()];
            assert!(
                range.start == offset
                    && (kind == SpanKind::Data || bytes.iter().all(|&byte| byte == 0))
            );
            copy.extend(
                bytes.iter().map(|&byte| if kind == SpanKind::Unused { 0xA5 } else { byte }),
            );
            offset = range.end;
        }
        assert!(copy != expected);
        std::fs::write(&file, copy).unwrap();
        lab.expect(file, listing(&tree));
    }
    lab.judge();
}

#[test]
fn a_planned_image_fails_to_read_a_file_that_has_changed() {
    let lab = Lab::new();
    lab.sh("mkdir root; seq 9999 > root/file").ok();
    let tree = Tree::from_directory(lab.path("root")).unwrap();
    let layout = ext4img::plan(&tree, &options("size=min")).unwrap();
    lab.write("root/file", "other");
    let mut all = vec![0; layout.device().size().try_into().unwrap()];
    let error = layout.device().read_at(0, &mut all).unwrap_err().downcast();
    assert!(matches!(error, Ok(ext4img::Error::Changed { .. })), "{error:?}");
}

#[test]
fn the_example_serves_a_directory_to_qemu() {
    let lab = Lab::new();
    lab.sh(r#"mkdir -p root/etc; seq 700000 > root/etc/numbers; ext4img build root -o built.img
        exec 3< <(timeout 60 "$(dirname "$(command -v ext4img)")/examples/serve_directory" root)
        read -r url <&3; qemu-img convert -f raw "$url" served.img; cmp built.img served.img"#)
        .ok();
    judge::fsck(&lab.path("served.img"));
}
