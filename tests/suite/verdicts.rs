//! `verify` gives the verdict of `e2fsck -fn`.

use crate::support::*;
use ext4img::read::Image;

const EXT4: &str = "-t ext4 -O inline_data,quota,project,orphan_file";
const EXT3: &str = "-t ext3";
/// Without checksums, any byte can be changed on its own.
const PLAIN: &str = "-t ext4 -O ^metadata_csum,^has_journal,uninit_bg,encrypt,casefold";

/// Has mke2fs make `a`, with four groups. Block 3300 and inode 30 are free.
fn made(options: &str) -> Lab {
    let lab = Lab::new();
    lab.sh(&format!(
        "mkdir -p t/d t/wide; seq 999 > t/f; touch t/e; ln -s x t/short; mkfifo t/p
        ln -s $(printf %070d 0) t/inline; ln -s $(printf %0300d 0) t/long
        for n in $(seq 40); do ln t/e t/wide/$(printf %050d $n); done
        for n in 1 3 5 7 9; do echo x | dd of=t/holes bs=4k seek=$n status=none; done
        setfattr -n user.a -v $(printf %0300d 1) t/f
        printf '\\1\\1\\4\\0%024d' 1 > key; printf '\\1\\1\\4\\0%08d%016d' 2 2 > other-key
        mke2fs -q -d t -b 1024 -g 1024 -N 256 -E resize=200000 {options} a 3500k
        e2fsck -fyD a || [ $? = 1 ]"
    ))
    .ok();
    lab
}

/// Makes `b` from `a` by commands of debugfs, which semicolons separate.
fn change(lab: &Lab, commands: &str) {
    lab.write("commands", commands.replace("; ", "\n") + "\n");
    lab.sh("cp a b; debugfs -w -f commands b; ! cmp -s a b").ok();
}

/// Each of `damaging` comes with a part of what the checker must say.
fn agree(options: &str, harmless: &[&str], damaging: &[(&str, &str)]) {
    let (lab, mut wrong) = (made(options), Vec::new());
    let harmless = harmless.iter().map(|&commands| (commands, None));
    for (commands, expected) in harmless.chain(damaging.iter().map(|&(it, said)| (it, Some(said))))
    {
        change(&lab, commands);
        let complaint = judge::fsck_complaint(&lab.path("b"));
        let said = match Image::open(lab.path("b")).and_then(|image| image.check()) {
            Ok(damage) => damage.first().map(ToString::to_string),
            Err(error) => Some(error.to_string()),
        };
        let right = match (expected, &complaint, &said) {
            (Some(expected), Some(_), Some(said)) => said.contains(expected),
            (None, None, None) => true,
            _ => false,
        };
        wrong.extend((!right).then(|| format!("{commands}: {said:?}, and {complaint:?}")));
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

/// Takes block 3300 from the free space of the last of the four groups.
fn taking_a_block(lab: &Lab) -> String {
    let counts = lab.sh("dumpe2fs a | grep -Po '(^Free blocks: +\\K\\d+|\\d+(?= free blocks))'");
    let counts = Vec::from_iter(counts.ok().stdout.lines().map(|n| n.parse::<i32>().unwrap() - 1));
    format!(
        "setb 3300; ssv free_blocks_count {}; set_bg 3 free_blocks_count {}",
        counts[0], counts[4]
    )
}

#[test]
fn reserved_inodes() {
    let take = taking_a_block(&made(EXT3));
    let loader = "sif <5> mode 0100600; sif <5> size 9; sif <5> blocks 2; sif <5> block[0] 3300";
    agree(
        EXT3,
        &[
            &format!("{take}; {loader}"),
            &format!("{take}; {loader}; sif <5> links_count 1"),
            &format!("{take}; sif <1> block[0] 3300"),
            &format!("{take}; ssv creator_os 1; sif e translator 3300; sif e blocks 2"),
            "sif <1> block[0] 1025; zap_block -p 85 1025",
            "sif <9> links_count 1",
            "sif <3> mode 0100600; sif <3> flags 0x1000",
            "sif <8> dtime @1700000000",
        ],
        &[
            (loader, "block 3300 is in use, and marked free"),
            ("sif <5> mode 040755", "cannot have the mode"),
            ("sif <5> blocks 2", "has blocks, and no type"),
            ("sif <1> block[0] 3300", "block 3300 is in use, and marked free"),
            ("sif <1> block[0] 2", "belongs to both superblocks and inode 1"),
            ("sif <1> block[0] 99999", "outside the filesystem"),
            ("sif <1> links_count 1", "list of bad blocks"),
            ("sif <6> mode 0100600", "cannot have the mode"),
            ("sif <10> flags 0x1000", "cannot have the flags"),
            ("sif <9> dtime @5", "was an orphan"),
            ("sif <3> block[0] 3300", "no use for it"),
            ("sif <7> block[0] 3300", "only a double indirect block"),
            ("sif <7> blocks 2", "is charged 1024 bytes"),
            ("sif <7> size 1", "and data at byte"),
            ("zap_block -o 0 -l 1 -p 9 3", "reserved GDT block 3"),
            ("feature -resize_inode; ssv reserved_gdt_blocks 0", "without feature resize_inode"),
            ("feature -has_journal; ssv journal_inum 0", "no use for it"),
            ("ssv journal_inum 0", "does not agree with feature has_journal"),
            ("ssv journal_uuid random", "an internal and an external journal"),
            ("zap_block -f <8> -o 7 -l 1 -p 9 0", "block type"),
            ("zap_block -f <8> -o 40 -l 1 -p 1 0", "unknown incompatible features"),
            ("zap_block -f <8> -o 47 -l 1 -p 1 0", "unknown read-only features"),
            ("zap_block -f <8> -o 67 -l 1 -p 2 0", "2 users"),
            ("ssv usr_quota_inum 5", "cannot be a quota file"),
        ],
    );
}

#[test]
fn block_maps_and_directories() {
    agree(
        EXT3,
        &[
            "feature dir_prealloc",
            "feature imagic_inodes; sif f flags 0x2000",
            "feature verity",
            "feature large_dir; punch lost+found 3 3",
        ],
        &[
            ("feature FEATURE_C20", "unknown compatible feature 0x100000"),
            ("feature -dir_index", "needs feature dir_index"),
            ("feature -ext_attr", "needs feature ext_attr"),
            ("ssv desc_size 12", "12 bytes"),
            ("set_bg 1 flags 2", "marked uninitialised"),
            ("sif f faddr 1", "fragment"),
            ("sif f flags 0x2000", "imagic_inodes"),
            ("sif f size 0x1000000000", "cannot have 68719476736 bytes"),
            ("sif p size 0x100000000", "cannot have 4294967296 bytes"),
            ("sif e blocks_hi 1", "huge_file"),
            ("sif e file_acl_hi 1", "64bit"),
            ("sif <30> mode 0100644", "no time of deletion"),
            ("sif d flags 0x40000000", "needs feature casefold"),
            ("sif d size 2048", "2048 bytes, and 1 blocks"),
            ("punch lost+found 3 3", "has a hole"),
            ("zap_block -f d -o 9 -l 1 -p 1 0", "does not end in NUL"),
            ("zap_block -f d -o 19 -l 1 -p 1 0", "gives `..` the wrong type"),
            ("zap_block -f wide -o 24 -l 1 -p 1 0", "header is wrong"),
            ("expand_dir wide", "does not lead to block"),
        ],
    );
}

#[test]
fn features_of_ext4() {
    agree(
        EXT4,
        &["sif wide links_count 1", "sif <3> flags 0x180010"],
        &[
            ("ssv log_cluster_size 1", "clusters do not agree"),
            ("ssv clusters_per_group 4096", "clusters do not agree"),
            ("ssv r_blocks_count 3100", "reserves 3100"),
            ("ssv want_extra_isize 200", "200 bytes"),
            ("ssv log_groups_per_flex 40", "flex group"),
            ("feature -resize_inode", "reserved GDT blocks"),
            ("feature -inline_data", "needs feature inline_data"),
            ("feature -filetype", "wrong type"),
            ("feature uninit_bg", "both uninit_bg and metadata_csum"),
            ("feature -flex_bg", "tables in another group"),
            ("feature -quota", "no use for it"),
            ("feature -orphan_file", "no use for it"),
            ("feature casefold", "encoding"),
            ("set_bg 3 flags 3; set_bg 3 checksum calc", "last group"),
            ("sif short flags 0x80000", "cannot have the flags"),
            ("sif inline flags 0x10080000", "both inline data and extents"),
            ("sif inline size 69", "69 bytes"),
            ("sif long size 299", "longer than its size"),
            ("sif f flags 0x81000", "cannot have the flags"),
            ("sif p size 1", "1 bytes"),
            ("sif d size 61", "61 bytes"),
            ("sif / size 1000", "1000 bytes"),
            ("sif d links_count 1", "link count is 1"),
            ("sif f block[1] 1", "room for 4 entries"),
            ("punch holes 0 5; sif holes block[3] 1", "as its parent says"),
            ("sif <13> size 99999", "the orphan file has 99999 bytes"),
            ("zap_block -f <3> -o 4 -l 1 -p 9 0", "version is unknown"),
            ("zap_block -f <3> -o 20 -l 1 -p 99 0", "header does not agree"),
            ("zap_block -f <3> -o 4 -l 1 -p 99 1", "block 99 of"),
            ("zap_block -f <3> -o 96 -l 1 -p 9 5; zap_block -f <3> -o 112 -l 1 -p 9 5", "a record"),
        ],
    );
}

#[test]
fn encryption_and_shared_blocks() {
    let secret = "ea_set -f key wide c; sif wide flags 0x81800; sif e flags 0x80800";
    let twin = "symlink twin x; copy_inode long twin";
    agree(
        PLAIN,
        &[&format!("{secret}; ea_set -f key e c"), &format!("feature shared_blocks; {twin}")],
        &[
            (twin, "belongs to both"),
            (secret, "no encryption context"),
            (&format!("{secret}; ea_set -f other-key e c"), "not encrypted as it is"),
            (&format!("{secret}; sif e flags 0x80000"), "not encrypted as it is"),
            ("ea_set -f key d c; sif d flags 0x80800; mkdir d/x", "too short"),
            ("ea_set -f key short c; sif short flags 0x800", "encrypted target"),
            ("feature large_dir; punch lost+found 3 3", "has a hole"),
            ("sif f flags 0x40080000", "cannot have the flags"),
        ],
    );
}

#[test]
fn an_aborted_journal_is_reported() {
    let lab = made(EXT3);
    let errno = "zap_block -f <8> -o 32 -l 3 -p 255 0; zap_block -f <8> -o 35 -l 1 -p 251 0";
    for commands in [errno, &format!("{errno}; feature needs_recovery")] {
        change(&lab, commands);
        let outcome = lab.ext4img("verify --replay b");
        assert_mentions(&outcome.stdout, &["journal superblock", "error -5", "run e2fsck"]);
        outcome.fails(1, &["damaged"]);
        lab.sh("e2fsck -fy b || [ $? = 1 ]; ext4img verify b").ok();
    }
}

#[test]
fn what_is_only_unusual_gets_a_note() {
    let lab = made(EXT3);
    for (script, kind, remedy) in [
        ("debugfs -w -R 'ssv uuid random' b", "stale_backups", "tune2fs -U random b"),
        ("debugfs -w -R 'ssv state 3' b", "recorded_errors", "e2fsck -fy b"),
        ("truncate -s -9k b", "cut_short", "truncate -s 3500k b"),
    ] {
        lab.sh(&format!("cp a b; {script}; e2fsck -fn b")).ok();
        assert_eq!(lab.ext4img("verify b --json").json()["notes"][0]["kind"], kind);
        lab.sh(remedy).ok();
        assert_eq!(lab.ext4img("verify b --json").json()["notes"], serde_json::json!([]), "{kind}");
    }
}
