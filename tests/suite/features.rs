//! Every feature and geometry, on a populated image, before e2fsck and a kernel.

use crate::support::*;
use ext4img::{Feature, Kind};
use judge::Superblock;

/// Judges the awkward tree under each set of options, at the usual size and at the least. As its
/// own base, each image must give the same bytes.
#[track_caller]
fn judge_each(cases: &[&str]) {
    let mut lab = Lab::new();
    for words in cases {
        let asked = options(words);
        let tree = awkward(&asked);
        let (image, summary) = lab.add(&tree, words);
        let names = summary.features.iter().map(|feature| feature.name().to_owned());
        let shown = Superblock::of(&image).features().into_iter().filter(|name| name != "(none)");
        assert_eq!(
            shown.collect::<Vec<_>>(),
            Vec::from_iter(std::collections::BTreeSet::from_iter(names)),
            "{words}"
        );
        let kept = |feature| summary.features.has(feature) || feature == Feature::ExtraIsize;
        assert!(asked.features.iter().all(kept), "{words}");
        assert_same_on_itself(&image, &tree, None, words);

        let tight = options(&format!("{words} size=min"));
        let (image, least) = lab.build(&tree, &tight);
        judge::fsck(&image);
        assert_same_on_itself(&image, &tree, Some(&tight), words);
        assert!(least.free_blocks <= 64 || asked.journal_location.is_some(), "{words}: {least:?}");
    }
    lab.judge();
}

#[test]
fn profiles() {
    let words: Vec<_> = built_in_profiles().map(|(name, _)| format!("profile={name}")).collect();
    judge_each(&words.iter().map(String::as_str).collect::<Vec<_>>());
}

#[test]
fn block_maps_and_revision_0() {
    judge_each(&[
        "profile=ext2 block-size=1k",
        "profile=ext3 block-size=2k size=100M",
        "^extent,^64bit",
        "^extent,^64bit,inline_data,ea_inode",
        "none",
        "revision=0",
        "revision=0 block-size=1k size=30M",
    ]);
}

#[test]
fn block_inode_and_descriptor_sizes() {
    judge_each(&[
        "block-size=1k",
        "block-size=2k",
        "block-size=8k",
        "block-size=16k inline_data,ea_inode",
        "block-size=32k profile=ext3 block-size=32k",
        "block-size=64k",
        "block-size=64k ^metadata_csum,^has_journal inode-size=128",
        "block-size=64k inode-size=32k inline_data",
        "inode-size=128",
        "inode-size=512",
        "inode-size=1k block-size=1k",
        "inode-size=4k inline_data",
        "^64bit",
        "descriptor-size=128 size=300M",
        "descriptor-size=1024 block-size=1k",
    ]);
}

#[test]
fn groups_and_backups() {
    judge_each(&[
        "blocks-per-group=256",
        "blocks-per-group=1000 block-size=1k groups-per-flex=2",
        "blocks-per-group=512 groups-per-flex=1",
        "blocks-per-group=512 ^flex_bg",
        "blocks-per-group=512 ^sparse_super,^resize_inode",
        "blocks-per-group=512 sparse_super2 backups=0",
        "blocks-per-group=512 sparse_super2 backups=1",
        "blocks-per-group=512 sparse_super2",
        "blocks-per-group=256 block-size=1k meta_bg,^resize_inode",
        "blocks-per-group=256 block-size=1k meta_bg,^resize_inode,^sparse_super,^flex_bg",
        "blocks-per-group=512 packed-metadata=true",
        "blocks-per-group=512 ^flex_bg stride=13 stripe-width=39",
    ]);
}

#[test]
fn bigalloc() {
    judge_each(&[
        "bigalloc",
        "cluster-size=4k",
        "cluster-size=8k blocks-per-group=256",
        "cluster-size=1M",
        "cluster-size=4k block-size=1k size=200M",
        "cluster-size=2k block-size=1k blocks-per-group=256 meta_bg,^resize_inode",
        "cluster-size=16k blocks-per-group=256 ^flex_bg",
        "cluster-size=32k inline_data,ea_inode,orphan_file",
    ]);
}

#[test]
fn checksums() {
    judge_each(&[
        "^metadata_csum size=400M",
        "^metadata_csum,uninit_bg size=400M",
        "^metadata_csum,uninit_bg,^64bit,^flex_bg size=400M",
        "metadata_csum_seed size=400M",
    ]);
}

#[test]
fn files_and_directories() {
    judge_each(&[
        "inline_data",
        "inline_data,^metadata_csum,^filetype inode-size=512 block-size=1k",
        "ea_inode",
        "ea_inode,^metadata_csum inode-size=128 block-size=1k",
        "^large_file,^huge_file,^resize_inode",
        "^ext_attr",
        "project",
        "^dir_index",
        "^filetype",
        "^dir_nlink,^extra_isize",
        "large_dir hash=tea unsigned-hash=true",
        "hash=legacy",
    ]);
}

#[test]
fn journals_and_superblock_flags() {
    judge_each(&[
        "^has_journal",
        "journal-size=9M journal-location=20M",
        "fast_commit",
        "orphan_file",
        "orphan_file,^metadata_csum orphan-file-size=4k",
        "mmp",
        "mmp,^metadata_csum mmp-interval=1",
        "read-only",
        "encrypt,stable_inodes",
        "profile=ext2 ^filetype creator-os=hurd inode-size=128",
        "^metadata_csum creator-os=freebsd",
    ]);
}

#[test]
fn features_that_only_the_guest_kernel_has() {
    judge_each(&[
        "quota",
        "quota,project,ea_inode,inline_data,orphan_file",
        "profile=ext2 quota quota-types=group block-size=1k",
        "quota,ea_inode cluster-size=16k",
        "project,^flex_bg cluster-size=64k block-size=1k blocks-per-group=1080 stride=7 size=300M",
        "casefold",
        "casefold,encrypt,inline_data block-size=1k",
        "verity",
        "verity,quota,inline_data cluster-size=128k",
    ]);
}

#[test]
fn superblock_fields() {
    let mut lab = Lab::new();
    let words = "errors=remount-ro default-mount-options=acl,journal_data,discard mount-options=commit=7 \
        max-mount-count=20 check-interval=2w reserved-uid=65533 reserved-gid=65532 last-mounted=/data \
        stride=16 stripe-width=64 hash=tea unsigned-hash=true mmp mmp-interval=9 journal-size=5M";
    let (image, _) = lab.build(&ext4img::Tree::new(), &options(words));
    judge::fsck(&image);
    let superblock = Superblock::of(&image);
    for (field, value) in [
        ("Errors behavior", "Remount read-only"),
        ("Default mount options", "journal_data acl discard"),
        ("Mount options", "commit=7"),
        ("Maximum mount count", "20"),
        ("Check interval", "1209600 (2 weeks)"),
        ("Reserved blocks uid", "65533"),
        ("Reserved blocks gid", "65532"),
        ("Last mounted on", "/data"),
        ("RAID stride", "16"),
        ("RAID stripe width", "64"),
        ("Default directory hash", "tea"),
        ("Filesystem flags", "unsigned_directory_hash"),
        ("MMP update interval", "9"),
        ("Total journal blocks", "1280"),
    ] {
        // An id is followed by its name on the host.
        let shown = superblock.field(field).split(" (user").next().unwrap();
        assert_eq!(shown.split(" (group").next().unwrap().trim(), value, "{field}");
    }
    let job = judge::Job::new(image, "cat /proc/fs/ext4/${DEV##*/}/options");
    assert_mentions(
        &judge::Kernel::Qemu.run(&[job])[0],
        &["commit=7", "data=journal", "resuid=65533", "stripe=64"],
    );
}

#[test]
fn superblock_times_have_high_bytes() {
    let mut options = options("");
    options.source_date_epoch = Some((3 << 32) + 5);
    let image = ext4img::plan(&ext4img::Tree::new(), &options).unwrap().to_vec().unwrap();
    // The write, mount, creation and check times; this e2fsprogs does not show them.
    assert_eq!(image[1024 + 0x274..][..4], [3, 0, 3, 3]);
    assert_eq!(image[1024 + 0x108..][..4], [5, 0, 0, 0]);
}

#[test]
fn grub_reads_the_bootloader_profile() {
    let mut lab = Lab::new();
    for words in ["profile=bootloader", "profile=ext2 block-size=1k", "profile=ext4"] {
        let tree = awkward(&options(words));
        let (image, _) = lab.build(&tree, &options(words));
        for path in ["/sizes/300000", "/sparse/stripes", "/hard/a"] {
            let Kind::File(content) = &tree.get(path).unwrap().kind else { panic!("{path}") };
            let mut bytes = vec![0; content.len().try_into().unwrap()];
            content.read_at(0, &mut bytes).unwrap();
            lab.write("expected", bytes);
            judge::run(
                judge::tool("grub-fstest")
                    .arg(&image)
                    .args(["cmp", path])
                    .arg(lab.path("expected")),
            );
        }
        assert_mentions(
            judge::run(judge::tool("grub-fstest").arg(&image).args(["ls", "/wide"])),
            &["350-", "399-"],
        );
    }
}
