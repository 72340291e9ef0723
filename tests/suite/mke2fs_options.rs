//! Options and configurations that the real mke2fs takes, and the keys of a `[filesystem]` table.

use crate::support::*;
use ext4img::{Node, Options, Tree};
use judge::Superblock;

#[rustfmt::skip]
const FIELDS: [&str; 10] = [
    "Filesystem features", "Inode count", "Block count", "Block size", "Inode size", "RAID stride",
    "Reserved block count", "Total journal blocks", "Fast commit length", "User quota inode",
];

/// A lab in which `bin/` has the command under mke2fs's names.
fn lab_with_links() -> Lab {
    let lab = Lab::new();
    lab.sh("mkdir bin; for n in mke2fs mkfs.ext3 mkfs.ext4; do ln -s $(command -v ext4img) bin/$n; done").ok();
    lab
}

/// Runs `line` with both programs, each under its own configuration.
#[track_caller]
fn assert_same(lab: &Lab, line: &str, [their_config, our_config]: [&str; 2]) {
    lab.sh(&format!(
        "rm -f a b; MKE2FS_CONFIG={their_config} {line} -q a 8M; MKE2FS_CONFIG={our_config} bin/{line} -q b 8M"
    ))
    .ok();
    judge::fsck(&lab.path("b"));
    lab.ext4img("verify b").ok();
    let [theirs, ours] = ["a", "b"].map(|image| Superblock::of(&lab.path(image)));
    for field in FIELDS {
        assert_eq!(ours.get(field), theirs.get(field), "{line}, {our_config}: {field}");
    }
}

#[test]
fn unusual_command_lines() {
    let lab = lab_with_links();
    for line in [
        "mke2fs -R stride=4",
        "mke2fs -t ext4 -O ^FEATURE_C12,^feature_i13,FEATURE_I15",
        "mke2fs -t ext4 -E quotatype=",
        "mke2fs -t ext4 -O quota -E quotatype=",
        "mke2fs -t ext4 -J fast_commit_size=0",
        "mke2fs -t ext4 -O fast_commit -J fast_commit_size=0",
        "mke2fs -N '' -m '' -I ' 256'",
        "mkfs.ext3 -O none",
        "mkfs.ext3 -O ^has_journal",
        "mkfs.ext3 -t ext2",
        "mkfs.ext3 -O none -J size=0",
    ] {
        assert_same(&lab, line, ["/etc/mke2fs.conf"; 2]);
    }
    lab.sh("bin/mke2fs -O FEATURE_C31 b 8M").fails(1, &["feature_c31", "leave it out"]);
}

/// mke2fs 1.47.0 fails on these. The counts are those of 1.47.4.
#[test]
fn too_few_inodes_are_raised_to_the_least_that_works() {
    let lab = lab_with_links();
    for (flags, inodes) in
        [("-t ext4 -i 1M", 16), ("-N 1 -I 1024", 16), ("-N 9 -b 4096 -I 128", 32)]
    {
        lab.sh(&format!("MKE2FS_CONFIG=missing bin/mke2fs -q {flags} b 8M")).ok();
        judge::fsck(&lab.path("b"));
        assert_eq!(Superblock::of(&lab.path("b")).number("Inode count"), inodes, "{flags}");
    }
}

#[test]
fn a_dry_run_lists_the_backup_superblocks() {
    let lab = lab_with_links();
    let uuid = "-U 0b6fe4a1-52d3-4c4e-9a57-3f1c2d8e7b90";
    for flags in ["a 5M", "a 100M", "-q -t ext4 a 300G", "-O sparse_super2 a 1G"] {
        let [theirs, ours] = ["", "bin/"].map(|bin| {
            let text = lab.sh(&format!("touch a; {bin}mke2fs -n {uuid} {flags}")).ok().stdout;
            let report = &text[text.find("Creating filesystem").unwrap()..];
            report.split_whitespace().collect::<Vec<_>>().join(" ")
        });
        assert_eq!(ours, theirs);
    }
}

#[test]
fn the_front_end_prints_warnings_and_goes_on() {
    let lab = lab_with_links();
    lab.sh("mkdir -m 700 t; tar -C t -cf t.tar .").ok();
    let warned = lab.sh("bin/mke2fs -q -d t.tar a 8M").ok().stderr;
    assert_mentions(warned, &["warning: /: ", "-E root_perms=755"]);
    assert_eq!(lab.sh("bin/mke2fs -q -d t.tar -E root_perms=040700 a 8M").ok().stderr, "");
}

#[test]
fn the_syntax_of_the_configuration() {
    let lab = lab_with_links();
    let texts = [
        "[ defaults ]\n inode_ratio = 65536\n",
        "[\"defaults\"]* # final\n \"inode_ratio\" = \"65536\"\n",
        "  [prose\n[defaults]\n inode_ratio* = 65536\n[options]\n[defaults]\n blocksize=2048;c\n",
        "[fs_types]\n small* = {\n inode_ratio = 65536\n }*\n small = {\n blocksize = 2048\n }\n",
    ];
    for text in texts {
        lab.write("conf", text);
        assert_same(&lab, "mke2fs", ["conf"; 2]);
        assert_eq!(Superblock::of(&lab.path("b")).number("Inode count"), 128, "{text}");
    }
    lab.sh(r"mkdir d; cd d; printf '[defaults]\nblocksize = 2048\n' > 0.ignored
        printf '[defaults]\ninode_ratio = 65536\n' > 1; printf '[defaults]\ninode_ratio = 4096\ninode_size = 512\n' > 2
        printf '[fs_types]\nsmall = {\n}*\n' > 3; printf '[fs_types]\nsmall = {\nreserved_ratio = 9\n}\n' > 4")
        .ok();
    assert_same(&lab, "mke2fs", ["d"; 2]);
}

#[test]
fn the_configuration_as_other_systems_save_it() {
    let lab = lab_with_links();
    let text = "[defaults]\n # caf\u{e9}\n inode_ratio = 65536\n inode_size = 512\n";
    lab.write("conf", text);
    let marked = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
    let forms: [(&str, Vec<u8>); 5] = [
        ("cr", text.replace('\n', "\r").into()),
        ("bom", marked.clone().into()),
        ("little", marked.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("big", marked.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        ("unmarked", text.encode_utf16().flat_map(u16::to_le_bytes).collect()),
    ];
    for (name, bytes) in forms {
        lab.write(name, bytes);
        assert_same(&lab, "mke2fs", ["conf", name]);
    }
}

#[test]
fn the_order_of_keys_does_not_matter() {
    let lab = Lab::new();
    let plan = |first: &str, second: &str, flags: &str| {
        lab.write("m", format!("[filesystem]\nsize = '64M'\n{first}\n{second}\n"));
        lab.ext4img(&format!("plan --manifest m --json {flags}"))
    };
    let pairs = [
        ("inodes = 5000", "bytes_per_inode = 65536", 5008),
        ("inodes = 0", "bytes_per_inode = 65536", 1024),
        ("cluster_size = '64K'", "features = 'none,extent'", 1024),
        ("revision = 0", "inodes = 640", 640),
    ];
    for (a, b, inodes) in pairs {
        let planned = plan(a, b, "").json();
        assert_eq!(planned["inodes"], inodes, "{a}");
        assert_eq!(plan(b, a, "").json(), planned, "{a}");
    }
    assert_eq!(plan(pairs[0].0, pairs[0].1, "-i 32K").json()["inodes"], 2048);
    for (a, b, why) in [
        ("cluster_size = '64K'", "features = '^bigalloc'", "needs feature bigalloc"),
        ("block_size = 1024", "block-size = 2048", "the same option"),
    ] {
        for outcome in [plan(a, b, ""), plan(b, a, "")] {
            assert_ne!(outcome.status, Some(0));
            assert_mentions(outcome.stderr, &[why]);
        }
    }
}

#[test]
fn a_table_may_ask_for_a_random_identity() {
    let lab = Lab::new();
    lab.write("m.toml", "[filesystem]\nuuid = 'random'\nhash_seed = 'random'\n");
    for flag in ["--manifest", "--profile"] {
        let [a, b] = [(); 2].map(|()| lab.ext4img(&format!("plan {flag} m.toml --json")).json());
        assert!(a["uuid"] != b["uuid"] && a["hash_seed"] != b["hash_seed"], "{a}");
    }
    let given = "0b6fe4a1-52d3-4c4e-9a57-3f1c2d8e7b90";
    assert_eq!(
        lab.ext4img(&format!("plan --manifest m.toml -U {given} --json")).json()["uuid"],
        given
    );
    let error = ext4img::plan(&Tree::new(), &options("uuid=random")).unwrap_err();
    assert_mentions(error, &["random", "draw_random"]);
}

#[test]
fn the_planner_warns_of_what_is_seldom_meant() {
    let kinds = |root_mode: u16, options: Options| -> Vec<_> {
        let tree = tree_of([("/", Node::directory().with_mode(root_mode))]);
        let warnings = ext4img::plan(&tree, &options).unwrap().warnings();
        warnings.iter().map(|warning| warning.concern.kind()).collect()
    };
    let cases: [(u16, &str, &[&str]); 9] = [
        (0o700, "", &["private_root"]),
        (0o750, "", &["private_root"]),
        (0o711, "grow-to=1G", &[]),
        (0o755, "sparse_super2", &[]),
        (0o755, "sparse_super2 grow-to=1G", &["no_online_growth"]),
        (0o755, "read-only grow-to=1G", &["no_online_growth"]),
        (0o755, "check-interval=30", &["bare_check_interval"]),
        (0o755, "check-interval=30 check-interval=30s", &[]),
        (0o755, "check-interval=0", &[]),
    ];
    for (mode, words, expected) in cases {
        assert_eq!(kinds(mode, options(words)), expected, "{mode:o} {words}");
    }
}

#[test]
fn the_remedies_for_a_time_out_of_range_work() {
    let lab = Lab::new();
    write_tar(&lab, "early.tar", "file('f', '', {'mtime': '-6800000000'})");
    write_tar(&lab, "late.tar", "file('f', '', {'mtime': '99000000000'})");
    lab.ext4img("plan early.tar").fails(1, &["/f", "`mtime = 0`", "--manifest"]);
    lab.write("m", "[[entry]]\npath = '/f'\nmtime = 0\n");
    lab.ext4img("plan early.tar --manifest m").ok();
    lab.ext4img("plan late.tar").fails(1, &["/f", "SOURCE_DATE_EPOCH"]);
    lab.sh("SOURCE_DATE_EPOCH=1700000000 ext4img plan late.tar").ok();
}
