//! The reader, on images of mke2fs and the kernel, on every fixture, and on damaged ones.

use crate::support::*;
use base64::Engine;
use ext4img::read::{Error, FileType, Image};
use ext4img::{Fixture, FixtureState};
use judge::{Job, Kernel, Kind, Listing};
use serde_json::Value;
use std::collections::BTreeMap;

/// What the reader finds, in the judge's form.
fn read(image: &Image) -> Listing {
    let entries: Vec<_> = image.walk("/").map(Result::unwrap).collect();
    let mut names = BTreeMap::<_, Vec<_>>::new();
    entries.iter().for_each(|e| names.entry(e.inode.number).or_default().push(e.path.clone()));
    let listed = entries.iter().map(|ext4img::read::Entry { path, inode, .. }| {
        let kind = match (inode.file_type, inode.device) {
            (FileType::Directory, _) => Kind::Dir,
            (FileType::Symlink, _) => Kind::Symlink(image.read_link(inode).unwrap()),
            (FileType::Char, Some(d)) => Kind::Char(d.major, d.minor),
            (FileType::Block, Some(d)) => Kind::Block(d.major, d.minor),
            (FileType::Fifo, _) => Kind::Fifo,
            (FileType::Socket, _) => Kind::Socket,
            _ => {
                let (file, mut digest) = (image.open_file(inode).unwrap(), judge::Digest::new());
                let mut pieces: Vec<_> =
                    file.data_ranges().flat_map(|r| r.start / 4096..r.end.div_ceil(4096)).collect();
                pieces.dedup();
                for at in pieces.into_iter().map(|piece| piece * 4096) {
                    let mut buf = [0; 4096];
                    let len = file.read_at(at, &mut buf).unwrap();
                    digest.update(at, &buf[..len]);
                }
                Kind::File { len: inode.size, digest: digest.finish() }
            }
        };
        let names = &names[&inode.number];
        let entry = judge::Entry {
            kind,
            mode: inode.mode,
            uid: inode.uid,
            gid: inode.gid,
            mtime: (inode.mtime.seconds(), inode.mtime.nanoseconds()),
            xattrs: image
                .xattrs(inode)
                .unwrap()
                .iter()
                .map(|(n, v)| (n.into(), v.into()))
                .collect(),
            first_name: names.iter().min().filter(|_| names.len() > 1).cloned(),
        };
        (path.clone(), entry)
    });
    Listing(listed.collect())
}

/// Has mke2fs make an image for each pair of options and script, and the kernel age and list it.
fn aged(kernel: Kernel, cases: &[(&str, &str)]) {
    const AGE: &str = "probe churn $MNT >&2; cd $MNT; mkdir wide tiny; touch tiny/a
        seq 90000 > big; ln big tiny/b; echo x > small; ln -s big soft
        seq 300 | sed s,^,wide/é-a-name-that-is-long-enough-to-fill-blocks-, | xargs touch; rm wide/*7
        echo far | dd of=far bs=1k seek=70000 status=none; mknod node b 300 70000; cd /";
    let (lab, mut jobs) = (Lab::new(), Vec::new());
    lab.sh("mkdir -p t/d; seq 90000 > t/d/f; ln t/d/f t/h; ln -s d/f t/l; echo x > t/s").ok();
    for (n, (options, script)) in cases.iter().enumerate() {
        lab.sh(&format!("truncate -s 40M {n}.img; mke2fs -q -d t {options} {n}.img")).ok();
        let image = lab.path(&format!("{n}.img"));
        if options.contains("quota") {
            // mke2fs 1.47.0 does not charge the files that it copies in.
            lab.sh(&format!("e2fsck -fy {n}.img || [ $? = 1 ]")).ok();
        }
        assert_eq!(Image::open(&image).unwrap().check().unwrap(), [], "{options}");
        // Without the sync, SEEK_DATA can pass over delayed writes to a file with a block map.
        jobs.push(Job::new(image, format!("{AGE}\n{script}\nsync; probe list $MNT | base64")));
    }
    for ((job, output), (options, _)) in jobs.iter().zip(kernel.run(&jobs)).zip(cases) {
        let bytes = base64::prelude::BASE64_STANDARD.decode(output.replace('\n', "")).unwrap();
        let report: judge::protocol::Report = judge::protocol::receive(&mut &*bytes).unwrap();
        judge::fsck_with(&job.image, &["-E", "no_optimize_extents"]);
        let image = Image::open(&job.image).unwrap();
        assert_eq!(report.listing.differences(&read(&image)), [""; 0], "{options}");
        assert_eq!(image.check().unwrap(), [], "{options}");
    }
}

#[test]
fn images_of_mke2fs_aged_by_the_kernel() {
    let xattrs = "cd $MNT; setfattr -n user.é -v $(printf %0600d 1) big; setfattr -n trusted.a -v b small; fallocate -l 1M u";
    aged(
        Kernel::available(),
        &[
            ("-t ext4", xattrs),
            ("-t ext4 -b 4096 -I 1024 -O metadata_csum_seed,orphan_file,fast_commit", xattrs),
            ("-t ext4 -I 128 -O ^metadata_csum,^64bit,uninit_bg,^flex_bg", xattrs),
            ("-t ext4 -g 1024 -O meta_bg,^resize_inode", ""),
            ("-t ext4 -b 1024 -C 8192 -O bigalloc", xattrs),
            ("-t ext4 -b 4096 -C 16384 -O bigalloc,inline_data", xattrs),
            ("-t ext4 -O inline_data,large_dir,sparse_super2", xattrs),
            (
                "-t ext4 -O ea_inode",
                "cd $MNT; setfattr -n user.big -v $(printf %09000d 1) big small",
            ),
            ("-t ext3 -b 2048", ""),
            ("-t ext2 -O none", ""),
        ],
    );
}

#[test]
fn quota_casefold_verity_and_growth_by_the_kernel() {
    aged(
        Kernel::Qemu,
        &[(
            "-t ext4 -b 4096 -O quota,project,casefold,verity,ea_inode",
            "cd $MNT; mkdir c; chattr +F c; seq 400 | sed s,^,c/Straße-, | xargs touch
          fsverity enable big; fsverity enable --hash-alg=sha512 --salt=abcd far; fsverity enable small
          chown 70000:5 tiny/a wide; chattr -p 9 wide; setfattr -n user.big -v $(printf %09000d 1) wide tiny/a",
        )],
    );
    // Growth past the table of descriptors turns on meta_bg for the new groups alone.
    let lab = Lab::new();
    lab.sh("mke2fs -q -t ext4 -b 1024 -g 1024 -O ^resize_inode g.img 20M; truncate -s 90M g.img")
        .ok();
    Kernel::Qemu.run(&[Job::new(lab.path("g.img"), "resize2fs $DEV; probe churn $MNT")]);
    judge::fsck_with(&lab.path("g.img"), &["-E", "no_optimize_extents"]);
    assert_mentions(lab.sh("dumpe2fs -h g.img").ok().stdout, &["First meta block group"]);
    assert_eq!(Image::open(lab.path("g.img")).unwrap().check().unwrap(), []);
}

#[test]
fn images_of_mke2fs_that_need_no_kernel() {
    let lab = Lab::new();
    lab.sh("mkdir -p t/d; seq 90000 > t/d/f; ln -s d/f t/l").ok();
    for options in
        ["-t ext4 -b 65536", "-t ext2 -b 65536", "-t ext4 -O mmp,encrypt", "-t ext2 -o hurd"]
    {
        lab.sh(&format!("rm -f i; mke2fs -qF -d t {options} i 80M; ext4img verify i; ext4img cat i l | cmp - t/d/f")).ok();
    }
}

fn assert_entries(lab: &Lab, name: &str, expected: &Value) {
    let found = lab.ext4img("ls -R --json f.img").json();
    let by_inode = |list: &Value| -> BTreeMap<_, _> {
        list.as_array()
            .unwrap()
            .iter()
            .map(|e| ((e["inode"].as_u64(), e["type"].to_string()), e.clone()))
            .collect()
    };
    assert_eq!(found.as_array().unwrap().len() + 1, expected.as_array().unwrap().len(), "{name}");
    let (expected, image) = (by_inode(expected), Image::open(lab.path("f.img")).unwrap());
    for (key, entry) in by_inode(&found) {
        let right = &expected[&key];
        for field in
            "mode uid gid links size atime mtime ctime crtime xattrs major minor".split(' ')
        {
            assert_eq!(entry[field], right[field], "{name}: {field} of {}", right["path"]);
        }
        if entry["type"] == "file" && entry["size"].as_u64() < Some(8 * MIB) {
            let inode = image.inode(key.0.unwrap().try_into().unwrap()).unwrap();
            let mut bytes = Vec::new();
            std::io::copy(&mut image.open_file(&inode).unwrap(), &mut bytes).unwrap();
            assert_eq!(sha256(&bytes), right["sha256"], "{name}: {}", right["path"]);
        }
    }
}

#[test]
fn every_fixture_gets_its_verdict() {
    let lab = Lab::new();
    for fixture in Fixture::catalogue() {
        let (name, built) = (fixture.name(), fixture.build().unwrap());
        built.write_file(lab.path("f.img")).unwrap();
        let verdict = lab.ext4img("verify f.img --json");
        let status = i32::from(fixture.state() != FixtureState::Clean);
        assert_eq!(verdict.status, Some(status), "{name}: {}{}", verdict.stdout, verdict.stderr);
        let expected = || serde_json::from_str::<Value>(&built.expected().unwrap()).unwrap();
        match fixture.state() {
            FixtureState::Clean => assert_entries(&lab, name, &expected()["entries"]),
            FixtureState::Corrupt => {
                let (report, done) = (
                    serde_json::from_str::<Value>(&verdict.stdout).unwrap(),
                    &expected()["damage"][0],
                );
                let named = report["damage"].as_array().unwrap().iter().any(|found| {
                    let here = found["block"] == done["block"]
                        || (done["kind"] == "shared-block" && found["structure"] == "data");
                    // The damage alone would be found at this block, even if no checksum was read.
                    let blames_checksum = found["problem"].as_str().unwrap().contains("checksum");
                    here && blames_checksum == (done["checksum"] != "right")
                });
                assert!(named, "{name}: {report} does not name {done}");
            }
            _ => verdict.fails(1, &["needs recovery"]),
        }
    }
}

#[test]
fn a_written_image_is_its_tree_and_its_plan() {
    let mut lab = Lab::new();
    for words in [
        "",
        "profile=ext2",
        "profile=modern",
        "profile=readonly",
        "inode-size=128",
        "bigalloc",
        "inline_data,ea_inode,quota,mmp",
        "block-size=1k meta_bg,^resize_inode",
    ] {
        let options = options(words);
        let tree = awkward(&options);
        let (path, summary) = lab.build(&tree, &options);
        let image = Image::open(path).unwrap();
        assert_eq!(image.check().unwrap(), [], "{words}");
        assert_eq!(image.compare(&tree, None).unwrap(), [], "{words}");
        assert_eq!(image.summary().unwrap(), summary, "{words}");
        let map = image.space_map().unwrap();
        assert_eq!(map, ext4img::plan(&tree, &options).unwrap().space_map(), "{words}");
        assert_eq!(map.blocks(ext4img::Purpose::Free), summary.free_blocks, "{words}");
    }
}

fn fixture_bytes(name: &str) -> Vec<u8> {
    Fixture::named(name).unwrap().build().unwrap().to_vec().unwrap()
}

#[test]
fn a_cut_image_is_refused() {
    let bytes = fixture_bytes("basic");
    for len in [0, 1500, 2048, 9000, bytes.len() / 8] {
        let error = Image::from_bytes(bytes[..len].into()).unwrap_err();
        assert_mentions(
            error,
            &["superblock", if len < 2048 { "ends before" } else { "cut short at block" }],
        );
    }
}

#[test]
fn loops_end_in_an_error() {
    for name in ["bad-directory-loop", "bad-extent-loop"] {
        let image = Image::from_bytes(fixture_bytes(name)).unwrap();
        let result = image.compare(&ext4img::Tree::new(), None).and_then(|_| image.space_map());
        assert!(
            matches!(&result, Err(Error::Damaged(d)) if d.problem.contains("loop")),
            "{result:?}"
        );
    }
}

#[test]
fn a_changed_byte_breaks_a_verity_tree() {
    let lab = Lab::new();
    let file = ext4img::Node::file(vec![7; 600_000]).with_flag(ext4img::Flag::Verity);
    let tree = tree_of([("/f", file)]);
    let mut bytes = ext4img::plan(&tree, &options("verity")).unwrap().to_vec().unwrap();
    let at = bytes.chunks(4096).position(|block| block == [7; 4096]).unwrap();
    bytes[(at + 2) * 4096] = 8;
    lab.write("i", bytes);
    assert_mentions(lab.ext4img("verify i").stdout, &["verity file of inode", "byte 8192"]);
    judge::fsck(&lab.path("i"));
}

#[test]
fn a_file_can_be_read_from_any_position() {
    use std::io::{ErrorKind, Read, Seek, SeekFrom};
    let pieces = [(0, "start".into()), (MIB - 3, "end".into())];
    let tree =
        tree_of([("/f", ext4img::Node::file(ext4img::Content::sparse(MIB, pieces).unwrap()))]);
    let bytes = ext4img::plan(&tree, &options("")).unwrap().to_vec().unwrap();
    let image = Image::from_bytes(bytes).unwrap();
    let mut file = image.open_file(&image.resolve("/f").unwrap()).unwrap();
    // Each step seeks from where the step before stopped reading, and reads up to four bytes.
    for (target, position, expected) in [
        (SeekFrom::Start(1), 1, "tart"),
        (SeekFrom::Current(-2), 3, "rt\0\0"),
        (SeekFrom::Current(99_993), 100_000, "\0\0\0\0"),
        (SeekFrom::End(-3), MIB - 3, "end"),
        (SeekFrom::End(10), MIB + 10, ""),
        (SeekFrom::Start(u64::MAX), u64::MAX, ""),
        (SeekFrom::Start(0), 0, "star"),
    ] {
        assert_eq!(file.seek(target).unwrap(), position, "{target:?}");
        assert_eq!(std::io::read_to_string(file.by_ref().take(4)).unwrap(), expected, "{target:?}");
    }
    for target in [SeekFrom::Current(-5), SeekFrom::End(i64::MIN)] {
        assert_eq!(file.seek(target).unwrap_err().kind(), ErrorKind::InvalidInput);
        assert_eq!(file.stream_position().unwrap(), 4);
    }
}
