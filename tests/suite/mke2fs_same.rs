//! For one command line and configuration, the filesystem is the one that the real mke2fs makes.

use crate::support::{GIB, KIB, Lab, MIB, Rng, seeds};
use judge::Superblock;
use rayon::prelude::*;

#[rustfmt::skip]
const FIELDS: &[&str] = &[
    "Filesystem features", "Filesystem revision #", "Filesystem OS type", "Filesystem volume name",
    "Default mount options", "Errors behavior", "Inode count", "Block count",
    "Reserved block count", "First block", "Block size", "Cluster size", "Group descriptor size",
    "Reserved GDT blocks", "Blocks per group", "Clusters per group", "Inodes per group",
    "Inode blocks per group", "Inode size", "Flex block group size", "RAID stride",
    "RAID stripe width", "Check interval", "Total journal blocks", "Fast commit length",
    "Default directory hash", "Backup block groups", "User quota inode", "Group quota inode",
    "Character encoding",
];

const BUILT_IN: &str = include_str!("../../templates/mke2fs.conf");

const UNUSUAL: &str = "
[defaults]
  base_features = sparse_super,filetype,resize_inode,dir_index,ext_attr ; no large_file
  default_mntopts = acl,^user_xattr,nodelalloc
  enable_periodic_fsck = yes
  fs_type = ext3
  hash_alg = tea
  errors = remount-ro
  reserved_ratio = 1.5
  inode_ratio = 32768
[fs_types]
  ext3 = {
    features = has_journal
    default_features = uninit_bg
    blocksize = 2048
  }
  ext4 = {
    features = \"has_journal,extents,flex_bg,uninit_bg,dir_nlink\"
    flex_bg_size = 64
    inode_size = 512
    options = stride=4
  }
  small = {
    features = ^resize_inode
    inode_ratio = 2048
  }
";

fn size(rng: &mut Rng, seed: u64) -> u64 {
    match seed % 80 {
        0 => (1 << 40) + rng.below(4u64 << 40),
        1..8 => GIB + rng.below(140 * GIB),
        // Just past a whole group, where the last one may be dropped.
        8..30 => {
            rng.pick(&[8 * MIB, 32 * MIB, 128 * MIB]) * (1 + rng.below(10u64)) + rng.below(6 * MIB)
        }
        30..36 => rng.pick(&[1, 2, 3, 8, 32, 128, 256, 512, 1024]) * MIB,
        _ => MIB + rng.below(MIB << (seed % 11)),
    }
}

/// The options of a command line, and its size.
fn command_line(seed: u64) -> (String, u64) {
    let rng = &mut Rng(seed);
    let size = size(rng, seed);
    // Large ones keep to what both programs make quickly.
    let (large, huge) = (size > 2 * GIB, size > 200 * GIB);
    let ext4 = large || !rng.one_in(3);
    let mut words =
        vec![if ext4 { "-t ext4" } else { rng.pick(&["", "-t ext2", "-t ext3", "-j", "-r 0"]) }];
    let plain = words[0] == "-r 0";
    let rows: [(bool, &[&str]); 14] = [
        (!large, &["-b 1024", "-b 2048", "-b 4096", "-b -2048", "-b 8192"]),
        (!plain && !huge, &["-I 128", "-I 256", "-I 512", "-I 1024"]),
        (!huge, &["-i 2048", "-i 4096", "-i 65536", "-N 0", "-N 100", "-N 5000", "-N 70001"]),
        (true, &["-m 0", "-m 1", "-m 0.3", "-m 12.5", "-m 33"]),
        (!large, &["-g 1024", "-g256", "-g 4104", "-g 8192"]),
        (!huge, &["-T small", "-T news", "-T largefile", "-T default", "-T floppy,big"]),
        (true, &["-e panic", "-L name", "-L 0123456789abcdefgh", "-E stride=8,stripe_width=16"]),
        (
            !plain,
            &["-O ^resize_inode", "-O meta_bg,^resize_inode", "-O ^large_file", "-O sparse_super2"],
        ),
        (!plain && !large, &["-O ^sparse_super,^resize_inode", "-O ^dir_index", "-O quota"]),
        (!plain, &["-O ^has_journal", "-J size=4", "-J size=16", "-j"]),
        (
            ext4,
            &[
                "-O ^64bit",
                "-O ^huge_file",
                "-O 64bit -E desc_size=128",
                "-O ^metadata_csum,uninit_bg",
            ],
        ),
        (ext4, &["-G 4", "-G 256", "-O ^flex_bg", "-E packed_meta_blocks=1"]),
        (
            ext4 && size > 16 * MIB,
            &["-O bigalloc", "-O bigalloc -C 16384", "-O sparse_super2 -E num_backup_sb=1"],
        ),
        (
            ext4,
            &["-O inline_data", "-O casefold", "-O project,quota", "-O verity,ea_inode", "-O mmp"],
        ),
    ];
    for (applies, choices) in rows {
        if rng.one_in(4) && applies {
            words.push(rng.pick(choices));
        }
    }
    // The conditions on these two keep clear of differences that docs/mke2fs.md lists.
    if rng.one_in(8) && !plain && !large && !words.iter().any(|word| word.starts_with("-g")) {
        words.push(rng.pick(&["-E resize=3G", "-E resize=20G"]));
    }
    if words.contains(&"-J size=16") && size > 16 * MIB {
        words.push("-O fast_commit");
    }
    // mke2fs 1.47.0 heeds only the last -E.
    let (mut line, mut lists) = (String::new(), vec!["lazy_journal_init=1"]);
    for word in words {
        let (flags, list) = word.split_once("-E ").unwrap_or((word, ""));
        line += &format!("{flags} ");
        lists.extend(Some(list).filter(|list| !list.is_empty()));
    }
    (format!("{line}-E {}", lists.join(",")), size)
}

enum Verdict {
    Same,
    BothRefuse,
    /// Only mke2fs refuses, for the difference that docs/mke2fs.md lists under `-J size`.
    LongJournal,
    Differs(String),
}

/// A lab in which `mke2fs` is the real one, and no link to the command under test.
fn lab_with_e2fsprogs() -> Lab {
    let lab = Lab::new();
    let version = lab.sh("mke2fs -V").ok().stderr;
    assert!(!version.contains("ext4img"), "take the links to ext4img off PATH: {version}");
    lab
}

/// Whether the journal takes more than half of the blocks that were free, and no more than half of
/// all of them.
fn has_long_journal(superblock: &Superblock) -> bool {
    let journal = superblock.number("Total journal blocks");
    journal > superblock.number("Free blocks") && journal <= superblock.number("Block count") / 2
}

fn compare(lab: &Lab, name: &str, config: &str, flags: &str, size: u64) -> Verdict {
    // Every other size comes from the file.
    let operand = if size.is_multiple_of(2) { format!("{}k", size / KIB) } else { String::new() };
    let make = |program: &str, image: &str| {
        let outcome = lab.sh(&format!(
            "truncate -s {size} {image}; MKE2FS_CONFIG={config} {program} -qF {flags} {image} {operand}"
        ));
        let made = (outcome.status == Some(0)).then(|| Superblock::of(&lab.path(image)));
        assert!(matches!(outcome.status, Some(0 | 1)), "{program} {flags}: {}", outcome.stderr);
        if made.is_some() && program != "mke2fs" && size < 2 * GIB {
            judge::fsck(&lab.path(image));
        }
        std::fs::remove_file(lab.path(image)).unwrap();
        made.ok_or(outcome.stderr)
    };
    let (theirs, ours) =
        (make("mke2fs", &format!("{name}.a")), make("ext4img mke2fs", &format!("{name}.b")));
    let difference = match (theirs, ours) {
        (Err(_), Err(_)) => return Verdict::BothRefuse,
        (Err(why), Ok(ours)) if why.contains("journal size too big") && has_long_journal(&ours) => {
            return Verdict::LongJournal;
        }
        (Err(why), Ok(_)) => format!("only mke2fs refuses: {why:.200}"),
        (Ok(_), Err(why)) => format!("only ext4img refuses: {why}"),
        (Ok(theirs), Ok(ours)) => (FIELDS.iter())
            .filter(|field| theirs.get(field) != ours.get(field))
            .map(|field| format!("{field} is {:?}, not {:?}; ", ours.get(field), theirs.get(field)))
            .collect(),
    };
    match difference.is_empty() {
        true => Verdict::Same,
        false => {
            Verdict::Differs(format!("{name}: {config} {flags} {size} {operand}: {difference}"))
        }
    }
}

fn assert_same(verdicts: &[Verdict], at_least: usize) {
    let differences = verdicts.iter().filter_map(|verdict| match verdict {
        Verdict::Differs(how) => Some(how.trim()),
        _ => None,
    });
    let differences: Vec<_> = differences.collect();
    assert!(differences.is_empty(), "{}", differences.join("\n"));
    let same = verdicts.iter().filter(|verdict| matches!(verdict, Verdict::Same)).count();
    println!("{same} the same, and {} refused by mke2fs", verdicts.len() - same);
    assert!(same >= at_least, "only {same} filesystems were compared");
}

#[test]
fn seeded_command_lines() {
    let lab = lab_with_e2fsprogs();
    lab.write("built-in.conf", BUILT_IN);
    lab.write("unusual.conf", UNUSUAL);
    let configs = ["/etc/mke2fs.conf", "built-in.conf", "unusual.conf"];
    let verdicts: Vec<_> = seeds(0..240)
        .into_par_iter()
        .map(|seed| {
            let (flags, size) = command_line(seed);
            compare(&lab, &seed.to_string(), Rng(!seed).pick(&configs), &flags, size)
        })
        .collect();
    assert_same(&verdicts, verdicts.len() * 5 / 6);
}

#[test]
fn corners() {
    let lab = lab_with_e2fsprogs();
    let cases = [
        ("/dev/null", "", 20 * MIB),
        ("/dev/null", "-t ext4", 20 * MIB),
        ("/etc/mke2fs.conf", "-o hurd", 20 * MIB),
        ("/etc/mke2fs.conf", "-o freebsd -t ext3", 20 * MIB),
        ("/etc/mke2fs.conf", "-t ext4 -O none", 20 * MIB),
        ("/etc/mke2fs.conf", "-t ext4 -i 1024", 40 * MIB + 100 * KIB),
        ("/etc/mke2fs.conf", "-t ext4 -N 200000", 100 * MIB),
        ("/etc/mke2fs.conf", "-t ext4 -b 65536", 300 * MIB),
        ("/etc/mke2fs.conf", "-t ext4 -O fast_commit -J size=8,fast_commit_size=256", 100 * MIB),
        ("/etc/mke2fs.conf", "-t ext4 -O quota -E quotatype=usrquota:prjquota", 20 * MIB),
        ("/etc/mke2fs.conf", "-t ext4 -b 1024 -C 131072 -O bigalloc -i 8388608", 4100 * GIB),
        ("/etc/mke2fs.conf", "-J size=0", 20 * MIB),
        ("/etc/mke2fs.conf", "-t ext4 -J size=0", 20 * MIB),
        ("/etc/mke2fs.conf", "-t ext2", 200 * KIB),
    ];
    let verdicts = cases.map(|(config, flags, size)| compare(&lab, "corner", config, flags, size));
    assert_same(&verdicts, cases.len());
}

#[test]
fn a_journal_may_take_half_of_all_the_blocks() {
    let verdict = compare(&lab_with_e2fsprogs(), "long", "/dev/null", "-J size=4", 8 * MIB);
    assert!(matches!(verdict, Verdict::LongJournal));
}

#[test]
fn journal_devices() {
    let lab = lab_with_e2fsprogs();
    for flags in ["", "-b 4096 -L log"] {
        lab.sh(&format!(
            "mke2fs -qF -O journal_dev {flags} theirs 20M; ext4img mke2fs -qO journal_dev {flags} ours 20M"
        ))
        .ok();
        let [theirs, ours] = ["theirs", "ours"].map(|image| Superblock::of(&lab.path(image)));
        for field in [
            "Filesystem features",
            "Filesystem volume name",
            "Block size",
            "Block count",
            "Total journal blocks",
            "Journal first block",
            "Journal number of users",
        ] {
            assert_eq!(ours.field(field), theirs.field(field), "{flags}: {field}");
        }
    }
}
