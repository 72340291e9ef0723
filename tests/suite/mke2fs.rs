//! The mke2fs front end: its options, environment and refusals.

use crate::mke2fs_callers::{UUID, expected, staged};
use crate::support::{Lab, assert_mentions, debugfs, options, sha256_of};
use ext4img::Options;
use judge::Superblock;

/// Makes `img` afresh; `environment` is shell assignments.
#[track_caller]
fn make(lab: &Lab, environment: &str, flags: &str) -> Superblock {
    lab.sh(&format!("rm -f img; {environment} bin/mkfs.ext4 -q img 32M {flags}")).ok();
    judge::fsck(&lab.path("img"));
    Superblock::of(&lab.path("img"))
}

#[test]
fn options_reach_the_superblock() {
    let lab = staged();
    let cases = [
        ("-g256 -O ^resize_inode", "Blocks per group", "256"),
        ("-E stride=8 -E stripe_width=0x10", "RAID stride", "8"),
        ("-E stride=8 -E stripe_width=0x10", "RAID stripe width", "16"),
        ("-E resize=1G", "Reserved GDT blocks", "7"),
        ("-E desc_size=128", "Group descriptor size", "128"),
        ("-O sparse_super2 -E num_backup_sb=1", "Backup block groups", "1"),
        ("-O quota -E quotatype=grpquota", "Group quota inode", "4"),
        ("-E revision=0", "Filesystem features", "(none)"),
        ("-E encoding=utf8", "Character encoding", "utf8-12.1"),
        ("-O mmp -E mmp_update_interval=7", "MMP update interval", "7"),
        ("-U clear", "Filesystem UUID", "<none>"),
        ("-L ééééééééx", "Filesystem volume name", "éééééééé"),
    ];
    for (flags, field, value) in cases {
        assert_eq!(make(&lab, "", flags).field(field), value, "{flags}");
    }
    assert_eq!(make(&lab, "", "-O quota -E quotatype=grpquota").get("User quota inode"), None);
    assert_eq!(make(&lab, "", "-U time").field("Filesystem UUID").as_bytes()[14], b'1');
    assert_eq!(make(&lab, "MKE2FS_DEVICE_SECTSIZE=2048", "").number("Block size"), 2048);
    assert!(make(&lab, "MKE2FS_CONFIG=missing", "").features().contains("orphan_file"));
    make(&lab, "", "-E encoding=utf8,encoding_flags=strict");
    // dumpe2fs does not print s_encoding_flags.
    assert_eq!(std::fs::read(lab.path("img")).unwrap()[1024 + 0x27E], 1);
}

#[test]
fn options_reach_inodes_and_groups() {
    let lab = staged();
    // The source must not belong to root, or the image's root would be right by accident.
    lab.sh("[ $(id -u) != 0 ] || chown 9:9 src").ok();
    lab.sh("chmod 700 src; tar -C src --owner 3 --group 4 -cf src.tar .").ok();
    let cases: [(&str, &str, &[&str]); 9] = [
        ("-d src", "stat /", &["Mode:  0755", "User:     0"]),
        ("-d src.tar", "stat /", &["Mode:  0700", "User:     3"]),
        ("-d - < src.tar", "stat /twin", &["Links: 2"]),
        ("-E root_owner=5:6,root_perms=1750", "stat /", &["01750", "User:     5   Group:     6"]),
        ("-E root_selinux=u:r:t:s0", "ea_list /", &["security.selinux (8) = \"u:r:t:s0\""]),
        ("-d src", "ea_list /twin", &["user.note"]),
        ("-O orphan_file -E orphan_file_size=64k", "stat <12>", &["Size: 65536"]),
        ("-J location=20000", "stat <8>", &["):20000"]),
        ("-G 2 -E packed_meta_blocks", "stats", &["Group  3: block bitmap at 261,"]),
    ];
    for (flags, request, parts) in cases {
        make(&lab, "", flags);
        assert_mentions(debugfs(&lab.path("img"), request), parts);
    }
    for flags in ["-E no_copy_xattrs", "-O ^ext_attr"] {
        make(&lab, "", &format!("-d src {flags}"));
        assert!(!debugfs(&lab.path("img"), "stat /twin").contains("user.note"), "{flags}");
    }
    lab.sh("truncate -s 3G src/large").ok();
    assert!(make(&lab, "", "-d src -O ^large_file").features().contains("large_file"));
}

#[test]
fn laziness_and_discard_decide_how_much_old_data_stays() {
    let mut lab = staged();
    let steps = [
        "discard",
        "nodiscard,lazy_itable_init=0",
        "nodiscard,lazy_itable_init=1",
        "nodiscard,lazy_journal_init=1",
    ];
    let old_bytes = steps.map(|list| {
        lab.sh(&format!(
            "head -c 32M /dev/zero | tr '\\0' '\\377' > {list}; bin/mkfs.ext4 -d src -i 1024 -E {list} {list}"
        ))
        .ok();
        lab.expect(list, expected(&lab));
        std::fs::read(lab.path(list)).unwrap().iter().filter(|&&byte| byte == 0xFF).count()
    });
    assert!(old_bytes.is_sorted_by(|a, b| a + 1_000_000 < *b), "{old_bytes:?}");
    lab.judge();
}

#[test]
fn images_are_random_unless_a_uuid_or_a_date_is_given() {
    let lab = staged();
    let uuid = format!("-U {UUID}");
    for (environment, flags) in [("", uuid.as_str()), ("SOURCE_DATE_EPOCH=1600000000", "")] {
        let [first, second] = ["sleep 0;", "sleep 1;"].map(|pause| {
            make(&lab, &format!("{pause} {environment}"), &format!("-d src {flags}"));
            sha256_of(&lab.path("img"))
        });
        assert_eq!(first, second, "{environment}{flags}");
    }
    let [first, second] = [(); 2].map(|()| make(&lab, "", ""));
    for field in ["Filesystem UUID", "Directory Hash Seed"] {
        assert_ne!(first.field(field), second.field(field));
    }
}

#[test]
fn a_file_keeps_its_identity_and_is_guarded_only_on_a_terminal() {
    let lab = staged();
    lab.sh("truncate -s 40M img; ln img other; bin/mkfs.ext3 img 8M; bin/mke2fs img 9M
        [ img -ef other ]; [ $(stat -c %s img) = $((40 << 20)) ]")
        .ok();
    let before = sha256_of(&lab.path("img"));
    let asked = lab.sh("script -qec 'bin/mke2fs img' /dev/null");
    assert_eq!(asked.status, Some(1));
    assert_mentions(asked.stdout, &["use -F"]);
    assert_mentions(lab.sh("bin/mke2fs -n img").ok().stdout, &["40960 of 1 KiB"]);
    assert_eq!(sha256_of(&lab.path("img")), before);
    lab.sh("script -qec 'bin/mke2fs -F img' /dev/null").ok();
    assert_eq!(Superblock::of(&lab.path("img")).number("Block count"), 40_960);
}

#[test]
fn a_configured_journal_mode_is_for_filesystems_with_a_journal() {
    let lab = staged();
    lab.write(
        "own.conf",
        "[defaults]\ndefault_mntopts = acl,journal_data\n[fs_types]\next4 = {\n}",
    );
    for (flags, expected) in [("-j", "journal_data acl"), ("", "acl")] {
        let superblock = make(&lab, "MKE2FS_CONFIG=own.conf", flags);
        assert_eq!(superblock.field("Default mount options"), expected);
    }
}

#[test]
fn version_and_verbosity() {
    let lab = staged();
    let version = lab.sh("bin/mke2fs -V").ok().stderr;
    assert!(version.starts_with("mke2fs 1.47.") && version.contains("ext4img"), "{version}");
    assert_mentions(lab.sh("bin/mkfs.ext3 -v img 8M").ok().stdout, &["ext3, small", "has_journal"]);
    let quiet = lab.ext4img("mke2fs -q -- img").ok();
    assert_eq!(quiet.stdout + &quiet.stderr, "");
}

#[test]
fn refusals_name_the_flag_and_write_nothing() {
    let lab = staged();
    lab.write("bad.conf", "[defaults]\n\nblocksize 4096\n");
    lab.write("huge.conf", "[defaults]\nmake_hugefiles = true\n");
    lab.sh("mkdir odd; touch odd/lost+found").ok();
    let cases = [
        ("-c img 8M", "-c is not supported"),
        ("-l list img 8M", "-l is not supported"),
        ("-qS img 8M", "-S is not supported"),
        ("img 8M -z undo", "-z is not supported"),
        ("-J device=other img 8M", "-J device is not supported"),
        ("-J location=100 img 8M", "-J location needs feature has_journal"),
        ("-J fast_commit_size=64 img 8M", "-J fast_commit_size needs feature fast_commit"),
        ("-J size=5 img 8M", "more than half"),
        ("-j -J location=8000k img 8M", "give a lower -J location"),
        ("-j -J location=1T img 8M", "give a lower -J location"),
        ("-O journal_dev -J size=4 img 8M", "-J has no use with journal_dev"),
        ("-O journal_dev -N 100 img 8M", "-N has no use with journal_dev"),
        ("-O journal_dev -d src img 8M", "-d cannot be combined with feature journal_dev"),
        ("-E encoding_flags=nostrict img 8M", "-E encoding_flags needs feature casefold"),
        ("-O quota -E quotatype=^usrquota img 8M", "some of usrquota:grpquota:prjquota"),
        ("-O ^ext_attr -E root_selinux=u:r:t img 8M", "; use -O ext_attr\n"),
        ("-d odd img 8M", "or remove it from the source"),
        ("-e halt img 8M", "-e cannot be `halt`"),
        ("-o plan9 img 8M", "-o cannot be `plan9`"),
        ("-b --1024 img 8M", "-b cannot be"),
        ("-E colour img 8M", "no option -E colour; give android_sparse"),
        ("-E stride img 8M", "-E stride needs a value"),
        ("img 8M -L", "-L needs a value"),
        ("img", "give a size"),
        ("img 8X", "the size cannot be `8X`"),
        ("img 1", "too small"),
        ("-b 3000 img 8M", "-b cannot be `3000`"),
        ("-I 100 img 8M", "-I cannot be `100`"),
        ("-g 100 img 8M", "-g cannot be `100`"),
        ("-m nan img 8M", "-m cannot be `nan`"),
        ("-C 65536 img 8M", "-C needs feature bigalloc"),
        ("-E mmp_update_interval=3 img 8M", "-E mmp_update_interval needs feature mmp"),
        ("-E resize=4M img 8M", "-E resize cannot be"),
        ("-t ext9 img 8M", "does not define the type \"ext9\""),
        ("-N 100 -d src img 8M", "use a larger -N"),
        ("-N 600 -d src img 600k", "give a larger size"),
    ];
    for (flags, message) in cases {
        lab.sh(&format!("bin/mke2fs {flags}")).fails(1, &[message]);
    }
    lab.sh("MKE2FS_CONFIG=bad.conf bin/mke2fs img 8M").fails(1, &["bad.conf:3"]);
    lab.sh("MKE2FS_CONFIG=huge.conf bin/mke2fs img 8M").fails(1, &["make_hugefiles"]);
    lab.sh("SOURCE_DATE_EPOCH=soon bin/mke2fs img 8M").fails(1, &["SOURCE_DATE_EPOCH"]);
    assert!(!lab.path("img").exists());
}

#[test]
fn the_exact_counts_of_the_library_are_checked() {
    type Change = fn(&mut Options);
    let cases: [(&str, Change, &str); 8] = [
        ("size=8M", |o| o.blocks = Some(2049), "blocks cannot be `2049`"),
        ("size=auto", |o| o.blocks = Some(2048), "an exact size"),
        ("size=8M", |o| o.reserved_blocks = Some(1025), "at most half"),
        ("size=8M", |o| o.reserved_descriptor_blocks = Some(1025), "no room"),
        ("^resize_inode", |o| o.reserved_descriptor_blocks = Some(1), "needs feature resize_inode"),
        ("grow-to=1G", |o| o.reserved_descriptor_blocks = Some(1), "the size to grow to decides"),
        ("size=8M", |o| o.fast_commit_size = Some(4096), "needs feature fast_commit"),
        ("size=8M", |o| o.date = Some(u64::MAX), "date cannot be"),
    ];
    for (words, change, message) in cases {
        let mut options = options(words);
        change(&mut options);
        assert_mentions(ext4img::plan(&ext4img::Tree::new(), &options).err().unwrap(), &[message]);
    }
}
